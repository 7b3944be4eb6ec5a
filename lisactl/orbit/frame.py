"""The target frame, in closed form from the three spacecraft's kinematics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array


class Motion(NamedTuple):
    """A vector and its first two time derivatives, with components on the last axis."""

    value: Array
    rate: Array
    acceleration: Array

    def plus(self, other: "Motion", sign: int = 1) -> "Motion":
        return Motion(*(a + sign * b for a, b in zip(self, other, strict=True)))

    def cross(self, other: "Motion") -> "Motion":
        a, da, dda = self
        b, db, ddb = other
        return Motion(
            np.cross(a, b),
            np.cross(da, b) + np.cross(a, db),
            np.cross(dda, b) + 2 * np.cross(da, db) + np.cross(a, ddb),
        )

    def direction(self) -> "Motion":
        length = np.sqrt(_dot(self.value, self.value))
        unit = self.value / length
        stretch = _dot(unit, self.rate)
        turn = (self.rate - unit * stretch) / length
        stretch_rate = _dot(turn, self.rate) + _dot(unit, self.acceleration)
        return Motion(
            unit, turn, (self.acceleration - 2 * turn * stretch - unit * stretch_rate) / length
        )

    def of(self, spacecraft: int) -> "Motion":
        """One spacecraft's row, counted cyclically from 1."""
        return Motion(*(part[..., (spacecraft - 1) % 3, :] for part in self))


def _dot(a: Array, b: Array) -> Array:
    return np.sum(a * b, axis=-1, keepdims=True)


@dataclass(frozen=True)
class TargetFrame:
    """Where a spacecraft should point: x bisects its two arms, and z is normal to them.

    With an array of times, each field gains a leading axis.

    Attributes:
        axes: the rows x, y and z, in the orbit's inertial frame.
        rate: in rad/s, in the frame's own axes.
        acceleration: in rad/s², in the frame's own axes.
        opening: the angle between the two arms, in rad.
        opening_rate: in rad/s.
        opening_acceleration: in rad/s².
    """

    axes: Array
    rate: Array
    acceleration: Array
    opening: float | Array
    opening_rate: float | Array
    opening_acceleration: float | Array


def target_frame(constellation: Motion, spacecraft: int) -> TargetFrame:
    own = constellation.of(spacecraft)
    arm1 = constellation.of(spacecraft + 1).plus(own, -1).direction()
    arm2 = constellation.of(spacecraft + 2).plus(own, -1).direction()
    x = arm1.plus(arm2).direction()
    z = arm2.cross(arm1).direction()  # this sign puts MOSA 1, which faces i + 1, at +30°
    frame = (x, z.cross(x), z)
    axes = np.stack([axis.value for axis in frame], axis=-2)
    rate = sum(np.cross(axis.value, axis.rate) for axis in frame) / 2
    acceleration = sum(np.cross(axis.value, axis.acceleration) for axis in frame) / 2

    a, da, dda = arm1
    b, db, ddb = arm2
    cos = _dot(a, b)
    sin = np.sqrt(1 - cos**2)
    opening_rate = -(_dot(da, b) + _dot(a, db)) / sin
    curvature = _dot(dda, b) + 2 * _dot(da, db) + _dot(a, ddb)
    opening = (np.arccos(cos), opening_rate, -(curvature + cos * opening_rate**2) / sin)
    return TargetFrame(
        axes,
        np.einsum("...ij,...j->...i", axes, rate),
        np.einsum("...ij,...j->...i", axes, acceleration),
        *(angle[..., 0][()] for angle in opening),
    )
