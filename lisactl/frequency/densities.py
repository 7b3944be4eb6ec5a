"""Noise spectra at the closed loop's outputs, their RMS values, and the masks that limit them.

A *density* is a one-sided amplitude spectral density, in the signal's unit per √Hz, and frequencies
are in Hz. Source k, with the density a_k and the closed-loop response H_k, puts |H_k| a_k into an
output. The sources are independent, so

    total = √(Σ |H_k|² a_k²),    RMS = √(∫ total² df).

The *default band* is LISA's measurement band. The *whole band* goes from the loop's slowest pole,
or lower, to the Nyquist frequency, and the RMS over it is the signal's standard deviation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from lisactl.design import Design
from lisactl.design.noise import NoiseSource
from lisactl.design.specification import MEASUREMENT_BAND, Mask
from lisactl.dfacs.model import LoopModel
from lisactl.noise.spectrum import knee_factor
from lisactl.numerics.frequency_grids import quadrature_weights
from lisactl.signals import COMMON
from lisactl.support.arrays import Array, log_grid
from lisactl.support.table import hertz

_WARNING_RATIO = 1.25  # of the whole band's RMS to the default band's, above which a user is told


def default_band(design: Design) -> tuple[float, float]:
    """The measurement band, in Hz, cut off at the Nyquist frequency."""
    return MEASUREMENT_BAND[0], min(MEASUREMENT_BAND[1], design.dfacs.rate / 2)


def band_warning(output: str, unit: str, rms: float, whole_band_rms: float, design: Design) -> str:
    """A warning if the `rms` over the default band misses much of the power, or else "".

    A test mass's acceleration is exempt, since its noise is known only in the measurement band.
    """
    if not whole_band_rms > _WARNING_RATIO * rms or output in COMMON.outputs.part("acceleration"):
        return ""
    low, high = default_band(design)
    if high == design.dfacs.rate / 2:
        return ""
    return (
        f"The RMS of {output} is {rms:.3g} {unit} from {hertz(low)} to {hertz(high)}, and "
        f"{whole_band_rms:.3g} {unit} over the whole band, up to {hertz(design.dfacs.rate / 2)}."
    )


def source_densities(
    model: LoopModel, outputs: Sequence[str], frequencies: Array, sampled: bool = True
) -> dict[NoiseSource, Array]:
    """The amplitude spectral density that each noise source puts into some outputs.

    Each is (n_frequencies, n_outputs), in the output's unit per √Hz. The sources without noise
    share one array of zeros, so do not modify the arrays.
    """
    noise = model.noise_response(outputs, frequencies, sampled)
    densities = dict.fromkeys(model.noise_spectra, np.zeros((len(frequencies), len(outputs))))
    return densities | dict(
        zip(noise.sources, np.abs(noise.amplitudes).transpose(2, 0, 1).copy(), strict=True)
    )


def standard_deviations(model: LoopModel, outputs: Sequence[str]) -> list[float]:
    """Each output's standard deviation in the sampled loop, up to the Nyquist frequency."""
    frequencies = model.band_grid(*model.whole_band)
    totals = np.sqrt(model.noise_response(outputs, frequencies).psds())
    return [band_rms(frequencies, total) for total in totals.T]


def root_sum_square(densities: Iterable[Array]) -> Array:
    """The total of independent densities, which all have the shape of the result."""
    return np.sqrt(sum(density**2 for density in densities))


def band_rms(frequencies: Array, density: Array) -> float:
    """The RMS of a density, (n_frequencies,), over the span of its ascending frequencies."""
    return math.sqrt(density**2 @ quadrature_weights(frequencies))


def mask_curve(mask: Mask, frequencies: Array) -> Array:
    """The density that a requirement allows, (n_frequencies,), with NaN outside its band."""
    # The 1e-12 keeps a frequency that round-off has put just past an end of the band.
    inside = (frequencies >= mask.band[0] * (1 - 1e-12)) & (
        frequencies <= mask.band[1] * (1 + 1e-12)
    )
    return np.where(inside, mask.limit * knee_factor(mask.knees, frequencies), np.nan)


def decade_maxima(frequencies: Array, ratios: Array) -> tuple[float, ...]:
    """The largest of some ratios, (n_frequencies,), in each decade of their ascending grid."""
    # The decades' edges are lowered a little, so that round-off cannot move one past its sample.
    edges = np.searchsorted(frequencies, log_grid(frequencies[0], frequencies[-1], 1) * (1 - 1e-9))
    return tuple(float(ratios[first : last + 1].max()) for first, last in itertools.pairwise(edges))
