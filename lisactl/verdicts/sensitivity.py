"""The sensitivity of each requirement to the plant's parameters and to the noise sources.

A requirement's ratio r is its value over its limit. A *cause* p is a parameter of the plant, or the
amplitude of a noise source. Its *effect* is the logarithmic derivative, or elasticity,

    d ln r / d ln p ≈ ln(r_high / r_low) / ln(p_high / p_low),

taken by finite differences, with the controller frozen. A parameter gets a central difference. A
noise source gets a forward difference, which needs no new solution of the loop. It covers the
requirements of every mode, but not the scenarios. This is not the sensitivity function S of a loop.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design
from lisactl.design.modes import mode_names
from lisactl.design.parameters import Parameter, expand
from lisactl.design.tree import key_under, leaves
from lisactl.design.uncertainty import DIRECTIONS, Tolerance, split_key
from lisactl.dfacs.closed_loop import ClosedLoop, closed_loop_of, model_of
from lisactl.dfacs.noise_response import Scaling
from lisactl.errors import DesignError, require_name
from lisactl.support import plotting
from lisactl.support.parallel import parallel_map
from lisactl.support.progress import progress_bar
from lisactl.support.table import Table, Tabular, json_ready
from lisactl.verdicts.cases import FrozenControl, parts_of
from lisactl.verdicts.check import Check, check_of_search, notable_requirements
from lisactl.verdicts.evaluation import NoiseEvaluator
from lisactl.verdicts.requirement import assigned_to
from lisactl.verdicts.search import WorstCaseSearch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARAMETER_STEP = 1.01  # a parameter is divided and multiplied by this factor
_POWER_INCREASE = 1e-4  # the relative step in a noise source's power
_NEGLIGIBLE_EFFECT = 1e-4  # a smaller effect is not recorded
# The design keys under which the plant's parameters lie.
_PLANT_KEYS = ("spacecraft", "test_mass", "mosa", "sensors", "actuators", "forces", "dfacs.delay")
_TABLE_REQUIREMENTS = 12  # the most requirements in the table
_TABLE_CAUSES = 4  # the most causes for each of them
_PLOT_CAUSES = 22  # the most causes in the plot


class Sensitivity(Tabular, Mapping[str, Mapping[str, float]]):
    """The result of `sensitivity`: for each requirement, each cause's effect, strongest first.

    A cause is a design key, or a noise port such as `noise_ifo_x1`. Its effect is the per cent by
    which the ratio rises when the cause rises by one per cent, with the controller frozen. For a
    noise source's effect on a spectrum or an RMS, that is the source's share of the power.

    Attributes:
        check: the nominal requirements.
    """

    def __init__(self, check: Check, effects: Mapping[str, Mapping[str, float]]) -> None:
        self.check = check
        self._effects = {
            name: dict(sorted(by_cause.items(), key=lambda pair: -abs(pair[1])))
            for name, by_cause in effects.items()
        }

    def __getitem__(self, requirement: str) -> Mapping[str, float]:
        return self._effects[require_name(requirement, self._effects, "requirement")]

    def __iter__(self) -> Iterator[str]:
        return iter(self._effects)

    def __len__(self) -> int:
        return len(self._effects)

    def columns(self) -> dict[str, Any]:
        """Columns by name, for a CSV file or `pandas.DataFrame`."""
        rows = [(name, *pair) for name, by_cause in self.items() for pair in by_cause.items()]
        keys = ("requirement", "cause", "effect")
        return {key: [row[index] for row in rows] for index, key in enumerate(keys)}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for NaN and infinity."""
        return json_ready(
            {"effects": self._effects, "ratios": {r.name: r.ratio for r in self.check}}
        )

    def tables(self) -> list[Table]:
        rows = []
        for name in self._tightest_requirements()[:_TABLE_REQUIREMENTS]:
            label = [name, f"{self.check[name].ratio:.3f}"]
            for cause, effect in list(self[name].items())[:_TABLE_CAUSES]:
                if abs(effect) >= 0.005:
                    rows.append([*label, cause, f"{effect:+.2f}"])
                    label = ["", ""]
        title = f"What moves the requirements of '{self.check.margins.closed.design.name}'"
        note = (
            "An effect is the per cent by which the ratio rises when its cause rises by one per "
            "cent, with the controller frozen. The tightest requirements are shown."
        )
        notes = [note]
        if unranked := [r.name for r in self.check if math.isinf(r.ratio)]:
            notes.append(
                f"MISSED, with an infinite ratio that has no slope: {', '.join(unranked)}."
            )
        return [Table(title, ("Requirement", "Ratio", "Cause", "Effect"), rows, notes, labels=3)]

    def plot(self) -> Figure:
        """A heat map of the strongest effects, with the tightest requirements at the top."""
        names = self._tightest_requirements()
        strongest: dict[str, float] = {}
        for name in names:
            for cause, effect in self[name].items():
                strongest[cause] = max(strongest.get(cause, 0.0), abs(effect))
        causes = sorted(sorted(strongest, key=lambda cause: -strongest[cause])[:_PLOT_CAUSES])
        table = np.array([[self[name].get(cause, 0.0) for cause in causes] for name in names])
        title = f"What moves each requirement: {self.check.margins.closed.design.name}"
        figure, axes = plotting.panels(size=(11, 3 + 0.26 * len(names)), title=title)
        panel = axes[0, 0]
        image = panel.imshow(
            table.reshape(len(names), -1), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto"
        )
        for row, column in np.argwhere(np.abs(table) >= 0.05):
            effect = table[row, column]
            plotting.cell_label(panel, row, column, f"{effect:.2f}", on_dark=abs(effect) > 0.6)
        panel.grid(False)
        panel.set_xticks(
            range(len(causes)), causes, rotation=50, ha="right", rotation_mode="anchor"
        )
        panel.set_yticks(range(len(names)), names)
        panel.set_xlabel(f"The {len(causes)} strongest of {len(strongest)} causes")
        panel.tick_params(labelsize=8)
        figure.colorbar(
            image, label="% of the ratio, for 1% of the cause", shrink=0.7, extend="both"
        )
        return figure

    def _tightest_requirements(self) -> list[str]:
        """The names of the requirements to show, in order of falling ratio."""
        notable = sorted(
            notable_requirements(self.check).values(),
            key=lambda requirement: -round(requirement.ratio, 6),
        )
        return [requirement.name for requirement in notable or self.check]


def sensitivity(design: Design | ClosedLoop, progress: bool | None = None) -> Sensitivity:
    """Rank the plant's parameters and the noise sources by their effect on each requirement.

    Every numeric key of the plant that is not zero is varied, and any of them can be given a
    tolerance. A list or a matrix is scaled as a whole.

    Args:
        design: a design, or its closed loop. It must be stable.
        progress: whether to show a bar; by default in a terminal or a notebook.

    Returns:
        The effects, as a mapping by requirement and then by cause.
    """
    model = model_of(design)
    model.require_stable("requirements to move")
    search = WorstCaseSearch(model)
    nominal = {name: r.ratio for name, r in search.nominal.requirements.items()}
    effects: dict[str, dict[str, float]] = {name: {} for name in nominal}

    def record_effects(
        cause: str, low: Mapping[str, float], high: Mapping[str, float], factor: float
    ) -> None:
        """Record a cause's effects, from the ratios at two of its values, `factor` apart."""
        for name in effects:
            if 0 < low.get(name, 0) < math.inf and 0 < high.get(name, 0) < math.inf:
                effect = math.log(high[name] / low[name]) / math.log(factor)
                if abs(effect) > _NEGLIGIBLE_EFFECT:
                    effects[name][cause] = effect

    for mode in mode_names(model.design.modes):
        if (mode_model := search.frozen.model(mode)).stable:
            noise = NoiseEvaluator(mode_model)
            unscaled = _noise_ratios(noise, mode, {})
            for source in noise.sources:
                scaled = _noise_ratios(noise, mode, {source: 1 + _POWER_INCREASE})
                record_effects(source.port, unscaled, scaled, math.sqrt(1 + _POWER_INCREASE))
    factors = _plant_factors(model.design)
    tasks = [(factor, value) for factor in factors for value in (factor.low, factor.high)]
    with progress_bar("Varying", len(tasks), progress) as advance:
        perturb = functools.partial(_ratios_at, search.frozen)
        ratios = list(parallel_map(perturb, tasks, only_if_slow=True, advance=advance))
    for (key, *_), low, high in zip(factors, ratios[::2], ratios[1::2], strict=True):
        if low and high:
            record_effects(key, low, high, _PARAMETER_STEP**2)
        elif low or high:  # a value at the end of its range allows only a one-sided difference
            record_effects(key, low or nominal, high or nominal, _PARAMETER_STEP)
    return Sensitivity(check_of_search(search, closed_loop_of(design, model), False), effects)


def _noise_ratios(noise: NoiseEvaluator, mode: str, scaling: Scaling) -> dict[str, float]:
    """The ratios, by name, of one mode's requirements that depend on noise."""
    return {assigned_to(mode, each).name: each.ratio for each in noise.requirements(scaling)}


def _plant_factors(design: Design) -> list[Parameter]:
    """A factor on each key of the plant that can have a tolerance, and that is not zero.

    Directions are left out, since their length has no effect.
    """
    tables = (*_PLANT_KEYS, *["constellation"] * bool(design.requirements.tdi.limits))
    modes = [design.in_mode(name) for name in mode_names(design.modes)]
    ends = 1 / _PARAMETER_STEP, _PARAMETER_STEP
    return [
        parameter
        for key, _ in leaves(design.to_dict())
        if key_under(key, *tables) and split_key(key) and key.split(".")[-1] not in DIRECTIONS
        for parameter in expand(key, Tolerance(key=key, factor=ends, together=True), modes)
    ]


def _ratios_at(frozen: FrozenControl, task: tuple[Parameter, float]) -> dict[str, float]:
    """The ratios, by name, with one factor at a value. Empty if that design is invalid."""
    parameter, value = task
    try:
        cases = [
            frozen.evaluate(part, [parameter], {parameter.name: value})
            for part in parts_of(frozen.design)
        ]
    except DesignError:
        return {}
    return {name: each.ratio for case in cases for name, each in case.requirements.items()}
