"""The designs that the tuner tries, each reduced to a vector that the optimiser can work on.

A *trial* is the starting design with new values for some keys, and its controllers redesigned for
them. Each requirement has a ratio of its value to its limit. A *row* is the natural logarithm of
one such ratio, so a row above zero is a miss. A spectral mask has a row for each decade of its
band, so that peaks in different decades have separate slopes. All trials have the same rows.

Searching the uncertainty ranges for every trial would be too slow. A few *worst points* stand for
the ranges instead, each with a value for every uncertain parameter. A trial's *worst rows* are the
largest over the nominal design and those points. Without any points, the tuning is nominal.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lisactl.controllers.shaping import spare_lead
from lisactl.design import Design, apply_changes
from lisactl.design.dispersion import neutral_point
from lisactl.dfacs.model import build_model
from lisactl.errors import DesignError
from lisactl.support.arrays import Array
from lisactl.support.progress import Advance
from lisactl.verdicts.ascent import Point
from lisactl.verdicts.cases import Case
from lisactl.verdicts.requirement import smooth_ratios
from lisactl.verdicts.search import WorstCaseSearch

Values = Mapping[str, float]  # the tuned values, by design key

# The phase lead, in rad, that each lead section keeps unused. Its last degrees cost tens of dB of
# noise.
_LEAD_RESERVE = math.radians(4)
UNSTABLE_PENALTY = 3.0  # added to the misses of an unstable case, so that a stable one is better
_RELEVANT_ROW = math.log(0.6)  # a row that stays below this in every case needs no worst point
_ROW_TOLERANCE = 3e-3  # how far the worst points may understate a row that is near its limit


class BudgetExhausted(Exception):
    """The allowed number of trials has been used up."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One tried design, which is nominally stable in every mode.

    Attributes:
        values: the keys that were overridden in the starting design.
        search: the design's cases in the uncertainty ranges, which accumulate as they are needed.
        nominal_rows: ln(ratio) at the nominal values, (n_rows,).
        spare_leads: the further phase lead that a lead section could give, less `_LEAD_RESERVE`,
            for each loop without an explicit controller, (n_lead_loops,), in rad.
    """

    values: Values
    search: WorstCaseSearch
    nominal_rows: Array
    spare_leads: Array

    @property
    def design(self) -> Design:
        return self.search.design


class TrialEvaluator:
    """Evaluates and caches trials within a budget, and holds the worst points that they share.

    Attributes:
        design: the starting design.
        budget: the most trials to evaluate. Evaluations at the worst points do not count.
        worst_points: the points that stand for the uncertainty ranges.
        history: the worst nominal ratio of each trial so far; inf for one that failed.
    """

    def __init__(self, design: Design, budget: int, advance: Advance) -> None:
        self.design, self.budget, self._advance = design, budget, advance
        self.worst_points: list[Point] = []
        self.history: list[float] = []
        self._row_counts: dict[str, int] = {}  # by requirement; fixed by the first stable trial
        self._cache: dict[frozenset[tuple[str, float]], Trial | None] = {}

    def evaluate(self, values: Values) -> Trial | None:
        """The trial with these values, or None if its design is unstable or cannot be built.

        Raises:
            BudgetExhausted: if the values are new and the budget is used up.
        """
        key = frozenset(values.items())
        if key not in self._cache:
            if len(self.history) >= self.budget:
                raise BudgetExhausted
            self._cache[key] = trial = self._new_trial(values)
            requirements = trial.search.nominal.requirements.values() if trial else ()
            self.history.append(max((each.ratio for each in requirements), default=math.inf))
            self._advance(len(self.history))
        return self._cache[key]

    def _new_trial(self, values: Values) -> Trial | None:
        try:
            search = WorstCaseSearch(build_model(apply_changes(self.design, values)))
        except DesignError:
            return None
        nominal = search.nominal
        if not nominal.stable_in_every_mode:
            return None
        # A trim requirement gets no row. It exists only while it is missed, and the authority of
        # the same command is then missed too.
        with_rows = (r for r in nominal.requirements.values() if r.kind != "trim")
        self._row_counts = self._row_counts or {r.name: len(smooth_ratios(r)) for r in with_rows}
        return Trial(values, search, self._rows(nominal), spare_lead(search.design) - _LEAD_RESERVE)

    def _rows(self, case: Case) -> Array:
        """The rows of a case whose science mode is stable, (n_rows,)."""
        ratios: list[float] = []
        for name, n_rows in self._row_counts.items():
            requirement = case.requirements.get(name)
            if requirement is None:  # its mode is unstable in this case
                ratios += [math.exp(UNSTABLE_PENALTY)] * n_rows
            else:
                ratios += smooth_ratios(requirement)
        return np.log(np.clip(ratios, 1e-6, 1e8))

    def worst_rows(self, trial: Trial) -> Array:
        """Each row's maximum over the nominal design and the worst points, (n_rows,)."""
        return np.max(
            [trial.nominal_rows, *(self._rows_at(trial, point) for point in self.worst_points)],
            axis=0,
        )

    def _rows_at(self, trial: Trial, point: Point) -> Array:
        """A trial's rows at one point of the uncertainty ranges, (n_rows,).

        An unstable case has no ratios, but the optimiser needs to know which way stability lies.
        The rows are then extrapolated linearly from a stable case that is a fraction of the way
        from the nominal values to the point. The rows that miss get `UNSTABLE_PENALTY` added, or
        the largest row does if none misses. If no such case is stable, every row is penalised.
        """
        search = trial.search
        if search.case_at(point).stable:
            return self._rows(search.case_at(point))
        centre = neutral_point(search.parameters)
        for fraction in (0.5, 0.2, 0.05):
            nearer = search.case_at((centre + fraction * (point - centre)).tolist())
            if nearer.stable:
                rows = trial.nominal_rows + (self._rows(nearer) - trial.nominal_rows) / fraction
                return np.where(rows >= min(rows.max(), 0), rows + UNSTABLE_PENALTY, rows)
        return trial.nominal_rows + 5 * UNSTABLE_PENALTY

    def add_worst_points(self, trial: Trial) -> bool:
        """Add worst points until they nearly reproduce the worst that a trial's search has found.

        The candidates are the worst cases of the relevant requirements, and the most unstable one.
        Few are taken, by a greedy set cover: each new point is the one that brings the most rows up
        to their targets.

        Returns:
            Whether any point was added.
        """
        search, n_before = trial.search, len(self.worst_points)
        worst = search.worst_requirements().values()
        cases = [r.case for r in worst if r.case and r.ratio > math.exp(_RELEVANT_ROW)]
        cases += [case.values for case in search.unstable_cases[:1]]
        if not (points := list(dict.fromkeys(map(search.point_of, cases)))):
            return False
        rows = np.array([self._rows_at(trial, point) for point in points])  # (n_points, n_rows)
        targets = rows.max(axis=0)
        # Near the limit a requirement's worst case must be known better than far from it.
        tolerances = _ROW_TOLERANCE + np.maximum(-targets - 0.1, 0) / 3
        targets -= np.where(targets > _RELEVANT_ROW, tolerances, np.inf)
        while (uncovered := self.worst_rows(trial) < targets).any():
            n_covered = (rows >= targets)[:, uncovered].sum(axis=1)
            self.worst_points.append(points[int(np.argmax(n_covered))])
        return len(self.worst_points) > n_before
