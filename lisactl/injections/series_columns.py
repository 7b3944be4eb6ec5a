"""Which columns of a file hold the time and the value. What is in doubt is refused."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lisactl.errors import suggestion
from lisactl.injections.series_header import Heading
from lisactl.support.arrays import Array

_COUNTING = re.compile(
    r"[#ikn]|(.*[\s_]|time)?(index|idx|id|no\.?|nr\.?|num(ber)?|(sample|row|step|frame|point|count"
    r"|counter|tick|cycle)s?)([\s_]*#)?|unnamed: 0",
    re.IGNORECASE,
)


class Wanted(NamedTuple):
    """The arguments of `TimeSeries.from_file`."""

    port: str
    column: str | None = None
    time_column: str | None = None
    unit: str | None = None
    time_unit: str | None = None


class Columns(NamedTuple):
    headings: list[Heading]
    filled: list[int]  # the places of those that hold numbers or times
    written_as_times: list[int]  # as dates, or with a unit of time
    numbers: Callable[[int], Array]  # of a place, as they stand; NaN where a cell is none

    def label(self, place: int) -> str:
        return self.headings[place].text or f"#{place + 1}"

    def listed(self, places: list[int]) -> str:
        return ", ".join(map(self.label, places[:12]))


def chosen_columns(columns: Columns, wanted: Wanted) -> tuple[int, int]:
    """The places of the time and of the value. Raises ValueError with what the file has."""
    headings, filled = columns.headings, columns.filled
    value = _named(columns, wanted.column or wanted.port, must_exist=wanted.column is not None)
    named = [k for k in filled if headings[k].name]
    if len(named) >= 2:
        filled = named  # a nameless column beside them is a row index
    filled = [k for k in filled if k != value]
    time = _named(columns, wanted.time_column, must_exist=True) if wanted.time_column else None
    if time is None:
        time = _time(columns, filled, value, wanted)
    if value is None:
        others = [k for k in filled if k != time] or [k for k in range(len(headings)) if k != time]
        plain = [k for k in others if not _counts_rows(columns, k) and not headings[k].is_time]
        if not plain:
            raise ValueError(
                f"has no values beside its time and a count ({columns.listed(others)}). If those "
                "are meant, name them with `column`"
            )
        if len(plain) > 1:
            raise ValueError(
                f"has {len(others)} columns beside the time ({columns.listed(others)}): name one "
                "with `column`. If a comma is its decimal mark, separate columns by semicolons"
            )
        value = plain[0]
    if value == time:
        raise ValueError(f"cannot have {columns.label(time)} as both its time and its value")
    return time, value


def _named(columns: Columns, name: str, must_exist: bool) -> int | None:
    headings = columns.headings
    for spellings in (
        [heading.text for heading in headings],
        [heading.name for heading in headings],
        [f"#{place + 1}" for place in range(len(headings))],
    ):
        places = [place for place, spelling in enumerate(spellings) if spelling == name]
        if places and not _agree(columns, places):
            among = " or ".join(f"#{place + 1}" for place in places)
            raise ValueError(f"has {len(places)} columns {name!r}: give the place, {among}")
        if places:
            return places[0]
    if must_exist:
        names = [heading.name for heading in headings if heading.name]
        raise ValueError(f"has no column {name!r}. {suggestion(name, names)}".rstrip(". "))
    return None


def _time(columns: Columns, filled: list[int], value: int | None, wanted: Wanted) -> int:
    headings = columns.headings
    unsure = ValueError(
        f"does not say which of its columns ({columns.listed(columns.filled)}) is the time: name "
        "it with `time_column`, and its unit with `time_unit` unless that is seconds"
    )
    # A column that counts ticks or samples is a time only once their length is given.
    free = [k for k in filled if wanted.time_unit or not _is_counter(columns, k)]
    clocks = [k for k in free if headings[k].is_time]
    if not clocks:
        clocks = [k for k in free if headings[k].may_be_time or k in columns.written_as_times]
    if clocks and _agree(columns, clocks):
        return clocks[0]
    if len({headings[k].text for k in clocks}) == 1:  # as Simulink has one before each group
        if value is None or value < clocks[0]:
            raise ValueError(f"has several times ({columns.listed(filled)}): name a `column`")
        return max(k for k in clocks if k < value)
    unread = [h for k, h in enumerate(headings) if h.may_be_time and k not in columns.filled]
    if unread:
        raise ValueError(
            f"has no number or ISO date, such as 2036-03-01T12:00:00, under {unread[0].text}. If "
            "another column is the time, name it with `time_column`"
        )
    if clocks or not free or free[0] != filled[0]:
        raise unsure
    # No column is named as a time. The first is one, unless the value or a rival says otherwise.
    first, *later = free
    if value is not None:
        has_rival = any(np.all(np.diff(columns.numbers(k)) > 0) for k in later)
        if value < first or has_rival:
            raise unsure
    return first


def _is_counter(columns: Columns, place: int) -> bool:
    heading = columns.headings[place]
    if not heading.name and any(other.name for other in columns.headings):
        return bool(np.all(np.diff(columns.numbers(place)) == 1))
    return not heading.unit and bool(_COUNTING.fullmatch(heading.name))


def _counts_rows(columns: Columns, place: int) -> bool:
    """By its name and its numbers both, since a signal may be called "step"."""
    return _is_counter(columns, place) and bool(np.all(np.diff(columns.numbers(place)) == 1))


def _agree(columns: Columns, places: list[int]) -> bool:
    first, *others = places
    return all(
        columns.headings[k].unit == columns.headings[first].unit
        and np.array_equal(columns.numbers(k), columns.numbers(first))
        for k in others
    )
