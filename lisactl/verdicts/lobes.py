"""The lobes that resonances add to the loop gains, and how near each comes to 0 dB.

A resonance gives a loop gain L a peak and a dip. When either crosses |L| = 1, the loop gains two
crossovers, and its phase margin, delay margin or lowest crossover may jump. No margin shows that
jump coming, so the worst-case search also maximises each lobe's *height*: |L| at a peak, or 1 / |L|
at a dip. The new crossovers exist where the height exceeds one.
"""

import math

import numpy as np

from lisactl.dfacs.model import LoopModel
from lisactl.signals import LOOPS

_MAX_DISTANCE = math.log(1.3)  # in ln(frequency), from a resonance to its lobes


def lobe_heights(model: LoopModel) -> dict[str, float]:
    """The height of each lobe of a stable loop, under a name such as "z1.panel.peak"."""
    names = list(model.design.spacecraft.resonances)
    if not names:
        return {}
    frequencies, gains = model.gain_grid
    centres = np.abs(model.resonance_poles[: len(names)]) / (2 * np.pi)
    distances = np.abs(np.log(frequencies[:, None] / centres))
    heights: dict[str, float] = {}
    with np.errstate(divide="ignore"):
        curves = {"peak": np.abs(gains), "dip": 1 / np.abs(gains)}
    for kind, curve in curves.items():
        rows, loops = np.nonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] > curve[2:]))
        for row, loop in zip((rows + 1).tolist(), loops.tolist(), strict=True):
            if distances[row].min() < _MAX_DISTANCE:
                name = f"{LOOPS[loop]}.{names[distances[row].argmin()]}.{kind}"
                heights[name] = max(heights.get(name, 0.0), float(curve[row, loop]))
    return heights
