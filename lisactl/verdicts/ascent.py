"""Coordinate ascent: raising one objective by a line search along each parameter in turn.

A line search tries a few values, and then the vertex of the parabola through the best of them and
its neighbours. Where a peak may be narrow, it first bisects the intervals beside each of the
highest local maxima until they are resolved. The two parameters of a cone form one line, which runs
around its rim.

See Wright, "Coordinate descent algorithms", Mathematical Programming 151 (2015). The functions here
are generators, so that many ascents can share each round of parallel evaluations. They yield
points, and read the objective at those points only when they are resumed.
"""

import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lisactl.design.dispersion import cone_pairs
from lisactl.design.parameters import Parameter
from lisactl.support.arrays import Array

Point = tuple[float, ...]  # a value for each uncertain parameter, in their order
Objective = Callable[[Point], float]  # in units of about its maximum

TOLERANCE = 4e-4  # by which the search may understate an objective, to save cases
_LEAST_GAIN = TOLERANCE / 10  # a smaller rise is not worth a move
_RESOLVED = 2e-3  # a peak is resolved once its neighbours lie less than this below it
_MAX_BISECTIONS = 10
_MAX_PEAKS = 3  # that are bisected along one line
_RIM_TURNS = (-0.7, 0.7, math.pi)  # rad, from the present direction


class Line(NamedTuple):
    """A parameter along which an ascent may move."""

    place: int
    trials: Sequence[float]  # the values to try first; a cone ignores them
    may_be_narrow: bool  # whether a peak can lie unresolved between them


def moved(point: Point, place: int, value: float) -> Point:
    """A point with one of its values replaced."""
    return (*point[:place], float(value), *point[place + 1 :])


def coordinate_ascent(
    objective: Objective,
    parameters: Sequence[Parameter],
    point: Point,
    lines: Sequence[Line],
    max_passes: int,
) -> Iterator[list[Point]]:
    """Yield the points of each step of an ascent from an evaluated point.

    It passes over the lines in their order, until a whole pass gains less than `TOLERANCE`.
    """
    cones = {place: (pair[0], pair[1]) for pair in cone_pairs(parameters) for place in pair}
    distinct = {cones.get(line.place, line.place): line for line in lines}
    for _ in range(max_passes):
        before = objective(point)
        for place, trials, may_be_narrow in distinct.values():
            if cone := cones.get(place):
                point_at = functools.partial(_on_rim, point, cone, parameters[place].high)
                start = math.atan2(point[cone[1]], point[cone[0]])
                trials = [start + turn for turn in _RIM_TURNS]
            else:
                point_at, start = functools.partial(moved, point, place), point[place]
            search = _LineSearch(objective, point_at, {start: point})
            best = yield from search.run(trials, may_be_narrow)
            if objective(best) > objective(point) + _LEAST_GAIN:
                point = best
        if objective(point) < before + TOLERANCE:
            return


def _on_rim(point: Point, cone: tuple[int, int], radius: float, angle: float) -> Point:
    return moved(moved(point, cone[0], radius * math.cos(angle)), cone[1], radius * math.sin(angle))


class _LineSearch(NamedTuple):
    """The search for the maximum of an objective along one line."""

    objective: Objective
    point_at: Callable[[float], Point]
    points: dict[float, Point]  # those evaluated so far, by their position on the line

    def run(self, trials: Sequence[float], bisect: bool) -> Generator[list[Point], None, Point]:
        """Yield the points of each step, and return the best."""
        yield self._add(trials)
        for low, high in self._brackets() if bisect else [(-math.inf, math.inf)]:
            for _ in range(_MAX_BISECTIONS if bisect else 0):
                positions, values = self._around_best(low, high)
                if len(values) < 3 or np.argmax(values) != 1 or np.ptp(values) < _RESOLVED:
                    break
                yield self._add(((positions[:-1] + positions[1:]) / 2).tolist())
            if vertex := _parabola_maximum(*self._around_best(low, high)):
                yield self._add(vertex)
        return max(self.points.values(), key=self.objective)

    def _add(self, positions: Sequence[float]) -> list[Point]:
        return [self.points.setdefault(each, self.point_at(each)) for each in positions]

    def _samples(self, low: float, high: float) -> tuple[Array, Array]:
        """The rising positions within an interval, and the objective there."""
        positions = sorted(each for each in self.points if low <= each <= high)
        values = [self.objective(self.points[each]) for each in positions]
        return np.array(positions), np.array(values)

    def _brackets(self) -> list[Array]:
        """The intervals around the highest local maxima. An unresolved peak may be the highest."""
        positions, values = self._samples(-math.inf, math.inf)
        padded = np.pad(values, 1, constant_values=-math.inf)
        maxima = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        highest = maxima[np.argsort(-values[maxima].round(5), kind="stable")][:_MAX_PEAKS]
        return [positions[three_around(each, len(values))][[0, -1]] for each in highest]

    def _around_best(self, low: float, high: float) -> tuple[Array, Array]:
        """Up to three adjacent samples in an interval, with the best among them."""
        positions, values = self._samples(low, high)
        near = three_around(np.argmax(values), len(values))
        return positions[near], values[near]


def three_around(index: int | np.intp, length: int) -> slice:
    """An item of a sequence with its two neighbours; at an end, with the next two."""
    first = max(min(int(index) - 1, length - 3), 0)
    return slice(first, first + 3)


def _parabola_maximum(positions: Array, values: Array) -> list[float]:
    """The vertex of the parabola through three samples, if it lies among them and above them."""
    if len(values) < 3 or not np.isfinite(values).all():
        return []
    slopes, middles = np.diff(values) / np.diff(positions), (positions[:-1] + positions[1:]) / 2
    curvature = (slopes[1] - slopes[0]) / (middles[1] - middles[0])
    if curvature >= 0:
        return []
    vertex, best = middles[0] - slopes[0] / curvature, positions[np.argmax(values)]
    gain = -curvature / 2 * (vertex - best) ** 2
    return [float(vertex)] if positions[0] < vertex < positions[2] and gain > _LEAST_GAIN else []
