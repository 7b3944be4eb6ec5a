"""The inner model of a closed loop, which every analysis takes."""

import functools
from dataclasses import dataclass

import numpy as np

from lisactl.controllers.blocks import Controller
from lisactl.controllers.shaping import make_controller
from lisactl.design import Design
from lisactl.dfacs import stability
from lisactl.dfacs.response import Responder
from lisactl.errors import DesignError
from lisactl.hardware.wiring import Wiring, wiring_of
from lisactl.noise.spectrum import NoiseSpectrum, loop_spectra
from lisactl.numerics.sampling import SampledGains, sample_gains
from lisactl.signals import LOOPS
from lisactl.support.arrays import Array
from lisactl.support.libraries import one_blas_thread

ORBITAL = 2e-6  # rad/s; slower roots come from the orbit's turning, ten times below this


@dataclass(frozen=True, eq=False)
class LoopModel:
    """It never changes, so whatever is worked out from it is kept."""

    design: Design
    wiring: Wiring
    sampled: Responder
    made: Controller  # before the loops' `gain` factors
    controller: Controller

    @functools.cached_property
    def continuous(self) -> Responder:
        return Responder(self.wiring, sampled=False)

    @functools.cached_property
    def poles(self) -> Array:
        """Of the sampled loop, in rad/s, least stable first, without the uncontrolled mode."""
        try:
            with one_blas_thread(), np.errstate(over="raise", invalid="raise"):
                return stability.closed_poles(self.wiring, self.controller)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise DesignError(
                "loops: a controller's gain overflows, or it has a pole at twice dfacs.rate in "
                "rad/s, where it cannot be sampled."
            ) from None

    @property
    def stable(self) -> bool:
        return bool(self.poles[0].real < -stability.LEAST_DECAY)

    @functools.cached_property
    def noises(self) -> dict[str, NoiseSpectrum]:
        return loop_spectra(self.design)

    def loop_gains(self, frequencies: Array) -> Array:
        """All 16 gains of the sampled loop, by frequency and loop."""
        return self.sampled.loop_gains(self.controller, frequencies)

    @property
    def _resonances(self) -> list[complex]:
        """Their poles with the body free and with it held, folded below half the rate."""
        held = [
            2 * np.pi * each.frequency * (1j - each.damping)
            for each in self.design.spacecraft.resonances.values()
        ]
        if not held:
            return []
        free = np.linalg.eigvals(self.wiring.plant.a[-2 * len(held) :, -2 * len(held) :])
        poles, period = np.array([*held, *free]), self.wiring.timing.period
        return (
            poles.real + 1j * np.abs(np.angle(np.exp(1j * poles.imag * period))) / period
        ).tolist()

    @functools.cached_property
    def gains(self) -> SampledGains:
        """From where every loop gain has reached its last slope, up to half the rate."""
        stiffness = np.sqrt(np.array(self.design.test_mass.stiffness, complex))
        roots = np.array([*self.poles, *stiffness, *self._resonances, *self.controller.roots])
        sizes = np.abs(roots) / (2 * np.pi)
        high = 0.499 * self.design.dfacs.rate
        low = sizes[sizes > ORBITAL / (2 * np.pi) / 10].min(initial=high / 10) / 30
        return sample_gains(self.loop_gains, low, high, roots.tolist())


def build_model(design: Design) -> LoopModel:
    wiring = wiring_of(design)
    sampled = Responder(wiring, sampled=True)
    made = make_controller(design, wiring, sampled.loop_gains)
    factors = np.array([design.loop(name).gain for name in LOOPS])
    return LoopModel(design, wiring, sampled, made, made.times(factors))
