"""Cases: a design's requirements, evaluated on its own plant or on a dispersed one.

The evaluation falls into *parts* that can be done alone: one for each mode, and one for the
scenarios.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lisactl.design import Design, apply_changes
from lisactl.design.dispersion import Values, describe_point, dispersed, in_mode
from lisactl.design.modes import SCIENCE, mode_names
from lisactl.design.parameters import Parameter
from lisactl.dfacs.model import LoopModel, build_model, with_plant
from lisactl.errors import DesignError
from lisactl.frequency.margins import LoopMargins, loop_margins
from lisactl.support.libraries import one_blas_thread
from lisactl.verdicts.evaluation import evaluate_requirements
from lisactl.verdicts.lobes import lobe_heights
from lisactl.verdicts.requirement import Requirement, assigned_to, new_requirement

SCENARIOS = "(scenarios)"  # the name of their part, which no mode can have


class Case(NamedTuple):
    """The results of evaluating a design, or one part of it, at one point.

    `stable`, `growth_rate` and `margins` are those of the part's mode, and for a whole design those
    of science mode. An unstable science mode has no requirements. Another mode that is unstable has
    one, of the kind "stable".
    """

    values: Values  # of the uncertain parameters; empty for the nominal design
    stable: bool
    growth_rate: float  # the real part of the least stable closed-loop pole, in 1/s
    margins: Mapping[str, LoopMargins]  # by loop
    requirements: Mapping[str, Requirement]  # by name
    lobes: Mapping[str, float] = {}  # the heights of `lobes.py`, by name

    @property
    def stable_in_every_mode(self) -> bool:
        return self.stable and all(each.kind != "stable" for each in self.requirements.values())


def parts_of(design: Design) -> list[str]:
    """The parts of a design's evaluation, with science mode first."""
    return mode_names(design.modes) + [SCENARIOS] * bool(design.scenarios)


def part_of(requirement: Requirement) -> str:
    return SCENARIOS if requirement.kind == "scenarios" else requirement.mode


def joined(science: Case, others: Sequence[Case]) -> Case:
    """The case of a whole design, from those of its parts."""
    parts = (science, *others)
    return science._replace(requirements={k: v for c in parts for k, v in c.requirements.items()})


def evaluate_part(part: str, model: LoopModel, values: Values) -> Case:
    """Evaluate one part. `model` is in that part's mode, and `values` only label the case."""
    growth_rate, margins, lobes = float(model.poles[0].real), {}, {}
    requirements: list[Requirement] = []
    if part == SCENARIOS:
        from lisactl.verdicts.scenarios import scenario_requirements  # it loads the simulation

        requirements = scenario_requirements(model) if model.stable else []
    else:
        margins = loop_margins(model)
        if model.stable:
            requirements, lobes = evaluate_requirements(model, margins), lobe_heights(model)
        elif part != SCIENCE:
            requirements = [
                new_requirement("stable", value=growth_rate, limit=0.0, unit="1/s", ratio=math.inf)
            ]
        if part != SCIENCE:
            requirements = [assigned_to(part, requirement) for requirement in requirements]
    by_name = {requirement.name: requirement for requirement in requirements}
    return Case(values, model.stable, growth_rate, margins, by_name, lobes)


def nominal_case(model: LoopModel) -> Case:
    """The case of a whole design as it is stated."""
    with one_blas_thread():
        science = evaluate_part(SCIENCE, model, {})
        others = [
            evaluate_part(part, model, {})
            if part == SCENARIOS
            else _nominal_mode(part, model.design.in_mode(part))
            for part in parts_of(model.design)[1:]
            if model.stable
        ]
    return joined(science, others)


@functools.lru_cache(maxsize=256)
def _nominal_mode(mode: str, design: Design) -> Case:
    """The case of a mode other than science mode. Tuning often leaves a mode as it was."""
    try:
        return evaluate_part(mode, build_model(design), {})
    except DesignError as error:
        raise type(error)(f"In mode {mode}: {error}") from None


class FrozenControl:
    """A design's fixed control system, which is built once and evaluated on other plants.

    Args:
        design: one that is frozen already, as `lisactl.freeze` returns it.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self._models: dict[str, LoopModel] = {}

    def __reduce__(self) -> tuple[object, tuple[Design]]:
        return _in_worker, (self.design,)

    def model(self, part: str) -> LoopModel:
        """The undispersed loop of a part. A mode's design is stripped of what it does not use."""
        if part not in self._models:
            unused = ["uncertainty", *([] if part == SCENARIOS else ["modes", "scenarios"])]
            design = self.design if part == SCENARIOS else self.design.in_mode(part)
            self._models[part] = build_model(apply_changes(design, dict.fromkeys(unused)))
        return self._models[part]

    def evaluate(self, part: str, parameters: Sequence[Parameter], values: Values) -> Case:
        """Evaluate a part with some parameters at the given values."""
        with one_blas_thread():
            base = self.model(part)
            design = dispersed(base.design, values, in_mode(parameters, self.design, part))
            try:
                return evaluate_part(part, with_plant(base, design), values)
            except DesignError as error:
                raise type(error)(f"With {describe_point(parameters, values)}: {error}") from None


@functools.lru_cache(maxsize=4)
def _in_worker(design: Design) -> FrozenControl:
    """The copy in a worker process, which builds the models once and not for each case."""
    return FrozenControl(design)
