"""The search of a design's uncertainty ranges for the worst case of each requirement.

A *point* has one value for each uncertain parameter, and a *case* is the design evaluated there.
The controller is *frozen*: it stays as it was designed for the nominal plant. Each requirement has
a *ratio* to its limit, and above one is a miss. Each mode, and the scenarios, are searched alone:

1. Each parameter is moved alone, which gives the separable model of `axes.py` for each of the
   objectives of `objectives.py`. Its samples include those of `special_values.py`. A second sweep
   shows where that model may be wrong; see `interactions.py`.
2. The points at which the model predicts each objective to be largest are evaluated. Objectives
   that depend on different parameters share a point.
3. Each tight objective is raised by the coordinate ascent of `ascent.py`, over the parameters whose
   worst values are in doubt. One that then passes narrowly is raised over all that act on it. The
   lobes of `lobes.py` are raised first.

The number of cases grows in proportion to the number of parameters. The result is no bound: every
reported case is a real one, but a worse one may exist. Stability alone is then proven, by the
package `proof`.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from lisactl.design import apply_changes
from lisactl.design.dispersion import (
    Values,
    in_mode,
    range_ends,
    uncertain_parameters,
    within_ranges,
)
from lisactl.design.modes import SCIENCE, mode_names
from lisactl.design.parameters import Parameter
from lisactl.design.uncertainty import SHORTHANDS
from lisactl.dfacs.freezing import freezing_changes
from lisactl.dfacs.model import LoopModel
from lisactl.frequency.margins import MARGIN_LABELS
from lisactl.proof.branching import ModeProof, prove_mode
from lisactl.signals import LOOPS
from lisactl.support.parallel import parallel_map
from lisactl.support.progress import Advance, progress_bar
from lisactl.verdicts.ascent import Point
from lisactl.verdicts.cases import (
    Case,
    FrozenControl,
    joined,
    nominal_case,
    part_of,
    parts_of,
)
from lisactl.verdicts.objectives import Quantity
from lisactl.verdicts.part_search import PartSearch
from lisactl.verdicts.requirement import Requirement


class WorstCaseSearch:
    """The search of one design's uncertainty ranges, with every case that it has evaluated.

    A new search has evaluated only the nominal design. `run_full` and `run_coarse` add cases, and
    need at least one parameter. No point is evaluated twice.

    Attributes:
        nominal: the case of the design as it is stated.
        proofs: the outcome of the proof in each mode, after `run_full`. It is empty if the search
            itself has met an unstable case.
    """

    def __init__(self, model: LoopModel) -> None:
        self.model, self.design, self.nominal = model, model.design, nominal_case(model)
        self.proofs: dict[str, ModeProof] = {}

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return uncertain_parameters(self.design)

    @functools.cached_property
    def frozen(self) -> FrozenControl:
        """The nominal design's control system."""
        return FrozenControl(apply_changes(self.design, freezing_changes(self.model)))

    @functools.cached_property
    def _parts(self) -> dict[str, PartSearch]:
        requirements = self.nominal.requirements.values()
        return {
            part: PartSearch(self.parameters, [r for r in requirements if part_of(r) == part])
            for part in parts_of(self.design)
        }

    @property
    def _has_searched(self) -> bool:
        """Whether `_parts` exists. A nominal check avoids it, since it expands the tolerances."""
        return "_parts" in vars(self)

    @property
    def n_cases(self) -> int:
        """The number of points at which some part has been evaluated."""
        if not self._has_searched:
            return 0
        return len({point for part in self._parts.values() for point in part.cases})

    @property
    def science_cases(self) -> list[Case]:
        return list(self._parts[SCIENCE].cases.values()) if self._has_searched else []

    @property
    def unstable_cases(self) -> list[Case]:
        """The cases whose science mode is unstable, with the fastest growth first."""
        unstable = (case for case in self.science_cases if not case.stable)
        return sorted(unstable, key=lambda case: -case.growth_rate)

    def first_unstable(self) -> tuple[str, Case] | None:
        """A mode and a case in which it is unstable: the nominal one, or else the worst."""
        if not self.nominal.stable:
            return SCIENCE, self.nominal
        for requirement in self.nominal.requirements.values():
            if requirement.kind == "stable":
                return requirement.mode, self.nominal
        for mode in mode_names(self.design.modes):
            if unstable := [case for case in self._parts[mode].cases.values() if not case.stable]:
                return mode, max(unstable, key=lambda case: case.growth_rate)
        return None

    def point_of(self, values: Values) -> Point:
        return tuple(values[each.name] for each in self.parameters)

    def case_at(self, point: Iterable[float]) -> Case:
        """The case of the whole design at a point."""
        point = tuple(point)
        self._evaluate([(SCIENCE, point)])
        science = self._parts[SCIENCE].cases[point]
        others = list(self._parts)[1:] if science.stable else []
        self._evaluate([(part, point) for part in others])
        return joined(science, [self._parts[part].cases[point] for part in others])

    def _evaluate(
        self, tasks: Iterable[tuple[str, Point]], advance: Advance = lambda done: None
    ) -> None:
        new = [task for task in dict.fromkeys(tasks) if task[1] not in self._parts[task[0]].cases]
        evaluate = functools.partial(_evaluate_task, self.frozen, self.parameters)
        cases = parallel_map(evaluate, new, only_if_slow=True, advance=advance)
        for (part, point), case in zip(new, cases, strict=True):
            self._parts[part].cases[point] = case

    def run_coarse(self) -> None:
        """Run the first sweep and stage 2."""
        self._run(full=False, progress=False)

    def run_full(
        self, n_random: int = 0, progress: bool | None = False, with_margins: bool = False
    ) -> None:
        """Run all stages and then, unless a case is unstable, the proof of stability.

        Args:
            n_random: the number of seeded random points that are tried first.
            with_margins: also seek each loop's least margins in science mode, required or not.
        """
        low, high = range_ends(self.parameters)
        draws = np.random.default_rng(0).uniform(low, high, (n_random, len(self.parameters)))
        points = [tuple(within_ranges(self.parameters, draw).tolist()) for draw in draws]
        self._evaluate([(part, point) for point in points for part in self._parts])
        margins = [Quantity(name, loop) for name in MARGIN_LABELS for loop in LOOPS]
        self._run(full=True, progress=progress, margins=margins if with_margins else [])
        self.prove()

    def prove(self) -> None:
        """Run the proof of stability in each mode, unless a case so far is unstable."""
        modes = mode_names(self.design.modes)
        if self.proofs or not all(c.stable for m in modes for c in self._parts[m].cases.values()):
            return
        prove = functools.partial(_prove_task, self.frozen, self.parameters)
        self.proofs = dict(zip(modes, parallel_map(prove, modes, only_if_slow=True), strict=True))
        unstable = {mode: proof.values for mode, proof in self.proofs.items() if proof.values}
        self._evaluate([(mode, self.point_of(values)) for mode, values in unstable.items()])

    def _run(self, full: bool, progress: bool | None, margins: Sequence[Quantity] = ()) -> None:
        """Run the parts' rounds side by side, so that each round fills the cores."""
        running = {
            part: search.rounds(self.frozen.model(part), full, margins if part == SCIENCE else ())
            for part, search in self._parts.items()
        }
        expected, done = (4 * len(self.parameters) + 40) * len(running), 0
        with progress_bar("Searching", expected, progress) as advance:
            while running:
                proposed = {part: next(rounds, None) for part, rounds in running.items()}
                running = {part: running[part] for part in running if proposed[part] is not None}
                tasks = [(part, point) for part in running for point in proposed[part] or ()]
                self._evaluate(tasks, functools.partial(_advance_from, advance, done, expected))
                done = sum(len(search.cases) for search in self._parts.values())

    def worst_requirements(self) -> dict[str, Requirement]:
        """Each requirement, by name, in its worst case, which may be the nominal one."""
        worst = dict(self.nominal.requirements)
        if not self._has_searched:
            return worst
        for search in self._parts.values():
            cases: dict[str, Case] = {}
            for case in search.cases.values():
                for name, requirement in case.requirements.items():
                    if name not in worst or requirement.ratio > worst[name].ratio:
                        worst[name], cases[name] = requirement, case
            for name, case in cases.items():
                drivers = search.drivers(Quantity("ratio", name), case)
                values = self.with_shorthands(case.values, drivers)
                worst[name] = dataclasses.replace(worst[name], case=values, drivers=drivers)
        return worst

    def margin_drivers(self, margin_name: str, loop: str, case: Case) -> tuple[str, ...]:
        """The parameters of a case that move one of science mode's margins most."""
        return self._parts[SCIENCE].drivers(Quantity(margin_name, loop), case)

    def with_shorthands(self, values: Values, drivers: Sequence[str] = ()) -> dict[str, float]:
        """Add the value of each shorthand that has several axes: that of its strongest axis."""
        shorthands: dict[str, float] = {}
        by_strength = sorted(
            self.parameters,
            key=lambda each: (
                drivers.index(each.name) if each.name in drivers else len(drivers),
                -abs(values[each.name] - each.neutral),
            ),
        )
        for each in by_strength:
            if each.tolerance in SHORTHANDS:
                shorthands.setdefault(each.tolerance, values[each.name])
        return {**values, **shorthands}


def _advance_from(advance: Advance, before: int, total: int, done: int) -> None:
    advance(min(before + done, total - 1))


def _evaluate_task(
    frozen: FrozenControl, parameters: Sequence[Parameter], task: tuple[str, Point]
) -> Case:
    part, point = task
    values = {each.name: value for each, value in zip(parameters, point, strict=True)}
    return frozen.evaluate(part, parameters, values)


def _prove_task(frozen: FrozenControl, parameters: Sequence[Parameter], mode: str) -> ModeProof:
    return prove_mode(frozen.model(mode), in_mode(parameters, frozen.design, mode))
