"""The values of an uncertain parameter at which a ratio may have a narrow peak.

A fractional delay interpolates between two samples, which attenuates noise, so the noise peaks at a
whole number of samples. A resonance does most harm where it meets something else that is sharp: a
lightly damped pole or zero of a controller, a crossover, another resonance, a line in a noise
spectrum, a scenario's sine, or the edge of a requirement's band. The orbit repeats yearly, so the
ends of a range on the epoch say little, and each month is tried.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from lisactl.design import Design
from lisactl.design.dispersion import DELAY_KEYS
from lisactl.design.fields import unit_wrench
from lisactl.design.parameters import Element, Parameter, moved_values
from lisactl.design.tree import key_under
from lisactl.dfacs.model import LoopModel
from lisactl.frequency.margins import loop_margins
from lisactl.plant.linear import THRUST
from lisactl.signals import STATES
from lisactl.support.arrays import Array
from lisactl.verdicts.ascent import Point, moved

_FREQUENCY = "spacecraft.resonances.*.frequency"
_EPOCH = "orbit.start"
_MONTH, _MAX_MONTHS = 365.25 * 86400 / 12, 1200  # the former in s
_MAX_SPECIAL_VALUES = 48  # of one parameter
_SHARP = 0.3  # a root with less damping than this makes a notch or a peak
_HALF_WIDTHS = (0, -1, 1, -2.5, 2.5, -0.4, 0.4)  # from a controller's root, for a resonance
_SCAN_POINTS = 5  # evenly spaced within a resonance's range


class SpecialValues:
    """The special values of a design's parameters, in one of its modes."""

    def __init__(self, model: LoopModel, parameters: Sequence[Parameter]) -> None:
        self._model, self._parameters = model, parameters
        self._critical_frequencies = functools.cache(self._find_critical_frequencies)

    def is_scanned(self, place: int) -> bool:
        """Whether a parameter moves a resonance's frequency or the epoch, and so is scanned."""
        return any(
            key_under(key, _FREQUENCY, _EPOCH) for key, _ in self._parameters[place].elements
        )

    def at(self, point: Point, place: int) -> list[float]:
        """One parameter's special values, with the other parameters held at a point."""
        each, values = self._parameters[place], []
        if self.is_scanned(place):
            values += np.linspace(each.low, each.high, _SCAN_POINTS + 2).tolist()
        for element in each.elements:
            if key_under(element.key, *DELAY_KEYS):
                whole_samples = np.arange(1000) / self._model.design.dfacs.rate
                inside = self._reaching(whole_samples, element, point, place)
                values += inside[:2] + inside[-2:]
            elif element.key == _EPOCH:
                values += self._reaching(_MONTH * np.arange(_MAX_MONTHS), element, point, place)
            elif key_under(element.key, _FREQUENCY):
                frequencies = self._critical_frequencies(element.key.split(".")[2])
                values += self._reaching(frequencies, element, point, place)
        distinct = dict.fromkeys(float(f"{value:.9g}") for value in values)
        return [value for value in distinct if each.low < value < each.high][:_MAX_SPECIAL_VALUES]

    def _reaching(self, targets: Array, element: Element, point: Point, place: int) -> list[float]:
        """The values of a parameter that put a key at those of some targets that it can reach."""
        each, ends = self._parameters[place], []
        for end in (each.low, each.high):
            settings = zip(self._parameters, moved(point, place, end), strict=True)
            acting = [(other, value) for other, value in settings if element in other.elements]
            ends.append(float(moved_values(self._model.design, acting).get(element.key, 0.0)))
        inside = targets[(targets > ends[0] * (1 + 1e-9)) & (targets < ends[1] * (1 - 1e-9))]
        return np.interp(inside, ends, [each.low, each.high]).tolist()

    def _find_critical_frequencies(self, name: str) -> Array:
        """The values of a resonance's `frequency`, in Hz, at which it meets something sharp."""
        model, resonances = self._model, self._model.design.spacecraft.resonances
        own, plant = resonances[name], model.wiring.plant
        # With the spacecraft free to recoil, the resonance is faster by 1 / √(1 − m lᵀ M⁻¹ l).
        wrench = unit_wrench(own.position, own.axis)
        inverse_mass = (plant.rigid or plant.as_rigid).accelerations[:, len(STATES) :][:, THRUST]
        recoil = math.sqrt(1 - own.mass * wrench @ inverse_mass @ wrench)
        sharp = _stated_frequencies(model) + _loop_frequencies(model)
        others = [each.frequency for other, each in resonances.items() if other != name]
        return np.array([*(f * scale for f in sharp for scale in (recoil, 1)), *others])


def _loop_frequencies(model: LoopModel) -> list[float]:
    """The frequencies in Hz of the controllers' notches and peaks, and of the crossovers."""
    rate = model.design.dfacs.rate
    roots = [root for root in model.controller.roots if abs(root.real) < _SHARP * root.imag]
    omegas = np.array([root.imag + k * abs(root.real) for k in _HALF_WIDTHS for root in roots])
    warped = np.arctan(omegas / (2 * rate)) * rate / np.pi  # by Tustin's rule
    crossovers = {float(f"{loop.crossover:.3g}") for loop in loop_margins(model).values()}
    frequencies = [*warped.tolist(), *sorted(filter(math.isfinite, crossovers))]
    return frequencies + [rate - frequency for frequency in frequencies]  # and their first aliases


def _stated_frequencies(model: LoopModel) -> list[float]:
    """The frequencies in Hz of the scenarios' sines, the noises' lines and the bands' edges."""
    poles = (pole for spectrum in model.noise_spectra.values() for pole in spectrum.poles)
    lines = [pole.imag / (2 * np.pi) for pole in poles if abs(pole.real) < _SHARP * pole.imag]
    stated = model.design.requirements
    limits = (stated.spectra, stated.rms, stated.transfers, stated.tdi.limits)
    edges = [edge for table in limits for limit in table.values() for edge in limit.band]
    return list(dict.fromkeys([*_sine_frequencies(model.design), *lines, *edges]))


def _sine_frequencies(design: Design) -> list[float]:
    if not design.scenarios:  # which saves loading the injections
        return []
    from lisactl.injections.parsing import parse_injection
    from lisactl.injections.waveforms import Sine

    texts = (text for scenario in design.scenarios.values() for text in scenario.inject)
    return [each.frequency for each in map(parse_injection, texts) if isinstance(each, Sine)]


def with_sharpest_resonances(parameters: Sequence[Parameter], point: Array) -> Point:
    """A point with each resonance at its least damping and its largest mass.

    A lower peak can hide behind another limit, such as the rigid body's gain margin. No parameter
    would then seem to act on it.
    """
    values = point.tolist()
    for place, each in enumerate(parameters):
        keys = [key for key, _ in each.elements]
        if any(key_under(key, "spacecraft.resonances.*.damping") for key in keys):
            values[place] = each.low
        elif any(key_under(key, "spacecraft.resonances.*.mass") for key in keys):
            values[place] = each.high
    return tuple(values)
