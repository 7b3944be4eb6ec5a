"""The platform: what is left of the spacecraft without its two MOSAs."""

import math
from typing import NamedTuple

import numpy as np

from lisactl.design.hardware import Mosa, Spacecraft
from lisactl.support.arrays import Array

MOUNTING = (math.pi / 6, -math.pi / 6)  # each MOSA's angle from the spacecraft's x axis, at rest


class Platform(NamedTuple):
    mass: float
    centre: Array  # in B, whose origin is the whole spacecraft's centre of mass at ±30°
    inertia_about_origin: Array

    @property
    def inertia(self) -> Array:
        """About its own centre of mass."""
        return self.inertia_about_origin - _point_mass(self.mass, self.centre)


def platform_of(spacecraft: Spacecraft, mosa: Mosa) -> Platform:
    mass = spacecraft.mass - 2 * mosa.mass
    moment = np.zeros(3)
    inertia = np.array(spacecraft.inertia)
    for pivot, angle in zip((mosa.pivot1, mosa.pivot2), MOUNTING, strict=True):
        cos, sin = math.cos(angle), math.sin(angle)
        to_body = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        centre = pivot + to_body @ mosa.centre_of_mass
        moment += mosa.mass * centre
        inertia -= to_body @ mosa.central_inertia @ to_body.T + _point_mass(mosa.mass, centre)
    return Platform(mass, -moment / mass, inertia)


def _point_mass(mass: float, position: Array) -> Array:
    return mass * (position @ position * np.eye(3) - np.outer(position, position))
