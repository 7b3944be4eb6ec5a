"""The closed loop's poles, without the one motion that no loop controls."""

from collections.abc import Sequence

import numpy as np

from lisactl import limits
from lisactl.errors import DesignError
from lisactl.hardware.wiring import Wiring
from lisactl.numerics.filters import Filter, Rational
from lisactl.plant.linear import HINGE_ANGLES, HINGE_RATES
from lisactl.signals import INPUTS, LOOPS, STATES, indices
from lisactl.support.arrays import Array, log_grid

UNCONTROLLED = ("MOSA common mode (mosa1 + mosa2)",)
HINGE_TORQUES = ("mosa1_torque", "mosa2_torque")
# A pole that decays more slowly than this (1/s: thirty years) is on the axis to round-off.
LEAST_DECAY = 1e-9
_SHORT_DELAY = 8  # samples, up to which every one is a state
_HARMLESS_GAIN = 0.1  # below it, no phase can change the verdict


def controlled_basis(wiring: Wiring) -> Array:
    """Orthonormal columns that span the 32 plant states which the loops can move.

    The one pointing loop turns the two hinges in a fixed ratio. What is left over is the common
    mode. Leaving it out by structure spares us a threshold on its two poles, which round-off
    moves from zero to about ±1e-8.
    """
    ratio = wiring.driving[indices(HINGE_TORQUES, INPUTS), LOOPS.index("opening")]
    basis = np.eye(len(STATES))
    for pair in (HINGE_ANGLES, HINGE_RATES):
        basis[pair, pair[0]] = ratio / np.linalg.norm(ratio) if ratio.any() else (1, 0)
    return np.delete(basis, [HINGE_ANGLES[1], HINGE_RATES[1]], axis=1)


def side_by_side(filters: Sequence[Filter]) -> tuple[Array, Array, Array, Array]:
    """Single channels as one diagonal system."""
    size = sum(len(channel.b) for channel in filters)
    a, b, c = np.zeros((size, size)), np.zeros((size, len(filters))), np.zeros((len(filters), size))
    start = 0
    for index, channel in enumerate(filters):
        own = slice(start, start := start + len(channel.b))
        a[own, own], b[own, index], c[index, own] = channel.a, channel.b, channel.c
    return a, b, c, np.diag([channel.d for channel in filters])


def closed_matrix(wiring: Wiring, channels: Sequence[Filter]) -> Array:
    """The sampled dynamics: the controlled plant states, then the channels from error to force."""
    basis = controlled_basis(wiring)
    a, b = wiring.dynamics(sampled=True)
    a, b, c = basis.T @ a @ basis, basis.T @ b @ wiring.driving, wiring.regulated @ basis
    channel_a, channel_b, channel_c, channel_d = side_by_side(channels)
    return np.block([[a - b @ channel_d @ c, b @ channel_c], [-channel_b @ c, channel_a]])


def closed_poles(wiring: Wiring, controllers: Sequence[Rational]) -> Array:
    """The sampled loop's poles z as ln(z)/T, in rad/s, from the least stable down."""
    timing, lags = wiring.timing, wiring.loop_time_constants.tolist()
    own = {c: c.realised().tustin(timing.period) for c in set(controllers)}
    lagging = {lag: timing.lag_filter(lag, sampled=True) for lag in set(lags)}
    channels = [
        own[controller].then(delay).then(lagging[lag])
        for controller, delay, lag in zip(
            controllers, _delays(wiring, controllers), lags, strict=True
        )
    ]
    step = timing.period * np.linalg.eigvals(closed_matrix(wiring, channels)).astype(complex)
    with np.errstate(divide="ignore"):
        growth = np.log1p(np.maximum(2 * step.real + np.abs(step) ** 2, -1)) / 2  # ln|1 + step|
    poles = (np.maximum(growth, -20) + 1j * np.angle(1 + step)) / timing.period
    return poles[np.argsort(-poles.real)]


def _delays(wiring: Wiring, controllers: Sequence[Rational]) -> list[Filter]:
    """Each loop's delay. A long one need only be exact where the loop still has gain."""
    timing = wiring.timing
    if timing.samples[0] <= _SHORT_DELAY:
        return [timing.delay_filter(sampled=True)] * len(controllers)
    resonant = 3 * np.abs(np.linalg.eigvals(wiring.plant.a)).max()  # above it, free masses
    delays = [
        timing.short_delay_filter(max(resonant, _reach(controller, gain, timing.period)))
        for controller, gain in zip(
            controllers, np.diag(wiring.accelerating @ wiring.driving), strict=True
        )
    ]
    if sum(len(delay.b) for delay in delays) > len(LOOPS) * limits.SAMPLED_SYSTEM_DELAY_SAMPLES:
        raise DesignError(
            f"dfacs.delay: loops still have gain where its {timing.samples[0]} samples turn the "
            "phase several times. Such a design is past the limit of size for a verdict, and "
            "hardly stable: lower the gains, the delay or dfacs.rate."
        )
    return delays


def _reach(controller: Rational, gain: float, period: float) -> float:
    """The frequency in rad/s above which the loop's gain on a free mass is harmless."""
    peaks = [pole.imag * (1 + 1e-9) for pole in controller.poles if pole.imag > 0]
    warped = np.append(log_grid(1e-7, 1e3 / period, 20), peaks)
    rates = 2 / period * np.arctan(warped * period / 2)
    strong = np.abs(gain * controller.at(1j * warped)) > _HARMLESS_GAIN * rates**2
    return 1.15 * float(rates[strong].max(initial=0.0))  # one step of the grid further
