"""Disk margins for all loops at once, from Slycot's bound on the structured singular value."""

import math
from dataclasses import dataclass

import numpy as np

from lisactl.design import Design
from lisactl.dfacs.closed_loop import ClosedLoop, as_closed, flown, loop_sweep
from lisactl.signals import INPUTS, SENSORS, prefixed
from lisactl.support.arrays import Array

_SLACK = 1.002  # a frequency is skipped when a cheaper bound keeps it within this of the peak


@dataclass(frozen=True)
class DiskMargin:
    """Each channel may take its own gain and phase from the disk, all at the same time.

    It is a bound: the true margin is no smaller. It is NaN for an unstable design.
    """

    channels: int
    size: float
    frequency: float

    @property
    def gain_margin(self) -> float:
        """In dB, up or down."""
        return math.inf if self.size >= 2 else 20 * math.log10((2 + self.size) / (2 - self.size))

    @property
    def phase_margin(self) -> float:
        return math.degrees(2 * math.atan(self.size / 2))


def disk_margins(closed: ClosedLoop | Design) -> dict[str, DiskMargin]:
    """At the plant's "input" (the actuators in use) and "output" (the sensors in use)."""
    closed = as_closed(closed)
    if not closed.sampled:
        closed = ClosedLoop(closed.design, sampled=True)
    wiring, _ = flown(closed)
    actuators = [name for name, row in zip(INPUTS, wiring.driving, strict=True) if row.any()]
    sensors = [name for name, row in zip(SENSORS, wiring.coordinates.T, strict=True) if row.any()]
    return {
        "input": _margin(
            closed, prefixed("disturbance", actuators), prefixed("applied", actuators)
        ),
        "output": _margin(closed, prefixed("noise", sensors), prefixed("measured", sensors)),
    }


def _margin(closed: ClosedLoop, inputs: list[str], outputs: list[str]) -> DiskMargin:
    if not closed.stable:
        return DiskMargin(len(inputs), math.nan, math.nan)

    def peak_among(frequencies: Array) -> tuple[float, int]:
        sensitivity = closed.response(inputs, outputs, frequencies)
        return largest_mu(sensitivity - np.eye(len(inputs)) / 2)

    coarse = loop_sweep(closed).frequencies
    peak, at = peak_among(coarse)
    fine = np.geomspace(coarse[max(at - 1, 0)], coarse[min(at + 1, len(coarse) - 1)], 9)
    peak, frequency = max((peak, coarse[at]), ((found := peak_among(fine))[0], fine[found[1]]))
    return DiskMargin(len(inputs), 1 / peak, float(frequency))


def largest_mu(matrices: Array) -> tuple[float, int]:
    """The greatest bound on μ, for complex diagonal uncertainty, and the matrix that has it."""
    from slycot import ab13md

    balanced = _balanced(matrices)
    bounds = np.linalg.norm(balanced, 2, axis=(1, 2))
    blocks = np.ones(matrices.shape[1], int)
    solved = np.zeros(len(bounds), bool)
    while not solved[at := int(np.argmax(bounds * np.where(solved, _SLACK, 1)))]:
        mu, scales, *_ = ab13md(balanced[at], blocks, 2 * blocks)
        # Any diagonal scaling gives a bound, and this one is nearly the best for the neighbours.
        rescaled = np.linalg.norm(balanced * scales[:, None] / scales, 2, axis=(1, 2))
        bounds = np.fmin(bounds, rescaled)
        bounds[at], solved[at] = min(bounds[at], mu), True
    return float(bounds.max()), at


def _balanced(matrices: Array) -> Array:
    """Osborne's diagonal scaling, which leaves μ as it is and takes out the channels' units."""
    power = np.abs(matrices) ** 2 * (1 - np.eye(matrices.shape[1]))
    scales = np.ones(matrices.shape[:2])
    for _ in range(60):
        scaled = power * (scales[:, :, None] / scales[:, None, :]) ** 2
        scales *= ((scaled.sum(axis=1) + 1e-8) / (scaled.sum(axis=2) + 1e-8)) ** 0.15
    return matrices * scales[:, :, None] / scales[:, None, :]
