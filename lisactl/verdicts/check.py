"""Checking a design against its requirements, at its nominal values or in its worst cases.

Each requirement has a *ratio* of its value to its limit, and a ratio above one is a *miss*. A
*robust* check takes each requirement in the worst case that `search.py` finds in the uncertainty
ranges. This module holds the entry points and the result, with its verdict, tables and plot.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design
from lisactl.design.dispersion import describe_point, dispersed, uncertain_parameters
from lisactl.design.modes import mode_names
from lisactl.design.specification import MEASUREMENT_BAND, ROUND_OFF
from lisactl.dfacs.closed_loop import ClosedLoop, closed_loop_of, model_of
from lisactl.dfacs.freezing import freeze
from lisactl.errors import LisactlWarning, UnknownNameError, UnprovenWarning, require_name
from lisactl.frequency.densities import band_warning
from lisactl.frequency.margins import Margins
from lisactl.frequency.plots import figure_title
from lisactl.support import plotting
from lisactl.support.libraries import one_blas_thread
from lisactl.support.table import Table, Tabular, json_ready
from lisactl.verdicts.requirement import Requirement, requirements_as_dict, requirements_table
from lisactl.verdicts.search import WorstCaseSearch
from lisactl.verdicts.stability import RobustStability, robust_stability

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_SHOWN_AUTHORITY = 0.1  # a smaller ratio of authority is left out of tables and plots
_SHOWN_PER_MODE = 4  # outside science mode, only this many families are shown, and any other miss


@dataclass(frozen=True, repr=False)
class Check(Tabular):
    """The result of `check`: the verdict, and every `Requirement`, as in `result["spectra.x1"]`.

    The result is true if the design has passed. An unstable design fails, and has no requirement to
    show. In a robust check each requirement is at its worst, and its `case` says where.

    Attributes:
        margins: the nominal stability margins, even in a robust check.
        requirements: by name.
        cases: the number of cases that were tried in the uncertainty ranges.
        unstable_cases: the uncertain parameters' values in each unstable case, with the fastest
            growth first.
        stability: in a robust check, its `outcome` on stability over the ranges and its
            `statement`; otherwise None.
    """

    margins: Margins
    requirements: Mapping[str, Requirement]
    cases: int = 0
    unstable_cases: tuple[Mapping[str, float], ...] = ()
    stability: RobustStability | None = None

    def __getitem__(self, name: str) -> Requirement:
        return self.requirements[require_name(name, self.requirements, "requirement")]

    def __iter__(self) -> Iterator[Requirement]:
        return iter(self.requirements.values())

    def __bool__(self) -> bool:
        return self.passed

    @property
    def robust(self) -> bool:
        """Whether uncertainty ranges were searched."""
        return self.cases > 0

    @property
    def stable(self) -> bool:
        """Whether the closed loop is stable in every mode, and in every case that was tried."""
        modes_stable = all(requirement.kind != "stable" for requirement in self)
        return self.margins.stable and modes_stable and not self.unstable_cases

    @property
    def proven(self) -> bool:
        """Whether stability is proven over all of the uncertainty ranges, in every mode."""
        return self.stability is not None and self.stability.outcome == "proven"

    @property
    def passed(self) -> bool:
        """Whether the design is stable, and meets every requirement."""
        return self.stable and not self.misses

    @property
    def misses(self) -> list[Requirement]:
        """The requirements that are not met."""
        return [requirement for requirement in self if not requirement.passed]

    @property
    def worst_ratio(self) -> float:
        """The largest of all ratios: above one for a miss, and inf if the design is unstable."""
        return max((r.ratio for r in self), default=0.0) if self.stable else math.inf

    @property
    def families(self) -> dict[str, Requirement]:
        """The worst requirement of each `Requirement.family`, such as a group's phase margins."""
        worst: dict[str, Requirement] = {}
        for requirement in self:
            worst_so_far = worst.setdefault(requirement.family, requirement)
            if requirement.ratio > worst_so_far.ratio * (1 + ROUND_OFF):
                worst[requirement.family] = requirement
        return worst

    def design_of(self, name: str) -> Design:
        """The design of the case behind a requirement's value, to analyse or to simulate.

        Args:
            name: the requirement's name, or "stability" for an unstable case that a robust check
                has found.

        Returns:
            The frozen design, in the requirement's mode and with the parameters of its `case`.
        """
        if name != "stability":
            mode, values = self[name].mode, self[name].case
        elif self.stability and self.stability.values is not None:
            mode, values = self.stability.mode, self.stability.values
        else:
            raise UnknownNameError(
                "This check has found no unstable case in the uncertainty ranges."
            )
        return dispersed(freeze(self.margins.closed.design), values).in_mode(mode)

    @property
    def verdict(self) -> str:
        """A sentence or two on whether the design has passed, and in which cases."""
        if not self.margins.stable:
            return f"FAILED. {self.margins.closed.verdict}"
        if self.stability and self.stability.values:
            return f"FAILED. {self.stability.statement} {self._coverage}"
        if self.unstable_cases:
            count = f"{len(self.unstable_cases)} of {self.cases}"
            return f"FAILED. {count} cases in the uncertainty ranges are UNSTABLE."
        worst = max(self.families.values(), key=lambda requirement: round(requirement.ratio, 6))
        count = f"FAILED {len(self.misses)} of" if self.misses else "Passed all"
        statement = f"{self.stability.statement} " if self.stability and self.robust else ""
        if self.robust:
            where = f"in the worst of {self.cases} cases in the uncertainty ranges"
        elif self.margins.closed.design.uncertainty.tolerances and not self.stability:
            where = "at the nominal values, without the uncertainty ranges"
        else:
            where = "at the nominal values; the design states no uncertainty"
        return (
            f"{count} {len(self.requirements)} requirements {where}. The worst ratio is "
            f"{worst.ratio:.3f}, for {worst.name}. {statement}{self._coverage}"
        )

    @property
    def _coverage(self) -> str:
        """A sentence that names the design, which for a single mode holds that mode's name."""
        design = self.margins.closed.design
        n_modes = len(mode_names(design.modes))
        n_scenarios = len({r.scenario for r in self if r.kind == "scenarios"})
        parts = [f"its {n_modes} modes"] if n_modes > 1 else []
        if n_scenarios:
            parts.append(f"{n_scenarios} scenario{'s' * (n_scenarios > 1)}")
        return f"This covers '{design.name}'{' in ' * bool(parts)}{' and '.join(parts)}."

    def columns(self) -> dict[str, Any]:
        """Columns by name, for a CSV file or `pandas.DataFrame`."""
        keys = ("name", "passed", "ratio", "frequency", "value", "limit", "unit", "whole_band")
        columns = {key: [getattr(requirement, key) for requirement in self] for key in keys}
        return columns | {key: [r.case.get(key, "") for r in self] for key in self._parameters}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for NaN and infinity."""
        verdict: dict[str, Any] = {
            "passed": self.passed,
            "stable": self.stable,
            "robust": self.robust,
        }
        verdict |= {"proven": self.proven, "stability": self.stability and vars(self.stability)}
        cases: dict[str, Any] = {"cases": self.cases, "unstable_cases": self.unstable_cases}
        if self.margins.stable and self.margins.closed.design.actuators.thrusters.units:
            cases["mean_thrust"] = self.margins.closed.mean_thrust
            cases["propellant"] = self.margins.closed.propellant
        return json_ready({**verdict, **cases, "requirements": requirements_as_dict(self)})

    def tables(self) -> list[Table]:
        notable = {r.name for r in notable_requirements(self).values()}
        shown = [r for r in self if r.name in notable or not r.passed]
        design, notes = self.margins.closed.design, band_warnings(self)
        remarks = [f"{r.name}: {r.remark}" for r in shown if r.remark]
        if shown:
            notes.append(
                "An authority ratio is the constant value plus "
                f"{design.requirements.authority_factor:g} standard deviations, divided by the "
                "limit."
            )
        if self.margins.stable and design.actuators.thrusters.units:
            notes.append(model_of(self.margins.closed).thrust_summary)
        if self.robust and not self.stable:
            notes.append("Near an unstable case, a ratio may be far worse than it is shown here.")
        if len(shown) < len(self.requirements):
            notes.append(
                "Of the requirements that are met, only the tightest of each kind are shown, and "
                f"no authority ratio below {_MIN_SHOWN_AUTHORITY:g}."
            )
        title = f"Requirements of '{design.name}'" + (", each at its worst" if self.robust else "")
        table = requirements_table(title, shown, [*remarks, *notes, self.verdict])
        return [self._cases_table(shown), table] if self.robust else [table]

    def _cases_table(self, shown: list[Requirement]) -> Table:
        """The table of the uncertain parameters' values in each requirement's worst case."""
        parameters = uncertain_parameters(self.margins.closed.design)
        rows = [[r.name, describe_point(parameters, r.case, r.drivers)] for r in shown]
        note = (
            "These are the parameters that matter most. The cases come from a search, and not from "
            "a bound: a worse one may exist."
        )
        title = "The worst case of each requirement, with the controller frozen"
        return Table(title, ("Requirement", "Worst case"), rows, [note], labels=2)

    @property
    def _parameters(self) -> list[str]:
        """The names of the uncertain parameters that were searched, with their shorthands."""
        return list(dict.fromkeys(name for requirement in self for name in requirement.case))

    def plot(self) -> Figure:
        """A bar chart of the ratios."""
        shown = notable_requirements(self)
        subject = "Requirements in their worst cases" if self.robust else "Requirements, nominal"
        title = figure_title(self.margins.closed, subject)
        if self.unstable_cases:
            title += " (some cases are UNSTABLE)"
        figure, axes = plotting.panels(size=(8, 1.6 + 0.24 * len(shown)), title=title)
        colours = [plotting.COLOURS[0] if r.passed else plotting.FAULT for r in shown.values()]
        ratios = [r.ratio for r in shown.values()]
        # An infinite ratio, as of a run that failed, gets the longest bar.
        longest = 1.2 * max([1.0, *filter(math.isfinite, ratios)])
        axes[0, 0].barh(list(shown), np.minimum(ratios, longest), color=colours, height=0.6)
        axes[0, 0].axvline(1, color=plotting.INK)
        axes[0, 0].set_xlabel("Worst ratio (above 1 is a miss)")
        axes[0, 0].invert_yaxis()
        return figure


def notable_requirements(result: Check) -> dict[str, Requirement]:
    """The requirements worth showing: the worst of each family, by the family's name.

    Hardware limits that are hardly used are left out, and so are runs that did not fail. A mode
    other than science mode keeps only its tightest few families, and its misses.
    """
    notable = {
        family: worst
        for family, worst in result.families.items()
        if (worst.ratio >= _MIN_SHOWN_AUTHORITY or worst.kind != "authority")
        and not (worst.quantity == "run" and worst.passed)
    }
    for mode in mode_names(result.margins.closed.design.modes)[1:]:
        tightest_first = sorted(
            (family for family in notable if notable[family].mode == mode),
            key=lambda family: -notable[family].ratio,
        )
        for family in tightest_first[_SHOWN_PER_MODE:]:
            if notable[family].passed:
                del notable[family]
    return notable


def band_warnings(result: Check) -> list[str]:
    """A warning for each RMS limit on the default band whose output has much power outside it."""
    if not result.margins.stable:
        return []
    design = result.margins.closed.design
    messages = []
    for output, rms_limit in design.requirements.rms.items():
        rms = result[f"rms.{output}"]
        message = band_warning(output, rms.unit, rms.value, rms.whole_band, design)
        if message and rms_limit.band == MEASUREMENT_BAND:
            messages.append(
                f"{message} requirements.rms.{output} limits only the first value: is its band "
                "the one you meant?"
            )
    return messages


def check_of_search(
    search: WorstCaseSearch, closed: ClosedLoop | None = None, robust: bool = True
) -> Check:
    """The check that a search gives. With `robust` it has run in full, and otherwise not at all."""
    unstable = tuple(search.with_shorthands(case.values) for case in search.unstable_cases)
    margins = Margins(closed or ClosedLoop(search.model), search.nominal.margins)
    stability = robust_stability(search) if robust else None
    return Check(margins, search.worst_requirements(), search.n_cases, unstable, stability)


def run_check(
    design: Design | ClosedLoop, robust: bool = False, progress: bool | None = False
) -> Check:
    """Do the work of `check`, without issuing its warnings."""
    with one_blas_thread():
        model = model_of(design)
    search = WorstCaseSearch(model)
    if robust and search.nominal.stable and search.parameters:
        search.run_full(progress=progress)
    return check_of_search(search, closed_loop_of(design, model), robust)


def check(design: Design | ClosedLoop, robust: bool = False, progress: bool | None = None) -> Check:
    """Check a design against its requirements, in the linear sampled loop and in its scenarios.

    Besides the requirements that the design states, each signal with a hardware limit has one on
    its authority: the magnitude of its constant value plus `requirements.authority_factor` standard
    deviations, four by default, must lie within that limit.

    Args:
        design: a design, or its closed loop.
        robust: take each requirement to its worst case in the `uncertainty` ranges, with the
            controller frozen. That is a search, and not a bound. Stability over the ranges is
            proven, or an unstable case is found, or an `UnprovenWarning` says why neither was
            possible.
        progress: whether that search shows a bar; by default in a terminal or a notebook.

    Returns:
        The verdict, with each requirement's worst ratio and where it occurs.

    Example:
        >>> design = lisactl.load_design("realistic")
        >>> lisactl.check(design).passed
        True
        >>> slow = design.override({"loops.drag_free.bandwidth": "20 mHz"})
        >>> lisactl.check(slow)["spectra.x1"].passed
        False
    """
    result = run_check(design, robust, progress)
    for text in band_warnings(result):
        warnings.warn(text, LisactlWarning, stacklevel=2)
    warn_if_unproven(result)
    return result


def warn_if_unproven(result: Check | None) -> None:
    if result is not None and result.stability and result.stability.outcome == "unproven":
        warnings.warn(result.stability.statement, UnprovenWarning, stacklevel=3)
