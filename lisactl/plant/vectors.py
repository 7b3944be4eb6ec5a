"""Three-vectors and rotations on tuples, which compile to plain register arithmetic.

Outside compiled code a component may be an array of complex numbers: that is how the equations
are linearised. So nothing here branches on a value or takes its magnitude.
"""

import functools
import math
from typing import Any

import numpy as np
from numba.extending import overload

from lisactl.support.compiling import OPTIONS, inlined

Scalar = Any
Vector = tuple[Scalar, Scalar, Scalar]
Matrix = tuple[Vector, Vector, Vector]  # rows
Turn = tuple[Scalar, Scalar]  # an angle's cosine and sine
Attitude = tuple[Turn, Turn, Turn]  # Cardan angles theta, eta, phi


def turn(angle: Scalar) -> Turn:
    return np.cos(angle), np.sin(angle)


def arcsin(x: Scalar) -> Scalar:
    return np.arcsin(x)


def arctan(x: Scalar) -> Scalar:
    return np.arctan(x)


# In compiled code those three take a series where it is exact to round-off, as in flight it is.
_compiled_form = functools.partial(
    overload, jit_options={"forceinline": True, **OPTIONS}, strict=False
)


@_compiled_form(turn)
def _turn(angle: Scalar) -> Any:
    def series(angle: Scalar) -> Turn:
        if abs(angle) > 0.02:
            return math.cos(angle), math.sin(angle)
        square = angle * angle
        cos = 1 + square * (-1 / 2 + square * (1 / 24 - square * (1 / 720)))
        return cos, angle + angle * square * (-1 / 6 + square * (1 / 120 - square * (1 / 5040)))

    return series


@_compiled_form(arcsin)
def _arcsin(x: Scalar) -> Any:
    return lambda x: math.asin(x) if abs(x) > 1e-4 else x + x**3 * (1 / 6)


@_compiled_form(arctan)
def _arctan(x: Scalar) -> Any:
    return lambda x: math.atan(x) if abs(x) > 1e-4 else x - x**3 * (1 / 3)


@inlined
def combined(first: Turn, second: Turn) -> Turn:
    return (
        first[0] * second[0] - first[1] * second[1],
        first[1] * second[0] + first[0] * second[1],
    )


@inlined
def triple(values: Any, start: int) -> Vector:
    return values[start], values[start + 1], values[start + 2]


@inlined
def store(values: Any, start: int, a: Vector) -> None:
    values[start], values[start + 1], values[start + 2] = a


@inlined
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def scale(factor: Scalar, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def each_times(a: Vector, b: Vector) -> Vector:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@inlined
def dot(a: Vector, b: Vector) -> Scalar:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def times(matrix: Matrix, a: Vector) -> Vector:
    return dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a)


@inlined
def solve(symmetric: Matrix, a: Vector) -> Vector:
    first, second, third = symmetric
    adjugate = cross(second, third), cross(third, first), cross(first, second)
    return scale(1 / dot(first, adjugate[0]), times(adjugate, a))


@inlined
def into_z(angle: Turn, a: Vector) -> Vector:
    """The components of `a` in axes turned about z."""
    cos, sin = angle
    return cos * a[0] + sin * a[1], cos * a[1] - sin * a[0], a[2]


@inlined
def out_of_z(angle: Turn, a: Vector) -> Vector:
    return into_z((angle[0], -angle[1]), a)


@inlined
def attitude(angles: Vector) -> Attitude:
    return turn(angles[0]), turn(angles[1]), turn(angles[2])


@inlined
def into(angles: Attitude, a: Vector) -> Vector:
    """The components of `a` in axes turned by phi about z, eta about y, then theta about x."""
    theta, eta, phi = angles
    x, y, z = into_z(phi, a)
    z, x, y = into_z(eta, (z, x, y))
    y, z, x = into_z(theta, (y, z, x))
    return x, y, z


@inlined
def cardan_rates(angles: Attitude, rate: Vector) -> Vector:
    """The rates of theta, eta and phi, from the angular rate in the turned axes."""
    (cos_theta, sin_theta), (cos_eta, sin_eta), _ = angles
    phi_rate = (sin_theta * rate[1] + cos_theta * rate[2]) / cos_eta
    return rate[0] + sin_eta * phi_rate, cos_theta * rate[1] - sin_theta * rate[2], phi_rate


@inlined
def carried(rate: Vector, acceleration: Vector, position: Vector) -> Vector:
    """The acceleration of a point that is fixed in a turning frame."""
    return add(cross(acceleration, position), cross(rate, cross(rate, position)))
