"""A run's events, listed and marked on its plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lisactl.runs.storage import Event
from lisactl.support import plotting
from lisactl.support.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LISTED, _MARKED = 30, 300
_COLOURS = {
    "mode": plotting.COLOURS[2],
    "change": plotting.COLOURS[4],
    "range": plotting.COLOURS[1],
    "contact": plotting.FAULT,
}


def _most_telling(events: Sequence[Event], count: int) -> list[Event]:
    """Readings out of range may be many, and are the first to be left out."""
    kept = set(sorted(events, key=lambda event: event.kind == "range")[:count])
    return [event for event in events if event in kept]


def events_table(events: Sequence[Event]) -> Table:
    rows = [[e.kind, e.name, f"{e.time:.10g}"] for e in _most_telling(events, _LISTED)]
    notes = [f"{len(events) - len(rows)} more are in `events`."] if len(rows) < len(events) else []
    return Table("Events", ("Kind", "What", "Time (s)"), rows, notes, labels=2)


def mark_events(panels: Sequence[Axes], events: Sequence[Event]) -> None:
    """A line on each panel, and a legend on the first."""
    for panel in panels:
        labelled: set[str] = set()
        for event in _most_telling(events, _MARKED):
            label = f"to {event.name}" if event.kind == "mode" else event.kind
            modes = [each for each in labelled if each.startswith("to ") and each != label]
            style = ("--", "-.", "-")[len(modes) % 3] if event.kind == "mode" else ":"
            shown = "_" if label in labelled else label
            panel.axvline(event.time, c=_COLOURS[event.kind], ls=style, lw=1, label=shown, zorder=1)
            labelled.add(label)
    if events:
        plotting.legend(panels[0], loc="upper right")
