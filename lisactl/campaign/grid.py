"""Sweeps: every combination of some design keys' values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.campaign import engine
from lisactl.campaign.identity import identity
from lisactl.campaign.plan import Function, Plan
from lisactl.campaign.result import Campaign
from lisactl.campaign.values import value_lists
from lisactl.design import Design, require_design, signals_of
from lisactl.dfacs import freezing
from lisactl.errors import CampaignError, Names, names_among
from lisactl.support import plotting
from lisactl.support.files import PathLike
from lisactl.support.table import Flagged, Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_ROWS = 40
_UNITS = {
    "bandwidth": "Hz",
    "rate": "Hz",
    "phase_margin": "deg",
    "delay": "s",
    "start": "s",
    "time_constant": "s",
    "mass": "kg",
    "opening": "rad",
}


class Sweep(Campaign):
    """One row for each combination; the last key varies fastest."""

    def tables(self) -> list[Table]:
        if not len(self):
            return [Table(f"Sweep of '{self.design.name}'", notes=self._notes())]
        keys, figures = (
            list(self._plan.vary),
            self._figures().drop(columns=["least delay_margin", "least disk_margin"]),
        )
        rows = []
        for index in range(min(len(self), _SHOWN_ROWS)):
            row = self.table.iloc[index]
            rows.append(
                [
                    *(_text(row[key]) for key in keys),
                    _outcome(row),
                    *map(number, figures.iloc[index]),
                ]
            )
        notes = [f"{int(self['passed'].sum())} of {len(self)} points meet every requirement."]
        notes += [f"The first {_SHOWN_ROWS} are shown."] * (len(self) > _SHOWN_ROWS)
        columns = [*keys, "Result", *(key.replace(" ", "\n") for key in figures)]
        return [
            Table(f"Sweep of '{self.design.name}'", columns, rows, notes + self._notes(), labels=0)
        ]

    def plot(self, column: str = "worst_ratio") -> Figure:
        """A column against one varied key, or as a map over two, with the points that pass."""
        keys = list(self._plan.vary)
        if len(keys) > 2 or not self.complete:
            raise CampaignError(
                "Only a complete sweep of one or two keys has a plot. Use its .table."
            )
        values = np.array(self[column], float)
        values[~np.isfinite(values)] = np.nan
        figure, axes = plotting.panels(size=(8.4, 5.4), title=f"Sweep: {self.design.name}")
        panel = axes[0, 0]
        places = [
            _axis(panel, name, key, self._plan.vary[key])
            for name, key in zip("xy", keys, strict=False)
        ]
        grid = [axis.ravel() for axis in np.meshgrid(*places, indexing="ij")]
        label = "Worst requirement ratio" if column == "worst_ratio" else column.replace("$", r"\$")
        if len(keys) == 1:
            order = np.argsort(grid[0])
            panel.plot(grid[0][order], values[order], color="#aab2bd")
            panel.set_ylabel(label)
            if column == "worst_ratio":
                panel.axhline(1, color=plotting.FAULT, linestyle="--", linewidth=1)
            top = panel.get_ylim()[1]  # points without a value stand on the upper edge
            panel.set_ylim(top=top)
            grid.append(np.where(np.isnan(values), top, values))
        else:
            _map(figure, panel, places, values, label, ratio=column == "worst_ratio")
        passed, broken = self["passed"].astype(bool), self["error"] != ""
        unstable = self.table["stable"].eq(False).to_numpy()
        for chosen, marker, colour, meaning in (
            (passed, "o", plotting.COLOURS[2], "meets every requirement"),
            (~passed & ~broken & ~unstable, ".", plotting.INK, "misses one"),
            (unstable, "x", plotting.FAULT, "unstable"),
            (broken & ~unstable, "+", plotting.COLOURS[-1], "cannot be built"),
        ):
            if chosen.any():
                size = min(6, 70 / max(map(len, places)) ** (len(keys) / 2))
                panel.plot(
                    grid[0][chosen],
                    grid[1][chosen],
                    marker,
                    color=colour,
                    markersize=max(size, 1.5),
                    label=meaning,
                    clip_on=False,
                )
        plotting.legend(panel, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1.0))
        return figure


def _outcome(row: Any) -> str:
    if row["passed"]:
        return "ok"
    if row["error"]:
        return Flagged("error")
    return Flagged("MISS" if row["stable"] else "UNSTABLE")


def _text(value: Any) -> str:
    return number(value, ".5g") if isinstance(value, float) else str(value)


def _axis(panel: Any, name: str, key: str, values: list[Any]) -> Any:
    """Set an axis up for a key, and return where its values stand on it."""
    unit = _UNITS.get(key.rpartition(".")[2])
    panel.set(**{f"{name}label": f"{key} ({unit})" if unit else key})
    if not all(isinstance(value, float | int) and not isinstance(value, bool) for value in values):
        labels = [_text(value)[-24:] for value in values]
        getattr(panel, f"set_{name}ticks")(range(len(values)), labels, parse_math=False)
        return np.arange(len(values))
    steps = np.diff(np.sort(values))
    if min(values) > 0 and max(values) > 5 * min(values) and steps[-1] > 1.5 * steps[0]:
        panel.set(**{f"{name}scale": "log"})
        if max(values) < 1e3 * min(values):
            plotting.plain_ticks(getattr(panel, f"{name}axis"))
    return np.array(values, float)


def _map(
    figure: Figure, panel: Any, places: list[Any], values: Any, label: str, ratio: bool
) -> None:
    from matplotlib.colors import LogNorm

    across, down = (np.argsort(axis) for axis in places)
    table = values.reshape(len(across), len(down))[np.ix_(across, down)].T
    edges = []
    for centres, scale in (
        (places[0][across], panel.get_xscale()),
        (places[1][down], panel.get_yscale()),
    ):
        x = np.log(centres) if scale == "log" else centres.astype(float)
        padded = (
            np.pad(x, 1, "reflect", reflect_type="odd")
            if len(x) > 1
            else x * [0.9, 1, 1.1] + [-1e-9, 0, 1e-9]
        )
        middles = (padded[1:] + padded[:-1]) / 2
        edges.append(np.exp(middles) if scale == "log" else middles)
    style = {"cmap": "coolwarm", "norm": LogNorm(1 / 3, 3)} if ratio else {"cmap": "Blues"}
    bar = figure.colorbar(
        panel.pcolormesh(*edges, table, **style), label=label, extend="both" if ratio else "neither"
    )
    panel.grid(False)
    if ratio:
        bar.set_ticks([0.5, 1, 2, 3], labels=["0.5", "1", "2", "3"])
        bar.minorticks_off()
        if min(table.shape) > 1 and np.any(table < 1) and np.any(table > 1):
            panel.contour(
                places[0][across], places[1][down], table, [1], colors=plotting.INK, linewidths=1.2
            )


def sweep(
    design: Design,
    vary: Mapping[str, Any],
    function: Function | None = None,
    *,
    rms: Names = (),
    freeze: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    file: PathLike | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Analyse every combination of the values that `vary` gives for some design keys.

    Args:
        function: called with each design; the number or dictionary it returns adds columns.
        rms: outputs whose RMS noise from 0.1 mHz to 1 Hz is wanted.
        freeze: keep the first design's controllers, so that the keys change the plant only.
        workers: local processes; by default one for each core.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`.
        file: a CSV file, or a folder for one. Rows are saved as they finish, and the same call
            resumes.
    """
    design = freezing.freeze(design) if freeze else require_design(design)
    lists = value_lists(design, vary, combined=True)
    outputs = names_among(rms, signals_of(design).targets, "closed-loop output") if len(rms) else []
    plan = Plan(design, vary=lists, rms=outputs, function=identity(function))
    return Sweep(plan, *engine.run(plan, function, workers, scheduler, file, progress))
