"""The closed loop's poles, without the one motion that no loop controls."""

from collections.abc import Sequence

import numpy as np

from lisactl.dfacs.filters import Filter, Rational
from lisactl.dfacs.wiring import Wiring
from lisactl.plant.linear import HINGE_ANGLES, HINGE_RATES
from lisactl.signals import INPUTS, LOOPS, STATES, indices
from lisactl.support.arrays import Array

UNCONTROLLED = ("MOSA common mode (mosa1 + mosa2)",)
HINGE_TORQUES = ("mosa1_torque", "mosa2_torque")
# A pole that decays more slowly than this (1/s: thirty years) is on the axis to round-off.
LEAST_DECAY = 1e-9
_MOST_DELAY_STATES = 12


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


def closed_matrix(wiring: Wiring, channels: Sequence[Filter], sampled: bool) -> Array:
    """The dynamics of the controlled plant states, then of the channels from error to force."""
    basis = controlled_basis(wiring)
    a, b = wiring.dynamics(sampled)
    a, b, c = basis.T @ a @ basis, basis.T @ b @ wiring.driving, wiring.regulated @ basis
    channel_a, channel_b, channel_c, channel_d = side_by_side(channels)
    return np.block([[a - b @ channel_d @ c, b @ channel_c], [-channel_b @ c, channel_a]])


def closed_poles(wiring: Wiring, controllers: Sequence[Rational]) -> Array:
    """The sampled loop's poles z as ln(z)/T, in rad/s, from the least stable down.

    A delay of many samples would make the matrix large. It also keeps every crossover so far
    below the rate that the continuous loop has the same poles, and that is then used.
    """
    timing = wiring.timing
    sampled = timing.samples[0] <= _MOST_DELAY_STATES
    delay, lags = timing.delay_filter(sampled), wiring.loop_time_constants.tolist()
    after = {lag: delay.then(timing.lag_filter(lag, sampled)) for lag in set(lags)}
    own = {
        controller: controller.realised().tustin(timing.period)
        if sampled
        else controller.realised()
        for controller in set(controllers)
    }
    channels = [
        own[controller].then(after[lag]) for controller, lag in zip(controllers, lags, strict=True)
    ]
    poles = np.linalg.eigvals(closed_matrix(wiring, channels, sampled)).astype(complex)
    if sampled:
        step = timing.period * poles
        with np.errstate(divide="ignore"):
            growth = np.log1p(np.maximum(2 * step.real + np.abs(step) ** 2, -1)) / 2  # ln|1 + step|
        poles = (np.maximum(growth, -20) + 1j * np.angle(1 + step)) / timing.period
    return poles[np.argsort(-poles.real)]
