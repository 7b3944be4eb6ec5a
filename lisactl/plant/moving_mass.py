"""The spacecraft's acceleration when its MOSAs' masses move, from the balance of momentum.

The hinges are stiff: their motion is given, and the structure supplies the forces that it takes.
Thrust acts through the centre of mass, wherever that is. All vectors are in B.
"""

from typing import NamedTuple

from lisactl.plant.parameters import Body, Mount, MovingMasses
from lisactl.plant.vectors import (
    Matrix,
    Scalar,
    Turn,
    Vector,
    add,
    carried,
    cross,
    dot,
    into_z,
    out_of_z,
    scale,
    solve,
    subtract,
    times,
)
from lisactl.support.compiling import inlined


class Hinge(NamedTuple):
    angle: Turn  # from the spacecraft's x axis
    rate: Scalar
    acceleration: Scalar


class _Share(NamedTuple):
    """What one MOSA adds to the sums over the spacecraft, about the origin of B."""

    moment: Vector  # mass times position
    inertia: Matrix
    force: Vector  # what its motion takes, were the platform's accelerations zero
    torque: Vector  # likewise


@inlined
def _plus_point_mass(inertia: Matrix, mass: Scalar, position: Vector) -> Matrix:
    x, y, z = position
    square = dot(position, position)
    return (
        add(inertia[0], scale(mass, (square - x * x, -x * y, -x * z))),
        add(inertia[1], scale(mass, (-y * x, square - y * y, -y * z))),
        add(inertia[2], scale(mass, (-z * x, -z * y, square - z * z))),
    )


@inlined
def _sum(a: Matrix, b: Matrix) -> Matrix:
    return add(a[0], b[0]), add(a[1], b[1]), add(a[2], b[2])


@inlined
def _turned_row(angle: Turn, inertia: Matrix, axis: Vector) -> Vector:
    return out_of_z(angle, times(inertia, into_z(angle, axis)))


@inlined
def _share(moving: MovingMasses, mount: Mount, hinge: Hinge, rate: Vector) -> _Share:
    swing = (0.0, 0.0, hinge.rate)
    own_rate = add(rate, swing)
    own_acceleration = add((0.0, 0.0, hinge.acceleration), cross(rate, swing))
    arm = out_of_z(hinge.angle, moving.centre)
    position = add(mount.pivot, arm)
    inertia = (
        _turned_row(hinge.angle, moving.inertia, (1.0, 0.0, 0.0)),
        _turned_row(hinge.angle, moving.inertia, (0.0, 1.0, 0.0)),
        _turned_row(hinge.angle, moving.inertia, (0.0, 0.0, 1.0)),
    )
    at_pivot = cross(rate, cross(rate, mount.pivot))
    force = scale(moving.mass, add(at_pivot, carried(own_rate, own_acceleration, arm)))
    spin = add(times(inertia, own_acceleration), cross(own_rate, times(inertia, own_rate)))
    return _Share(
        scale(moving.mass, position),
        _plus_point_mass(inertia, moving.mass, position),
        force,
        add(spin, cross(position, force)),
    )


@inlined
def platform_acceleration(
    body: Body,
    moving: MovingMasses,
    hinges: tuple[Hinge, Hinge],
    rate: Vector,
    force: Vector,
    torque: Vector,
) -> tuple[Vector, Vector]:
    """The inertial acceleration of B's origin, and B's angular acceleration."""
    first = _share(moving, body.mounts[0], hinges[0], rate)
    second = _share(moving, body.mounts[1], hinges[1], rate)
    centre = scale(body.per_mass, add(moving.platform_moment, add(first.moment, second.moment)))
    inertia = _sum(moving.platform_inertia, _sum(first.inertia, second.inertia))
    taken_force = add(
        cross(rate, cross(rate, moving.platform_moment)), add(first.force, second.force)
    )
    taken_torque = add(
        cross(rate, times(moving.platform_inertia, rate)), add(first.torque, second.torque)
    )
    # Euler's law about the centre of mass, then Newton's for the whole.
    angular = solve(
        _plus_point_mass(inertia, -1 / body.per_mass, centre),
        add(subtract(torque, taken_torque), cross(centre, taken_force)),
    )
    linear = subtract(scale(body.per_mass, subtract(force, taken_force)), cross(angular, centre))
    return linear, angular
