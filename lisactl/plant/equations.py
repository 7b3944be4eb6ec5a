"""The equations of motion. The simulation, `nonlinear_plant` and the linearisation all use these.

Frames: O is the target frame, B the spacecraft, H a housing and T a test mass. Each body's
attitude and rate are relative to the frame before it, and its rate is in its own axes.
"""

from typing import NamedTuple

from lisactl.plant.moving_mass import Hinge, platform_acceleration
from lisactl.plant.parameters import Body, Mount, MovingMasses
from lisactl.plant.vectors import (
    Scalar,
    Vector,
    add,
    arcsin,
    arctan,
    attitude,
    cardan_rates,
    carried,
    combined,
    cross,
    each_times,
    into,
    into_z,
    scale,
    store,
    subtract,
    times,
    triple,
    turn,
)
from lisactl.signals import INPUTS, STATES
from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled, inlined

# Where each vector starts. That of side 2 follows at a fixed distance.
_ATTITUDE = STATES.index("sc_theta")
_RATE = STATES.index("sc_wx")
_POSITION = STATES.index("x1")
_ANGLES = STATES.index("theta1")
_VELOCITY = STATES.index("vx1")
_SPIN = STATES.index("wx1")
_HINGE = STATES.index("mosa1")
_THRUST = INPUTS.index("sc_fx")
_THRUST_TORQUE = INPUTS.index("sc_tx")
_FORCE = INPUTS.index("fx1")
_TORQUE = INPUTS.index("tx1")
_HINGE_TORQUE = INPUTS.index("mosa1_torque")


class _Inertial(NamedTuple):
    """A frame's inertial motion, in its own axes. Free fall counts as no acceleration."""

    acceleration: Vector
    rate: Vector
    angular_acceleration: Vector


@inlined
def derivative(
    state: Array, inputs: Array, frame: Array, body: Body, moving: MovingMasses | None, slope: Array
) -> tuple[Vector, Vector]:
    """Write the 34 states' time derivatives to `slope`, and return B's accelerations."""
    angles = attitude(triple(state, _ATTITUDE))
    relative_rate = triple(state, _RATE)
    frame_rate = into(angles, triple(frame, 0))
    rate = add(relative_rate, frame_rate)
    hinges = _hinge(0, state, inputs, body, slope), _hinge(1, state, inputs, body, slope)

    force, torque = triple(inputs, _THRUST), triple(inputs, _THRUST_TORQUE)
    if moving is None:
        linear = scale(body.per_mass, force)
        angular = times(body.per_inertia, subtract(torque, cross(rate, times(body.inertia, rate))))
    else:
        linear, angular = platform_acceleration(body, moving, hinges, rate, force, torque)

    frame_acceleration = into(angles, triple(frame, 3))
    store(slope, _ATTITUDE, cardan_rates(angles, relative_rate))
    store(
        slope, _RATE, add(subtract(angular, frame_acceleration), cross(relative_rate, frame_rate))
    )

    spacecraft = _Inertial(linear, rate, angular)
    _test_mass(0, _housing(spacecraft, body.mounts[0], hinges[0]), state, inputs, body, slope)
    _test_mass(1, _housing(spacecraft, body.mounts[1], hinges[1]), state, inputs, body, slope)
    return linear, angular


@inlined
def _hinge(side: int, state: Array, inputs: Array, body: Body, slope: Array) -> Hinge:
    at = _HINGE + 2 * side
    rate, acceleration = state[at + 1], body.per_hinge_inertia * inputs[_HINGE_TORQUE + side]
    slope[at], slope[at + 1] = rate, acceleration
    return Hinge(combined(body.mounts[side].rest, turn(state[at])), rate, acceleration)


@inlined
def _housing(spacecraft: _Inertial, mount: Mount, hinge: Hinge) -> _Inertial:
    """The motion of H, with the acceleration taken at the pivot."""
    acceleration, rate, angular_acceleration = spacecraft
    at_pivot = add(acceleration, carried(rate, angular_acceleration, mount.pivot))
    wx, wy, wz = into_z(hinge.angle, rate)
    ax, ay, az = into_z(hinge.angle, angular_acceleration)
    return _Inertial(
        into_z(hinge.angle, at_pivot),
        (wx, wy, wz + hinge.rate),
        (ax + wy * hinge.rate, ay - wx * hinge.rate, az + hinge.acceleration),
    )


@inlined
def _test_mass(
    side: int, housing: _Inertial, state: Array, inputs: Array, body: Body, slope: Array
) -> None:
    at = 6 * side
    position, velocity = triple(state, _POSITION + at), triple(state, _VELOCITY + at)
    pushed = add(
        scale(body.per_test_mass, triple(inputs, _FORCE + at)),
        each_times(body.linear_stiffness, position),
    )
    from_pivot = add(body.mounts[side].housing, position)
    fixed = add(
        housing.acceleration, carried(housing.rate, housing.angular_acceleration, from_pivot)
    )
    coriolis = scale(2.0, cross(housing.rate, velocity))
    store(slope, _POSITION + at, velocity)
    store(slope, _VELOCITY + at, subtract(pushed, add(fixed, coriolis)))

    # A cube's inertia is the same about every axis, so it has no gyroscopic term.
    tilt, spin = triple(state, _ANGLES + at), triple(state, _SPIN + at)
    angles = attitude(tilt)
    twisted = add(
        scale(body.per_test_inertia, triple(inputs, _TORQUE + at)),
        each_times(body.angular_stiffness, tilt),
    )
    dragged = add(
        into(angles, housing.angular_acceleration), cross(into(angles, housing.rate), spin)
    )
    store(slope, _ANGLES + at, cardan_rates(angles, spin))
    store(slope, _SPIN + at, subtract(twisted, dragged))


@inlined
def beam_angles(state: Array, target: Scalar, body: Body, beams: Array) -> None:
    """Write eta and phi of each incoming beam in its housing's axes.

    The beams arrive in the target frame's plane, at ±(30° + `target`). The geometry is exact, and
    is written as departures from that plane so that a small angle keeps all its digits.
    """
    theta, eta, phi = triple(state, _ATTITUDE)
    (cos_theta, sin_theta), (cos_eta, sin_eta) = turn(theta), turn(eta)
    sag_theta, sag_eta = sin_theta**2 / (1 + cos_theta), sin_eta**2 / (1 + cos_eta)  # 1 − cos
    skew = sin_theta * sin_eta
    for side in range(2):
        bearing = (1 - 2 * side) * target - phi
        cos, sin = combined(body.mounts[side].rest, turn(bearing))
        along = 1 - sag_eta * cos * cos - sag_theta * sin * sin + skew * cos * sin
        across = (sag_eta - sag_theta) * cos * sin + skew * cos * cos
        below = sin_theta * sin - cos_theta * sin_eta * cos
        beams[2 * side] = arcsin(below)
        beams[2 * side + 1] = bearing - state[_HINGE + 2 * side] + arctan(across / along)


@compiled("the equations of motion")
def compiled_derivative(
    state: Array, inputs: Array, frame: Array, body: Body, moving: MovingMasses | None, slope: Array
) -> None:
    derivative(state, inputs, frame, body, moving, slope)
