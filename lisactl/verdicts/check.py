"""Checking a design against the requirements that it states."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design
from lisactl.design.goals import Mask, RmsLimit
from lisactl.dfacs.closed_loop import ClosedLoop, as_closed, as_sampled, model_of
from lisactl.errors import DesignError, require_name
from lisactl.frequency.budget import (
    band_grid,
    in_quadrature,
    integrated,
    mask_curve,
    source_spectra,
)
from lisactl.frequency.margins import FIGURES, LoopMargins, Margins, least_margins, margins
from lisactl.frequency.plots import title_of
from lisactl.hardware.wiring import overloads
from lisactl.signals import GROUP_OF, UNITS
from lisactl.support import plotting
from lisactl.support.arrays import Array, log_grid
from lisactl.support.table import Flagged, Table, Tabular, hertz, number, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUND_OFF = 1e-6  # a loop made for exactly the margin that is required meets it


@dataclass(frozen=True)
class Requirement:
    """One requirement at its worst point. A ratio above one is a miss."""

    name: str  # spectra.<output>, rms.<output>, margins.<loop>.<margin> or trim.<command>
    ratio: float
    frequency: float  # NaN for an RMS
    value: float
    limit: float
    unit: str
    by_decade: tuple[float, ...] = ()  # a mask's worst ratio in each decade of its band

    @property
    def passed(self) -> bool:
        return self.ratio <= 1 + _ROUND_OFF

    @property
    def family(self) -> str:
        """The name, with a margin's loop replaced by its group."""
        kind, subject, *margin = self.name.split(".")
        return f"{kind}.{GROUP_OF[subject]}.{margin[0]}" if margin else self.name


@dataclass(frozen=True, repr=False)
class Check(Tabular):
    """Every requirement by name. An unstable design fails, and has none to show."""

    margins: Margins
    requirements: Mapping[str, Requirement]

    def __getitem__(self, name: str) -> Requirement:
        return self.requirements[require_name(name, self.requirements, "requirement")]

    def __iter__(self) -> Iterator[Requirement]:
        return iter(self.requirements.values())

    def __bool__(self) -> bool:
        return self.passed

    @property
    def stable(self) -> bool:
        return self.margins.stable

    @property
    def passed(self) -> bool:
        return self.stable and not self.misses

    @property
    def misses(self) -> list[Requirement]:
        return [requirement for requirement in self if not requirement.passed]

    @property
    def worst_ratio(self) -> float:
        return max((r.ratio for r in self), default=0.0) if self.stable else math.inf

    @property
    def families(self) -> dict[str, Requirement]:
        """The requirements, with each group's margins represented by its worst loop."""
        worst: dict[str, Requirement] = {}
        for requirement in self:
            rival = worst.setdefault(requirement.family, requirement)
            if requirement.ratio > rival.ratio * (1 + _ROUND_OFF):
                worst[requirement.family] = requirement
        return worst

    @property
    def verdict(self) -> str:
        if not self.stable:
            return f"FAILED. {self.margins.closed.verdict}"
        if not self.requirements:
            return "Passed: the design is stable, and states no requirement."
        worst = max(self.families.values(), key=lambda requirement: round(requirement.ratio, 6))
        count = f"FAILED {len(self.misses)} of" if self.misses else "Passed all"
        return (
            f"{count} {len(self.requirements)} requirements. The worst ratio is "
            f"{worst.ratio:.3f}, for {worst.name}."
        )

    def columns(self) -> dict[str, Any]:
        keys = ("name", "passed", "ratio", "frequency", "value", "limit", "unit")
        return {key: [getattr(requirement, key) for requirement in self] for key in keys}

    def to_dict(self) -> dict[str, Any]:
        listed = {r.name: {**vars(r), "passed": r.passed} for r in self}
        return plain({"passed": self.passed, "stable": self.stable, "requirements": listed})

    def tables(self) -> list[Table]:
        tightest = self.families.values()
        rows = [
            [
                r.name,
                r.unit,
                number(r.value),
                number(r.limit),
                hertz(r.frequency),
                *(
                    (str if r.passed else Flagged)(cell)
                    for cell in (f"{r.ratio:.3f}", "ok" if r.passed else "MISS")
                ),
            ]
            for r in self
            if not r.passed or r in tightest
        ]
        columns = ("Requirement", "Unit", "Value", "Limit", "Worst at", "Ratio", "")
        notes = ["Of the margins that are met, each group's tightest is shown."] * (
            len(rows) < len(self.requirements)
        )
        title = f"Requirements of '{self.margins.closed.design.name}'"
        return [Table(title, columns, rows, [*notes, self.verdict], labels=2)]

    def plot(self) -> Figure:
        shown = self.families
        title = title_of(self.margins.closed, "Requirements")
        figure, axes = plotting.panels(size=(8, 1.6 + 0.24 * len(shown)), title=title)
        colours = [plotting.COLOURS[0] if r.passed else plotting.FAULT for r in shown.values()]
        axes[0, 0].barh(list(shown), [r.ratio for r in shown.values()], color=colours, height=0.6)
        axes[0, 0].axvline(1, color=plotting.INK)
        axes[0, 0].set_xlabel("Worst ratio (above 1 is a miss)")
        axes[0, 0].invert_yaxis()
        return figure


def check(design: Design | ClosedLoop) -> Check:
    """Each requirement's worst ratio and where it occurs, in the sampled loop.

    A constant force that an actuator's limit cannot balance is a miss too.
    """
    closed = as_closed(design)
    found = margins(closed)
    if not closed.stable:
        return Check(found, {})
    asked = closed.design.requirements
    totals = _totals(as_sampled(closed), [*asked.spectra.items(), *asked.rms.items()])
    results = [
        *(_spectrum(name, mask, *totals[name, mask.band]) for name, mask in asked.spectra.items()),
        *(_rms(name, limit, *totals[name, limit.band]) for name, limit in asked.rms.items()),
        *(
            _margin(loop, figure, least)
            for loop in found.values()
            for figure, least in least_margins(closed.design, loop.name).items()
        ),
        *(
            Requirement(f"trim.{name}", needed / limit, math.nan, needed, limit, UNITS[name])
            for name, (needed, limit) in overloads(closed.design, model_of(closed).wiring).items()
        ),
    ]
    return Check(found, {result.name: result for result in results})


def _totals(
    closed: ClosedLoop, limits: list[tuple[str, RmsLimit]]
) -> dict[Any, tuple[Array, Array]]:
    """Frequencies and the total spectrum, by output and band. A band is solved once."""
    totals: dict[Any, tuple[Array, Array]] = {}
    for band in {limit.band for _, limit in limits}:
        outputs = sorted({name for name, limit in limits if limit.band == band})
        high = min(band[1], closed.design.dfacs.rate / 2)  # the loop's noises end there
        if band[0] >= high:
            raise DesignError(
                f"requirements: the band of {outputs[0]} lies above half of dfacs.rate."
            )
        frequencies = band_grid(closed, band[0], high)
        total = in_quadrature(source_spectra(closed, outputs, frequencies).values())
        totals |= {(name, band): (frequencies, total[:, k]) for k, name in enumerate(outputs)}
    return totals


def _spectrum(output: str, mask: Mask, frequencies: Array, total: Array) -> Requirement:
    ratios, x = total / mask_curve(mask, frequencies), np.log(frequencies)
    top = int(np.argmax(ratios))
    ratio, frequency = ratios[top], frequencies[top]
    if 0 < top < len(x) - 1 and ratios[top - 1 : top + 2].all():
        # The peak lies between the samples. A resonance's inverse power is a parabola.
        near = slice(top - 1, top + 2)
        curve, slope, _ = np.polyfit(x[near] - x[top], (ratio / ratios[near]) ** 2, 2)
        if curve > 1e-9 and slope**2 < 2 * curve:
            ratio /= math.sqrt(1 - slope**2 / (4 * curve))
            frequency *= math.exp(-slope / (2 * curve))
    peaked = np.where(np.arange(len(x)) == top, ratio, ratios)
    edges = np.searchsorted(frequencies, log_grid(frequencies[0], frequencies[-1], 1) * (1 - 1e-9))
    by_decade = tuple(float(peaked[a : b + 1].max()) for a, b in itertools.pairwise(edges))
    limit = float(mask_curve(mask, np.array([frequency]))[0])
    unit = plotting.per_root_hertz(UNITS[output])
    return Requirement(
        f"spectra.{output}",
        float(ratio),
        float(frequency),
        float(ratio * limit),
        limit,
        unit,
        by_decade,
    )


def _rms(output: str, asked: RmsLimit, frequencies: Array, total: Array) -> Requirement:
    rms = integrated(frequencies, total)
    return Requirement(
        f"rms.{output}", rms / asked.limit, math.nan, rms, asked.limit, UNITS[output]
    )


def _margin(loop: LoopMargins, figure: str, least: float) -> Requirement:
    value, where = getattr(loop, figure), getattr(loop, f"{figure}_frequency", loop.crossover)
    ratio = least / value if value else math.inf
    return Requirement(
        f"margins.{loop.name}.{figure}", ratio, where, value, least, FIGURES[figure][1]
    )
