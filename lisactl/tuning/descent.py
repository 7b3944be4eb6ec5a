"""Lowering the worst ratio by linear programmes in a trust region.

Slopes are taken at the nominal design, where they are cheap, and every step is judged in the worst
cases. A small cost on each variable's distance from its start leaves the idle ones exactly there.
"""

import math
from collections.abc import Sequence

import numpy as np

from lisactl.support.arrays import Array
from lisactl.tuning.trials import Trial, Trials
from lisactl.tuning.variables import Variable

INFLUENCE = 0.02  # of a variable on a ratio, in logarithms; less counts as none
ENOUGH = math.log(0.9)  # loops are not touched for a requirement with this much room
_STEP = 1e-3
_STALE = 0.02  # how far a table's variables may move before its slopes are taken again
_MISS_COST, _MET = 0.1, math.log(0.995)  # so that a stuck requirement excuses no other
_RESTRAINT = 3e-3
_FIRST_RADIUS, _LARGEST_RADIUS, _LEAST_RADIUS = 0.4, 1.0, 2e-3


class Descent:
    """`best` is the best trial so far, also if the evaluations run out.

    If it is `sparing`, a table's variables move only once they influence a tight requirement.
    """

    def __init__(
        self, trials: Trials, start: Trial, variables: Sequence[Variable], sparing: bool = False
    ) -> None:
        self.best, self._trials, self._variables = start, trials, variables
        self._tables = np.array([variable.table for variable in variables])
        self._awake = np.full(len(variables), not sparing)
        self._bounds = np.log([(variable.low, variable.high) for variable in variables])
        self._origin = np.log([variable.origin for variable in variables])
        self._reach = np.array([0.4 if v.field == "phase_margin" else 1.0 for v in variables])
        self._slopes = np.zeros((len(start.nominal) + len(start.leads), len(variables)))
        self._taken_at = np.full(len(variables), np.inf)
        self._drift = np.zeros((len(start.nominal), len(variables)))  # of worst less nominal

    def influence(self) -> Array:
        """Whether each variable moves each row."""
        self._take_slopes()
        return np.abs(self._slopes[: len(self._drift)]) > INFLUENCE

    def run(self, steps: int = 30) -> Trial:
        radius = _FIRST_RADIUS
        for _ in range(steps):
            x, worst = self._place(self.best), self._trials.worst(self.best)
            rows = self._rows_in_play(worst)
            if not rows.any() or radius < _LEAST_RADIUS:
                break
            step = self._step(x, worst, rows, radius)
            slopes, merit = self._slopes[: len(worst)] + self._drift, self._merit(x, worst[rows])
            hoped = merit - self._merit(x + step, (worst + slopes @ step)[rows])
            if hoped < 3e-4 + 0.02 * max(worst[rows].max(), 0):
                break
            gained = -math.inf
            if trial := self._moved(x + step):
                reached = self._trials.worst(trial)
                gained = merit - self._merit(x + step, reached[rows])
                surprise = reached - trial.nominal - worst + self.best.nominal - self._drift @ step
                if np.abs(surprise).max() < 1:  # more, and a case has become stable or unstable
                    self._learn_drift(surprise, step)
                if gained > 0:
                    self.best = trial
            if gained < 0.25 * hoped:
                radius = np.abs(step / self._reach).max() / 2.5
            elif gained > 0.7 * hoped:
                radius = min(2 * radius, _LARGEST_RADIUS)
        return self.best

    def _learn_drift(self, surprise: Array, step: Array) -> None:
        """Broyden's update, which lays a row's surprise only on the variables that move it."""
        own = step * (np.abs(self._slopes[: len(surprise)]) > INFLUENCE)
        self._drift += surprise[:, None] * own / (np.sum(own**2, axis=1, keepdims=True) + _STALE**2)

    def _place(self, trial: Trial) -> Array:
        return np.log(
            [variable.value_in(trial.design) or variable.low for variable in self._variables]
        )

    def _moved(self, x: Array) -> Trial | None:
        values = dict(self.best.values)
        for variable, new, old in zip(self._variables, x, self._place(self.best), strict=True):
            if abs(new - math.log(variable.origin)) < 1e-9:
                values[variable.key] = variable.origin
            elif new != old:
                values[variable.key] = min(max(math.exp(new), variable.low), variable.high)
            else:
                values[variable.key] = variable.value_in(self.best.design)
        return self._trials.at(values)

    def _take_slopes(self) -> None:
        x, here = self._place(self.best), np.append(self.best.nominal, self.best.leads)
        stale = np.isin(self._tables, self._tables[np.abs(x - self._taken_at) > _STALE])
        for column in np.flatnonzero(stale):
            can_rise = x[column] + _STEP < self._bounds[column, 1]
            steps = (_STEP, -_STEP) if can_rise else (-_STEP,)
            for step in steps:
                if trial := self._moved(x + step * np.eye(len(x))[column]):
                    self._slopes[:, column] = (np.append(trial.nominal, trial.leads) - here) / step
                    break
        self._taken_at[stale] = x[stale]

    def _rows_in_play(self, worst: Array) -> Array:
        influence = self.influence()
        movable = influence.any(axis=1)
        tight = worst >= min(ENOUGH, worst[movable].max(initial=-np.inf))
        moved = np.abs(self._place(self.best) - self._origin) > 1e-9
        if not self._awake.any() or (worst[movable] > ENOUGH).any():
            self._awake |= np.isin(self._tables, self._tables[influence[tight].any(axis=0) | moved])
        return influence @ self._awake

    def _merit(self, x: Array, rows: Array) -> float:
        misses, distance = np.maximum(rows - _MET, 0).sum(), np.abs(x - self._origin).sum()
        return float(rows.max() + _MISS_COST * misses + _RESTRAINT * distance)

    def _step(self, x: Array, worst: Array, rows: Array, radius: float) -> Array:
        """The unknowns are the step, the distances from the start, the misses, and the top row."""
        from scipy.optimize import linprog

        slopes, leads = (self._slopes[: len(worst)] + self._drift)[rows], self._slopes[len(worst) :]
        count, size = slopes.shape
        each, zeros = np.eye(size), np.zeros
        constraints = np.block(
            [
                [slopes, zeros((count, size + count)), -np.ones((count, 1))],
                [slopes, zeros((count, size)), -np.eye(count), zeros((count, 1))],
                [each, -each, zeros((size, count + 1))],
                [-each, -each, zeros((size, count + 1))],
                [-leads, zeros((len(leads), size + count + 1))],
            ]
        )
        room = [-worst[rows], _MET - worst[rows], self._origin - x, x - self._origin]
        costs = [0.0] * size + [_RESTRAINT] * size + [_MISS_COST] * count + [1.0]
        reach = radius * self._reach * self._awake
        steps = np.clip(self._bounds - x[:, None], -reach[:, None], reach[:, None])
        solved = linprog(
            costs,
            constraints,
            np.concatenate([*room, np.maximum(self.best.leads, 0)]),
            bounds=[*steps, *[(0, None)] * (size + count), (None, None)],
        )
        return solved.x[:size] if solved.success else np.zeros(size)
