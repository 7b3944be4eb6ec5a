"""Tuning: the bandwidths and shapes that meet every requirement with the most room."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lisactl.controllers.shaping import spare_lead
from lisactl.design import Design, require_design
from lisactl.errors import DesignError
from lisactl.support import plotting
from lisactl.support.arrays import Array, whole
from lisactl.support.progress import Advance, progress_bar
from lisactl.support.table import Table, Tabular, hertz, number, plain
from lisactl.tuning.comparison import ratio_table
from lisactl.tuning.variables import Free, Variable, variables_of
from lisactl.verdicts.check import Check, check

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP = 1e-3  # of the finite differences, in the variables' logarithms
_LEAD_RESERVE = math.radians(4)  # the last degrees of lead cost tens of dB of noise
_FAILED = 20.0  # stands for the log ratios of a design that is unstable or out of reach
_TIE_BREAK = 0.03
_RESTRAINT = 3e-4


@dataclass(frozen=True, repr=False)
class Tuning(Tabular):
    design: Design
    before: Check | None  # None if the start could not be built
    after: Check
    changes: Mapping[str, tuple[float, float]]
    history: tuple[float, ...]  # the worst ratio of each design tried, in order

    @property
    def passed(self) -> bool:
        return self.after.passed

    @property
    def conflicts(self) -> list[str]:
        """The requirements that the best design still misses."""
        return [name for name, worst in self.after.families.items() if not worst.passed]

    def to_dict(self) -> dict[str, Any]:
        checks = {
            "before": None if self.before is None else self.before.to_dict(),
            "after": self.after.to_dict(),
        }
        return plain(
            {
                "passed": self.passed,
                "conflicts": self.conflicts,
                "changes": dict(self.changes),
                **checks,
            }
        )

    def tables(self) -> list[Table]:
        rows = [
            [key, *map(hertz if "bandwidth" in key else number, pair)]
            for key, pair in self.changes.items()
        ]
        notes = [f"{len(self.history)} designs were tried. The search is local."]
        if self.conflicts:
            notes.append(
                f"In conflict, with each other or with the instrument: {', '.join(self.conflicts)}."
            )
        ratios = (
            self.after.tables()
            if self.before is None
            else [ratio_table(self.before, self.after, ("Before", "After"))]
        )
        return [
            Table(f"Tuning of '{self.design.name}'", ("Key", "Before", "After"), rows, notes),
            *ratios,
        ]

    def plot(self) -> Figure:
        figure, axes = plotting.panels(title=f"Tuning: {self.design.name}")
        panel = axes[0, 0]
        panel.semilogy(self.history, ".", markersize=3, label="design tried")
        panel.plot(np.minimum.accumulate(self.history), drawstyle="steps-post", label="best so far")
        panel.axhline(1, color=plotting.FAULT, linestyle="--", label="all requirements met below")
        panel.set(xlabel="Evaluation", ylabel="Worst ratio")
        plotting.plain_ticks(panel.yaxis)
        plotting.legend(panel)
        return figure


class _Trial(NamedTuple):
    passed: bool
    logs: Array  # of the requirements' ratios
    leads: Array  # each loop's spare phase lead


class _Spent(Exception):
    """The evaluations are used up."""


class _Problem:
    """Minimise t, with every log ratio below t. The unknowns are the variables' logarithms."""

    def __init__(
        self, design: Design, variables: list[Variable], budget: int, advance: Advance
    ) -> None:
        self._design, self._variables, self._budget, self._advance = (
            design,
            variables,
            budget,
            advance,
        )
        self.bounds = np.log([(v.low, v.high) for v in variables])
        self.origin = np.log([min(max(v.start, v.low), v.high) for v in variables])
        self.history: list[float] = []
        self._trials: dict[tuple[float, ...], _Trial | None] = {}

    def values(self, x: Array, digits: int = 15) -> dict[str, float]:
        pairs = zip(self._variables, np.exp(x).tolist(), strict=True)
        return {v.key: min(max(float(f"{value:.{digits}g}"), v.low), v.high) for v, value in pairs}

    def trial(self, x: Array) -> _Trial | None:
        if (key := tuple(x.tolist())) not in self._trials:
            if len(self.history) >= self._budget:
                raise _Spent
            design = self._design.override(self.values(x))
            result = _checked(design)
            self.history.append(math.inf if result is None else result.worst_ratio)
            self._advance(len(self.history))
            self._trials[key] = None
            if result is not None and result.stable:
                ratios = [
                    r
                    for worst in result.families.values()
                    for r in worst.by_decade or (worst.ratio,)
                ]
                logs = np.log(np.clip(ratios, 1e-6, 1e8))
                self._trials[key] = _Trial(result.passed, logs, spare_lead(design) - _LEAD_RESERVE)
        return self._trials[key]

    def tie_break(self, x: Array, logs: Array) -> float:
        """Once the worst ratio cannot move, lower the other tight ones, and stay near the start."""
        tight = np.logaddexp(0, 8 * (logs + 0.1)).sum() / 8
        return float(_TIE_BREAK * tight + _RESTRAINT * np.sum((x - self.origin) ** 2))

    def best(self) -> Array:
        def rank(key: tuple[float, ...]) -> tuple[bool, float]:
            trial = self._trials[key]
            if trial is None:
                return True, math.inf
            return not trial.passed, trial.logs.max() + self.tie_break(np.array(key), trial.logs)

        return np.array(min(self._trials, key=rank))

    def starts(self) -> Iterator[Array]:
        """The design's own values; then, should those not close, others around them."""
        fields = np.array([v.field for v in self._variables])
        yield self.origin
        usual = np.select(
            [fields == "phase_margin", fields == "gain"], [np.log(40), 0.0], self.origin
        )
        scaled = np.isin(fields, ("bandwidth", "gain"))
        for factor in (1, 1 / 2, 2, 1 / 4, 4, 1 / 16, 16, 1 / 64, 64):
            yield np.clip(usual + np.log(factor) * scaled, *self.bounds.T)
        for reach in np.log([4, 16, 64]):  # slow loops fight their stiffness, fast ones the delay
            towards = np.clip(np.log(0.01) - self.origin, -reach, reach)
            yield np.clip(usual + towards * (fields == "bandwidth"), *self.bounds.T)

    def descend(self, start: Array, first: _Trial) -> None:
        from scipy.optimize import minimize

        def terms(z: Array) -> Array:
            """The objective, then the constraints, which must not be negative."""
            x, level = z[:-1], z[-1]
            trial = self.trial(x) or _Trial(False, np.full_like(first.logs, _FAILED), first.leads)
            return np.concatenate(
                [[level + self.tie_break(x, trial.logs)], level - trial.logs, trial.leads]
            )

        def slopes(z: Array) -> Array:
            columns = []
            for step in _STEP * np.eye(len(z)):
                usable = np.all((z + step)[:-1] <= self.bounds[:, 1]) and self.trial(
                    (z + step)[:-1]
                )
                sign = 1 if usable else -1
                columns.append(sign * (terms(z + sign * step) - terms(z)) / _STEP)
            return np.column_stack(columns)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            minimize(
                lambda z: terms(z)[0],
                np.append(start, first.logs.max()),
                jac=lambda z: slopes(z)[0].copy(),
                method="SLSQP",
                bounds=[*self.bounds, (None, None)],
                constraints={
                    "type": "ineq",
                    "fun": lambda z: terms(z)[1:],
                    "jac": lambda z: slopes(z)[1:],
                },
                options={"maxiter": 200, "ftol": 2e-5},
            )


def _checked(design: Design) -> Check | None:
    try:
        return check(design)
    except DesignError:
        return None


def tune(
    design: Design, free: Free = None, evaluations: int = 500, progress: bool | None = None
) -> Tuning:
    """Minimise the worst requirement ratio with SciPy's SLSQP. The same call gives the same answer.

    Args:
        free: keys such as "loops.drag_free.bandwidth", groups or loops, or a mapping from keys to
            (low, high). By default every group's bandwidth and phase margin.
        evaluations: the most designs to try.
    """
    variables = variables_of(require_design(design), free)
    budget = whole(evaluations, "evaluations", 20)
    with progress_bar("Tuning", budget, progress) as advance:
        problem = _Problem(design, variables, budget, advance)
        start = next((x for x in problem.starts() if problem.trial(x)), None)
        if start is None:  # what cannot be built is refused here, and what is unstable is returned
            stuck = check(design)
            return Tuning(design, stuck, stuck, {}, tuple(problem.history))
        with contextlib.suppress(_Spent):
            for _ in range(2):  # a second descent forgets the curvature learnt far from the answer
                first = problem.trial(start)
                if first is None or not len(first.logs):
                    raise DesignError(
                        "There is nothing to tune for: the design states no requirement."
                    )
                problem.descend(start, first)
                start = problem.best()

    exact = check(design.override(values := problem.values(problem.best())))
    rounded = problem.values(problem.best(), digits=3)
    after = _checked(design.override(rounded))
    if (
        after is not None
        and after.passed >= exact.passed
        and after.worst_ratio < 1.005 * exact.worst_ratio
    ):
        values = rounded
    else:
        after = exact
    changes = {v.key: (v.start, values[v.key]) for v in variables}
    return Tuning(
        after.margins.closed.design, _checked(design), after, changes, tuple(problem.history)
    )
