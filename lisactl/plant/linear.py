"""The linearisation about the orbit's working point, exact to round-off."""

import functools
from dataclasses import dataclass

import numpy as np

from lisactl.design import Design
from lisactl.orbit.environment import environment_at_start
from lisactl.plant.equations import beam_angles, derivative
from lisactl.plant.parameters import Parameters, parameters_of
from lisactl.signals import BEAMS, COMMON, INPUTS, STATES
from lisactl.support.arrays import Array

HINGE_ANGLES = COMMON.states.places(("mosa1", "mosa2"))
HINGE_RATES = COMMON.states.places(("mosa1_rate", "mosa2_rate"))
_STEP = 1e-100  # imaginary, so nothing is subtracted and no digit is lost


@dataclass(frozen=True, eq=False)
class Linearisation:
    """dx/dt = drift + a δx + b u + b_environment δe, and beams = c δx + c_environment δe."""

    state: Array
    environment: Array
    drift: Array
    a: Array
    b: Array
    b_environment: Array
    c: Array
    c_environment: Array


def linearise(design: Design, environment: tuple[float, ...] | None = None) -> Linearisation:
    """About the given environment; by default that of the design's epoch."""
    return _linearise(parameters_of(design), environment or environment_at_start(design))


@functools.lru_cache(maxsize=32)
def _linearise(parameters: Parameters, environment: tuple[float, ...]) -> Linearisation:
    rest = np.zeros(len(STATES))
    rest[HINGE_ANGLES] = environment[-1], -environment[-1]
    point = np.concatenate([rest, np.zeros(len(INPUTS)), environment])
    edges = [len(STATES), len(STATES) + len(INPUTS)]

    # Complex-step differentiation, with one column for each variable.
    state, inputs, outside = np.split(point[:, None] + 1j * _STEP * np.eye(len(point)), edges)
    slope = np.empty_like(state)
    beams = np.empty((len(BEAMS), len(point)), complex)
    derivative(state, inputs, outside, *parameters, slope)
    beam_angles(state, outside[-1], parameters.body, beams)

    a, b, b_environment = np.split(slope.imag / _STEP, edges, axis=1)
    c, _, c_environment = np.split(beams.imag / _STEP, edges, axis=1)
    drift = slope.real[:, len(STATES)]  # the column of a force, which enters linearly
    arrays = [rest, np.array(environment), drift, a, b, b_environment, c, c_environment]
    for array in arrays:
        array.flags.writeable = False  # they are shared through the cache
    return Linearisation(*arrays)
