"""What the orbit asks of one spacecraft: its target frame's motion and its MOSAs' angles."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from lisactl.design import Design
from lisactl.design.hardware import OrbitChoice
from lisactl.orbit.base import Orbit
from lisactl.orbit.loading import load_orbit
from lisactl.support.arrays import Array

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# An environment is seven numbers: the six frame inputs, then the angle that MOSA 1 should have.
# MOSA 2 should have its opposite.
ENVIRONMENT_SIZE = 7
_NODE_SPACING = 2e4  # s; a cubic spline through such nodes follows an orbit to 1e-10


def environment_at_start(design: Design) -> tuple[float, ...]:
    return _at_start(load_orbit(design.orbit.source), design.orbit)


def node_times(design: Design, duration: float) -> Array:
    """Times from the start of a run at which to sample the orbit, for `spline`."""
    room = load_orbit(design.orbit.source).duration - design.orbit.start
    span = max(duration, min(_NODE_SPACING, room))  # closer nodes would amplify round-off
    return np.linspace(0, span, max(4, math.ceil(span / _NODE_SPACING) + 1))


def spline(times: Array, values: Array) -> CubicSpline:
    from scipy.interpolate import CubicSpline

    return CubicSpline(times, values)


def environment_over(design: Design, duration: float) -> CubicSpline:
    """The environment as a spline in the time since the start of a run."""
    times = node_times(design, duration)
    orbit = load_orbit(design.orbit.source)
    return spline(times, _environment(orbit, design.orbit, design.orbit.start + times))


@functools.lru_cache(maxsize=64)
def _at_start(orbit: Orbit, choice: OrbitChoice) -> tuple[float, ...]:
    return tuple(_environment(orbit, choice, np.array([choice.start]))[0].tolist())


def _environment(orbit: Orbit, choice: OrbitChoice, times: Array) -> Array:
    frame = orbit.target_frame(choice.spacecraft, times)
    opening = frame.opening if choice.opening is None else np.full(len(times), choice.opening)
    target = (opening - math.pi / 3) / 2
    target = np.where(np.abs(target) < 1e-15, 0.0, target)  # a 60° triangle, to round-off
    return np.column_stack([frame.rate, frame.acceleration, target])
