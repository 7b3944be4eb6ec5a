"""A design's masses and geometry, as the tuples that the compiled equations take."""

import math
from typing import Any, NamedTuple

import numpy as np

from lisactl.design import Design
from lisactl.design.platform import MOUNTING, platform_of
from lisactl.plant.vectors import Matrix, Turn, Vector


class Mount(NamedTuple):
    """Where one MOSA sits."""

    rest: Turn  # ±30° from the spacecraft's x axis
    pivot: Vector  # in B
    housing: Vector  # from the pivot, in H


class Body(NamedTuple):
    """The paper's model. Reciprocals spare the equations their divisions."""

    per_mass: float
    inertia: Matrix
    per_inertia: Matrix
    per_test_mass: float
    per_test_inertia: float
    per_hinge_inertia: float
    linear_stiffness: Vector
    angular_stiffness: Vector
    mounts: tuple[Mount, Mount]


class MovingMasses(NamedTuple):
    """The spacecraft as a platform and two MOSAs."""

    platform_inertia: Matrix  # about the origin of B
    platform_moment: Vector  # its mass times its centre
    mass: float  # of one MOSA
    centre: Vector  # from the pivot, in H
    inertia: Matrix  # about that centre, in H


class Parameters(NamedTuple):
    body: Body
    moving: MovingMasses | None


def cube_inertia(mass: float, side: float) -> float:
    return mass * side**2 / 6


def parameters_of(design: Design) -> Parameters:
    spacecraft, test_mass, mosa = design.spacecraft, design.test_mass, design.mosa
    places = ((mosa.pivot1, mosa.housing_offset1), (mosa.pivot2, mosa.housing_offset2))
    mount1, mount2 = (
        Mount((math.cos(angle), math.sin(angle)), _floats(pivot), _floats(housing))
        for angle, (pivot, housing) in zip(MOUNTING, places, strict=True)
    )
    body = Body(
        per_mass=1 / spacecraft.mass,
        inertia=_floats(spacecraft.inertia),
        per_inertia=_floats(np.linalg.inv(spacecraft.inertia)),
        per_test_mass=1 / test_mass.mass,
        per_test_inertia=1 / cube_inertia(test_mass.mass, test_mass.side),
        per_hinge_inertia=1 / mosa.inertia,
        linear_stiffness=_floats(test_mass.stiffness[:3]),
        angular_stiffness=_floats(test_mass.stiffness[3:]),
        mounts=(mount1, mount2),
    )
    if not mosa.moving_mass:
        return Parameters(body, None)
    platform = platform_of(spacecraft, mosa)
    moving = MovingMasses(
        platform_inertia=_floats(platform.inertia_about_origin),
        platform_moment=_floats(platform.mass * platform.centre),
        mass=mosa.mass,
        centre=_floats(mosa.centre_of_mass),
        inertia=_floats(mosa.central_inertia),
    )
    return Parameters(body, moving)


def _floats(values: Any) -> Any:
    return tuple(float(item) if isinstance(item, float | int) else _floats(item) for item in values)
