"""What a report is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from lisactl.support.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Picture(NamedTuple):
    figure: Figure
    caption: str


class Finding(NamedTuple):
    """One line of the summary at the head of the page."""

    topic: str
    good: bool | None  # None if it was not looked into
    text: str
    fatal: bool = False  # the design cannot fly


Part = Table | Picture | Finding | str


class Section(NamedTuple):
    """Sections share nothing, so each can be written in a process of its own."""

    title: str
    parts: Callable[[], Iterator[Part]]  # made one at a time, so that few figures are open at once
    is_slow: bool = False  # it is begun early, so that no core is left to finish alone
