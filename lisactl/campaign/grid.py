"""Sweeps: every combination of some design keys' values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lisactl.campaign import engine
from lisactl.campaign.grid_plot import plot_grid, shown_value
from lisactl.campaign.identity import identity
from lisactl.campaign.plan import Function, Plan
from lisactl.campaign.result import Campaign
from lisactl.campaign.values import value_lists
from lisactl.design import Design, require_design, signals_of
from lisactl.dfacs import freezing
from lisactl.errors import CampaignError, Names, names_among
from lisactl.support.files import PathLike
from lisactl.support.table import Flagged, Table, number

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure
    from pandas import Series

_SHOWN_ROWS = 40


class Sweep(Campaign):
    """One row for each combination; the last key varies fastest."""

    def tables(self) -> list[Table]:
        if not len(self):
            return [Table(f"Sweep of '{self.design.name}'", notes=self._notes())]
        keys = list(self._plan.vary)
        figures = self._figures().drop(columns=["least delay_margin", "least disk_margin"])
        rows = []
        for index in range(min(len(self), _SHOWN_ROWS)):
            row = self.table.iloc[index]
            rows.append(
                [
                    *(shown_value(row[key]) for key in keys),
                    _outcome(row),
                    *map(number, figures.iloc[index]),
                ]
            )
        notes = [f"{int(self['passed'].sum())} of {len(self)} points meet every requirement."]
        if len(self) > _SHOWN_ROWS:
            notes.append(f"The first {_SHOWN_ROWS} are shown.")
        columns = [*keys, "Result", *(key.replace(" ", "\n") for key in figures)]
        return [
            Table(f"Sweep of '{self.design.name}'", columns, rows, notes + self._notes(), labels=0)
        ]

    def plot(self, column: str = "worst_ratio") -> Figure:
        """A column against one varied key, or as a map over two, with the points that pass."""
        if len(self._plan.vary) > 2 or not self.complete:
            raise CampaignError(
                "Only a complete sweep of one or two keys has a plot. Use its .table."
            )
        title = f"Sweep: {self.design.name}"
        return plot_grid(self._plan.vary, self.table, self[column], column, title)


def _outcome(row: Series) -> str:
    if row["passed"]:
        return "ok"
    if row["error"]:
        return Flagged("error")
    return Flagged("MISS" if row["stable"] else "UNSTABLE")


def sweep(
    design: Design,
    vary: Mapping[str, Any],
    function: Function | None = None,
    *,
    rms: Names = (),
    freeze: bool = False,
    workers: int | None = None,
    scheduler: str | Client | None = None,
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
