"""What a report is made of."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from lisactl.support.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Picture(NamedTuple):
    figure: Figure
    caption: str


Part = Table | Picture | str


class Section(NamedTuple):
    title: str
    parts: Iterator[Part]  # made one at a time, so that few figures are open at once


class Finding(NamedTuple):
    """One line of the summary."""

    topic: str
    good: bool | None  # None if it was not looked into
    text: str
    fatal: bool = False  # the design cannot fly
