"""One definition of a noise, which gives both its curve and the filter that colours its samples."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lisactl.design import Design
from lisactl.design.fields import in_s_plane
from lisactl.design.noise import SOURCES, Knee
from lisactl.signals import INPUTS, SENSORS
from lisactl.support.arrays import Array


@dataclass(frozen=True)
class NoiseSpectrum:
    """White noise of one-sided density `level`, through gain × Π(s − zero) / Π(s − pole)."""

    level: float
    zeros: tuple[complex, ...] = ()
    poles: tuple[complex, ...] = ()
    gain: float = 1.0

    def asd(self, frequencies: Array) -> Array:
        s = 2j * np.pi * frequencies
        density = np.full(len(s), self.level * self.gain)
        for zero in self.zeros:
            density *= np.abs(s - zero)
        for pole in self.poles:
            density /= np.abs(s - pole)
        return density

    def sections(self, rate: float) -> Array | None:
        """The colouring filter by Tustin's rule, or None for white noise.

        The level stays outside it: SciPy and python-control drop very small coefficients.
        """
        if not self.poles:
            return None
        from scipy import signal

        return signal.zpk2sos(*signal.bilinear_zpk(self.zeros, self.poles, self.gain, rate))


def knee_factor(knees: Iterable[Knee], frequencies: Array) -> Array:
    factor = np.ones(len(frequencies))
    for knee in knees:
        factor *= np.hypot(1, (frequencies / knee.frequency) ** knee.slope)
    return factor


def spectrum_of(design: Design, source: str) -> NoiseSpectrum:
    """A source's spectrum, in the unit of the signal that it is added to."""
    entry = design.noise_of(source)
    level = (entry.asd or 0.0) * (1.0 if entry.scale is None else entry.scale)
    if entry.enabled is False or not level:
        return NoiseSpectrum(0.0)
    if SOURCES[source].group == "test_mass":
        level *= design.test_mass.mass
    # Only the magnitude matters, so a root may be written with either sign.
    zeros, poles = (
        [complex(-abs(root.real), root.imag) for root in in_s_plane(roots or ())]
        for roots in (entry.zeros, entry.poles)
    )
    gain = float(np.prod(np.abs(poles)) / np.prod(np.abs(zeros)))  # one at 0 Hz
    for knee in entry.knees or ():
        # √(1 + (knee/f)^2n) is a Butterworth polynomial of order n over n integrators.
        order = round(-knee.slope)
        angles = np.pi * np.arange(1 - order, order, 2) / (2 * order)
        zeros += list(-2 * np.pi * knee.frequency * np.exp(1j * angles))
        poles += [0j] * order
    return NoiseSpectrum(level, tuple(zeros), tuple(poles), gain)


def loop_spectra(design: Design) -> dict[str, NoiseSpectrum]:
    """The spectrum of every source that enters the closed loop, silent ones included."""
    return {source: spectrum_of(design, source) for source in (*SENSORS, *INPUTS)}
