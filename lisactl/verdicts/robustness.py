"""Robustness: a bound for all loops at once, and a search of the uncertainty ranges."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design
from lisactl.dfacs.closed_loop import ClosedLoop, as_closed, freeze
from lisactl.frequency.margins import FIGURES, Margins, least_margins, margins
from lisactl.frequency.multiloop import DiskMargin, disk_margins
from lisactl.signals import LOOPS
from lisactl.support import files, plotting
from lisactl.support.arrays import Array, whole
from lisactl.support.progress import progress_bar
from lisactl.support.table import Flagged, Table, Tabular, hertz, number, plain
from lisactl.verdicts.dispersion import describe, dispersed, ranges_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Point = tuple[float, ...]


@dataclass(frozen=True)
class WorstCase:
    value: float
    loop: str
    values: Mapping[str, float]  # of the uncertain parameters
    design: Design  # frozen and dispersed: its margins are the ones reported


@dataclass(frozen=True, repr=False)
class Robustness(Tabular):
    nominal: Margins
    disk: Mapping[str, DiskMargin]  # at the plant's "input" and "output"
    # By margin, as `LoopMargins` names them; under "unstable", the fastest growth found, in 1/s.
    worst: Mapping[str, WorstCase] = field(default_factory=dict)
    least: Mapping[str, Array] = field(default_factory=dict)  # by margin, each loop's smallest
    cases: int = 0
    unstable_cases: int = 0

    @property
    def stable(self) -> bool:
        """Whether the design, and every case that the search tried, is stable."""
        return self.nominal.stable and not self.unstable_cases

    @property
    def short_of(self) -> list[str]:
        """The margins that, in some stable case, fall below what the requirements ask."""
        asked = [least_margins(self.nominal.closed.design, loop) for loop in LOOPS]
        return [
            figure
            for figure, least in self.least.items()
            if any(value < own.get(figure, 0) for value, own in zip(least, asked, strict=True))
        ]

    def save_worst(self, folder: files.PathLike) -> list[Path]:
        """Write each worst case as a complete design file."""
        return [
            case.design.save(files.folder(folder) / f"worst_{name}.toml")
            for name, case in self.worst.items()
        ]

    def to_dict(self) -> dict[str, Any]:
        disk = {
            place: {
                **vars(disk),
                "gain_margin": disk.gain_margin,
                "phase_margin": disk.phase_margin,
            }
            for place, disk in self.disk.items()
        }
        worst = {
            figure: {"value": case.value, "loop": case.loop, "values": dict(case.values)}
            for figure, case in self.worst.items()
        }
        counts = {"cases": self.cases, "unstable_cases": self.unstable_cases}
        return plain({"stable": self.stable, "disk": disk, **counts, "worst": worst})

    def tables(self) -> list[Table]:
        if not self.nominal.stable:
            return self.nominal.tables()
        rows = [
            [
                f"plant {place}",
                str(disk.channels),
                *(number(v, ".2f") for v in (disk.size, disk.gain_margin)),
                number(disk.phase_margin, ".1f"),
                hertz(disk.frequency),
            ]
            for place, disk in self.disk.items()
        ]
        bound = Table(
            "Disk margins, all channels at once",
            ("At", "Channels", "Disk", "Gain (±dB)", "Phase (±deg)", "Worst at"),
            rows,
            [
                "This is a bound, taken on a frequency grid: every channel may vary this much, "
                "independently."
            ],
        )
        return [bound, self._search_table()]

    def _search_table(self) -> Table:
        title = "Worst cases in the uncertainty ranges, with the controller frozen"
        if not self.cases:
            return Table(title, notes=["The design states no ranges under [uncertainty]."])
        names = list(next(iter(self.worst.values())).values)
        rows = []
        for figure, case in self.worst.items():
            settings = [describe(name, case.values[name]) for name in names]
            if figure == "unstable":
                rows.append(
                    [Flagged("UNSTABLE: growth (1/s)"), "-", "-", number(case.value), *settings]
                )
                continue
            label, unit = FIGURES[figure]
            missed = case.value < least_margins(case.design, case.loop).get(figure, 0)
            nominal = getattr(self.nominal[case.loop], figure)
            worst = (Flagged if missed else str)(number(case.value))
            rows.append(
                [
                    f"{label} ({unit})" if unit else label,
                    case.loop,
                    number(nominal),
                    worst,
                    *settings,
                ]
            )
        notes = [
            f"This is a search of {self.cases} cases, not a bound: a worse one may lie "
            "between them."
        ]
        if self.unstable_cases:
            notes.insert(
                0, f"{self.unstable_cases} cases are UNSTABLE, so the true worst margins are zero."
            )
        columns = [
            "Margin",
            "Loop",
            "Nominal",
            "Worst",
            *(name.replace("_", "\n") for name in names),
        ]
        return Table(title, columns, rows, notes, labels=2)

    def plot(self) -> Figure:
        """Each loop's nominal margins, and the least that the search found."""
        title = f"Margins over the uncertainty ranges: {self.nominal.closed.design.name}"
        title += "" if self.stable else " (UNSTABLE cases are not shown)"
        figure, axes = plotting.panels(1, 3, size=(10, 4.8), title=title, sharey=True)
        for panel, key in zip(axes[0], FIGURES, strict=False):
            nominal = [getattr(loop, key) for loop in self.nominal.values()]
            panel.plot(nominal, LOOPS, "o", label="nominal", markersize=5)
            if key in self.least:
                panel.hlines(LOOPS, self.least[key], nominal, color="#aab2bd", zorder=1)
                panel.plot(self.least[key], LOOPS, "o", label="worst found", markersize=5)
            asked = [least_margins(self.nominal.closed.design, n).get(key, np.nan) for n in LOOPS]
            panel.plot(asked, LOOPS, "|", color=plotting.FAULT, markersize=12, label="required")
            panel.set_xlabel("{} ({})".format(*FIGURES[key]))
        axes[0, 0].invert_yaxis()
        plotting.legend(axes[0, -1], beside=True)
        return figure


class _Search:
    """The cases tried so far, each a point in the ranges."""

    def __init__(self, design: Design) -> None:
        self.frozen, self.ranges = freeze(design), ranges_of(design)
        self.margins: dict[Point, Array] = {}  # by margin and loop
        self.growth: dict[Point, float] = {}  # of the unstable cases

    def values(self, point: Point) -> dict[str, float]:
        return dict(zip(self.ranges, point, strict=True))

    def try_at(self, point: Point) -> None:
        if point in self.margins or point in self.growth:
            return
        found = margins(dispersed(self.frozen, self.values(point)))
        if found.stable:
            self.margins[point] = np.array(
                [[getattr(m, key) for m in found.values()] for key in FIGURES]
            )
        else:
            self.growth[point] = float(found.closed.poles[0].real)

    def worst_point(self, row: int) -> Point:
        return min(self.margins, key=lambda point: self.margins[point][row].min())

    def refine(self, row: int) -> None:
        """Move one parameter at a time from the worst case, in case its minimum is inside."""
        for axis, (low, high) in enumerate(self.ranges.values()):
            for step in (0.5, 0.125):
                best = self.worst_point(row)
                for sign in (1, -1):
                    if low <= (moved := best[axis] + sign * step * (high - low)) <= high:
                        self.try_at((*best[:axis], moved, *best[axis + 1 :]))

    def case(self, value: float, loop: str, point: Point) -> WorstCase:
        return WorstCase(
            value, loop, self.values(point), dispersed(self.frozen, self.values(point))
        )


def robustness(
    design: Design | ClosedLoop, samples: int = 32, progress: bool | None = None
) -> Robustness:
    """Multi-loop disk margins, and the worst margins found in the design's uncertainty ranges.

    The search takes every corner, `samples` points inside, and then the worst cases' neighbours.
    """
    from scipy.stats import qmc

    closed = as_closed(design)
    nominal, disk, ranges = margins(closed), disk_margins(closed), ranges_of(closed.design)
    if not closed.stable or not ranges:
        return Robustness(nominal, disk)
    search = _Search(closed.design)
    low, high = np.transpose(list(ranges.values()))
    inside = (
        low
        + (high - low)
        * qmc.Halton(len(ranges), scramble=False).random(whole(samples, "samples") + 1)[1:]
    )
    points = [*itertools.product(*ranges.values()), *map(tuple, inside.tolist())]
    with progress_bar("Searching", len(points), progress) as advance:
        for done, point in enumerate(points):
            search.try_at(point)
            advance(done)
        for row in range(len(FIGURES) if search.margins else 0):
            search.refine(row)

    worst, least = {}, {}
    if search.growth:
        point = max(search.growth, key=search.growth.__getitem__)
        worst["unstable"] = search.case(search.growth[point], "", point)
    for row, figure in enumerate(FIGURES if search.margins else ()):
        point = search.worst_point(row)
        loop = int(np.argmin(search.margins[point][row]))
        worst[figure] = search.case(float(search.margins[point][row, loop]), LOOPS[loop], point)
        least[figure] = np.min(
            [table[row] for table in search.margins.values()], axis=0, initial=math.inf
        )
    cases = len(search.margins) + len(search.growth)
    return Robustness(nominal, disk, worst, least, cases, len(search.growth))
