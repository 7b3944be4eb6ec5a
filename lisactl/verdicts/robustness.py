"""Robustness: multi-loop disk margins, the worst margins, and how far the ranges could grow.

The parts answer different questions. The disk margins, from `frequency/multiloop.py`, say how much
all actuators, or all sensors, may change their gain and phase at once. The worst cases come from
the search of the design's uncertainty ranges in `search.py`, with the controller frozen. They are
real cases, but no bound. The bounds on the ranges' growth come from `proof/growth.py`.

A margin's name is a key of `MARGIN_LABELS`, such as "phase_margin".
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design
from lisactl.design.dispersion import describe_point, dispersed, in_mode, uncertain_parameters
from lisactl.design.modes import SCIENCE, mode_names
from lisactl.design.parameters import Parameter
from lisactl.design.replacing import replace_file
from lisactl.design.specification import is_miss, margin_ratio
from lisactl.dfacs.closed_loop import ClosedLoop, closed_loop_of, model_of
from lisactl.frequency.margins import MARGIN_LABELS, Margins, required_margins
from lisactl.frequency.multiloop import DiskMargin, multiloop_margins
from lisactl.proof.growth import Growth, growth_bounds
from lisactl.signals import LOOPS
from lisactl.support import files, plotting
from lisactl.support.arrays import Array, whole_number
from lisactl.support.parallel import parallel_map
from lisactl.support.table import Flagged, Table, Tabular, hertz, json_ready, number
from lisactl.verdicts.cases import Case, FrozenControl
from lisactl.verdicts.check import Check, check_of_search, warn_if_unproven
from lisactl.verdicts.search import WorstCaseSearch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RAY_MARGINS = ("gain_margin_up", "gain_margin_down", "delay_margin")


@dataclass(frozen=True)
class WorstCase:
    """The case in which one kind of margin is smallest, or in which an instability is fastest."""

    value: float  # the margin, in its unit in `LoopMargins`; or the growth rate, in 1/s
    loop: str  # the loop that has this margin; empty for an instability
    values: Mapping[str, float]  # of the uncertain parameters
    design: Design  # frozen and dispersed: its margins are the ones reported
    drivers: tuple[str, ...] = ()  # the parameters that matter most


@dataclass(frozen=True, repr=False)
class Robustness(Tabular):
    """The result of `robustness`. Margins have the names and the units of `LoopMargins`.

    Attributes:
        nominal: the margins at the design's nominal values.
        disk: the `DiskMargin` at the plant's "input" and "output".
        worst: by the margin's name, its smallest `value`, the `loop` that has it, the uncertain
            parameters' `values` and the frozen `design`. Under "unstable", the value is the largest
            growth rate that was found, in 1/s.
        least: by the margin's name, each loop's smallest value in the stable cases, (n_loops,), in
            the order of `LOOPS`.
        cases: the number of cases that were tried.
        unstable_cases: how many of them are unstable.
        check: every requirement at its worst.
        growth: a lower and an upper bound on the factor by which the ranges could grow before some
            mode is unstable. The lower is proven, and the upper is that of an unstable case.
        mu: by mode, frequencies in Hz and an upper bound on the structured singular value there.
    """

    nominal: Margins
    disk: Mapping[str, DiskMargin]
    worst: Mapping[str, WorstCase] = field(default_factory=dict)
    least: Mapping[str, Array] = field(default_factory=dict)
    cases: int = 0
    unstable_cases: int = 0
    check: Check = field(kw_only=True)
    growth: tuple[float, float] = field(default=(0.0, math.inf), kw_only=True)
    mu: Mapping[str, tuple[Array, Array]] = field(default_factory=dict, kw_only=True)

    @property
    def passed(self) -> bool:
        """Whether every case that was tried is stable, and meets every requirement."""
        return self.check.passed

    @property
    def stable(self) -> bool:
        """Whether every mode is stable, nominally and in every case that the search tried."""
        return self.check.stable

    @property
    def proven(self) -> bool:
        """Whether stability is proven over all of the uncertainty ranges, in every mode."""
        return self.check.proven

    @property
    def growth_summary(self) -> str:
        """One sentence on the bounds in `growth`. Each is rounded to its safe side."""
        lower, upper = self.growth
        proven = f"is proven with the ranges scaled by {math.floor(100 * lower) / 100:g}"
        unstable = (
            f"a case is unstable with them scaled by {math.ceil(100 * upper) / 100:g}"
            if math.isfinite(upper)
            else "no unstable case was found with them scaled by more"
        )
        return (
            f"Stability {proven if lower else 'is not proven for smaller ranges'}, and {unstable}."
        )

    @property
    def short_of(self) -> list[str]:
        """The names of the margins that miss their requirement in some stable case."""
        missed = {miss.quantity for miss in self.check.misses if miss.kind == "margins"}
        return [margin_name for margin_name in self.least if margin_name in missed]

    def save_worst(self, folder: files.PathLike) -> list[Path]:
        """Write each worst case as a complete design file. An edited file is kept as a backup.

        Args:
            folder: where to write them. It is created if it does not exist.

        Returns:
            The files' paths.
        """
        paths = [files.folder(folder) / f"worst_{name}.toml" for name in self.worst]
        for path, case in zip(paths, self.worst.values(), strict=True):
            replace_file(path, case.design.to_toml(path.absolute().parent))
        return paths

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for NaN and infinity."""
        disk = {
            place: {
                **vars(disk),
                "gain_margin": disk.gain_margin,
                "phase_margin": disk.phase_margin,
            }
            for place, disk in self.disk.items()
        }
        worst = {
            margin_name: {"value": case.value, "loop": case.loop, "values": dict(case.values)}
            for margin_name, case in self.worst.items()
        }
        counts = {"cases": self.cases, "unstable_cases": self.unstable_cases}
        verdict = {"stable": self.stable, "passed": self.passed, "proven": self.proven}
        misses = [miss.name for miss in self.check.misses]
        return json_ready(
            {
                **verdict,
                "misses": misses,
                "disk": disk,
                **counts,
                "worst": worst,
                "growth": self.growth,
            }
        )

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
        disk_table = Table(
            "Disk margins, all channels at once",
            (
                "At",
                "Channels",
                "Disk\nmargin",
                "Gain margin\n(±dB)",
                "Phase margin\n(±deg)",
                "Worst at",
            ),
            rows,
            [
                "This is a bound, taken on a frequency grid: every channel may vary this much, "
                "independently."
            ],
        )
        tables = [disk_table, self._search_table()]
        if self.check.misses:
            tables += self.check.tables()
        elif self.cases:
            tables.append(Table("", notes=[self.check.verdict]))
        return tables

    def _search_table(self) -> Table:
        """The table of each margin's worst case, with the uncertain parameters' values."""
        title = "Worst cases in the uncertainty ranges, with the controller frozen"
        if not self.cases:
            return Table(title, notes=["The design states no ranges under [uncertainty]."])
        parameters, rows = uncertain_parameters(self.nominal.closed.design), []
        for margin_name, case in self.worst.items():
            point = describe_point(parameters, case.values, case.drivers)
            if margin_name == "unstable":
                rows.append(
                    [Flagged("UNSTABLE: growth rate (1/s)"), "-", "-", number(case.value), point]
                )
                continue
            label, unit = MARGIN_LABELS[margin_name]
            required = required_margins(case.design, case.loop).get(margin_name)
            missed = required and is_miss(margin_ratio(case.value, required))
            nominal = getattr(self.nominal[case.loop], margin_name)
            worst = Flagged(f"MISS {number(case.value)}") if missed else number(case.value)
            rows.append(
                [f"{label} ({unit})" if unit else label, case.loop, number(nominal), worst, point]
            )
        notes = [
            "Each case is described by the parameters that matter most, and others may differ too.",
            f"This is a search of {self.cases} cases, not a bound: a worse one may lie "
            "between them.",
            self.growth_summary,
        ]
        if self.unstable_cases:
            notes.insert(
                0, f"{self.unstable_cases} cases are UNSTABLE, so the true worst margins are zero."
            )
        columns = ["Margin", "Loop", "Nominal", "Worst", "In the case"]
        return Table(title, columns, rows, notes, labels=2)

    def plot(self) -> Figure:
        """Each loop's margins (nominal, worst found, required), and the bound on μ by frequency."""
        title = f"Margins over the uncertainty ranges: {self.nominal.closed.design.name}"
        title += "" if self.stable else " (UNSTABLE cases are not shown)"
        curves = {mode: curve for mode, curve in self.mu.items() if len(curve[0])}
        figure, axes = plotting.panels(
            1, 3, size=(10, 7.6 if curves else 4.8), title=title, sharey=True
        )
        if curves:
            grid = figure.add_gridspec(2, 3, height_ratios=(5, 3))
            for column, panel in enumerate(axes[0]):
                panel.set_subplotspec(grid[0, column])
        for panel, key in zip(axes[0], MARGIN_LABELS, strict=False):
            nominal = [getattr(loop, key) for loop in self.nominal.values()]
            panel.plot(nominal, LOOPS, "o", label="nominal", markersize=5)
            if key in self.least:
                panel.hlines(LOOPS, self.least[key], nominal, color="#aab2bd", zorder=1)
                panel.plot(self.least[key], LOOPS, "o", label="worst found", markersize=5)
            required = [
                required_margins(self.nominal.closed.design, loop).get(key, np.nan)
                for loop in LOOPS
            ]
            panel.plot(required, LOOPS, "|", color=plotting.FAULT, markersize=12, label="required")
            panel.set_xlabel("{} ({})".format(*MARGIN_LABELS[key]))
        axes[0, 0].invert_yaxis()
        plotting.legend(axes[0, -1], beside=True)
        if curves:
            self._plot_mu(figure.add_subplot(grid[1, :]), curves)
        return figure

    def _plot_mu(self, panel: Axes, curves: Mapping[str, tuple[Array, Array]]) -> None:
        for mode, (frequencies, bounds) in curves.items():
            panel.semilogx(frequencies, bounds, label=f"mode {mode}")
        panel.axhline(1, color=plotting.FAULT, linestyle="--", label="limit of the proof")
        panel.set(xlabel=plotting.FREQUENCY, ylabel="Upper bound on μ", ylim=(0, None))
        panel.set_title("Over the whole ranges, on a grid. The proof itself uses no grid.", size=9)
        plotting.legend(panel, beside=True)


def robustness(
    design: Design | ClosedLoop, samples: int = 32, progress: bool | None = None
) -> Robustness:
    """Multi-loop disk margins, the worst cases in the uncertainty ranges, and their growth.

    Args:
        design: a design, or its closed loop.
        samples: the number of seeded random points to try, besides those of the search.
        progress: whether to show a bar; by default in a terminal or a notebook.

    Returns:
        The disk margins; the worst cases, which come from a search; and bounds on the factor by
        which the ranges could grow.
    """
    model, samples = model_of(design), whole_number(samples, "samples")
    search, disk = WorstCaseSearch(model), multiloop_margins(model)
    closed = closed_loop_of(design, model)
    nominal = Margins(closed, search.nominal.margins)
    if not model.stable or not search.parameters:
        return Robustness(nominal, disk, check=check_of_search(search, closed))
    search.run_full(samples, progress, with_margins=True)

    def worst_case(value: float, loop: str, case: Case, drivers: tuple[str, ...]) -> WorstCase:
        case_design = dispersed(search.frozen.design, case.values, search.parameters)
        values = search.with_shorthands(case.values, drivers)
        return WorstCase(value, loop, values, case_design, drivers)

    worst, least = {}, {}
    if search.unstable_cases:
        case = search.unstable_cases[0]
        worst["unstable"] = worst_case(case.growth_rate, "", case, ())
    if stable_cases := [case for case in search.science_cases if case.stable]:
        for name in MARGIN_LABELS:
            # A row for each case, and a column for each loop.
            table = np.array([[getattr(c.margins[k], name) for k in LOOPS] for c in stable_cases])
            row, column = np.unravel_index(np.argmin(table), table.shape)
            case, loop, least[name] = stable_cases[row], LOOPS[column], table.min(axis=0)
            drivers = search.margin_drivers(name, loop, case)
            worst[name] = worst_case(float(table[row, column]), loop, case, drivers)
    check, growths = check_of_search(search, closed), _growths(search, worst)
    warn_if_unproven(check)
    return Robustness(
        nominal,
        disk,
        worst,
        least,
        search.n_cases,
        len(search.unstable_cases),
        check=check,
        growth=(min(g.lower for g in growths.values()), min(g.upper for g in growths.values())),
        mu={mode: (growth.frequencies, growth.mu) for mode, growth in growths.items()},
    )


def _growths(search: WorstCaseSearch, worst: Mapping[str, WorstCase]) -> dict[str, Growth]:
    """Each mode's bounds. The rays start with those through the worst cases found so far."""
    suspects = {SCIENCE: [worst[k].values for k in _RAY_MARGINS if k in worst]}
    if (unstable := search.first_unstable()) and unstable[1].values:
        suspects.setdefault(unstable[0], []).insert(0, unstable[1].values)
    modes, proofs = mode_names(search.design.modes), search.proofs
    tasks = [
        (
            mode,
            mode in proofs and proofs[mode].outcome == "proven",
            [np.array(search.point_of(values)) for values in suspects.get(mode, [])],
        )
        for mode in modes
    ]
    bound = functools.partial(_growth_of_mode, search.frozen, search.parameters)
    return dict(zip(modes, parallel_map(bound, tasks, only_if_slow=True), strict=True))


def _growth_of_mode(
    frozen: FrozenControl, parameters: Sequence[Parameter], task: tuple[str, bool, list[Array]]
) -> Growth:
    mode, is_proven, points = task
    own = in_mode(parameters, frozen.design, mode)
    return growth_bounds(frozen.model(mode), own, is_proven, points)
