"""The rows of a text file with a series, as people, spreadsheets and instruments save one."""

import csv
import math
import re
import warnings
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from lisactl import limits
from lisactl.errors import FileError, LisactlWarning
from lisactl.injections.series_columns import Columns
from lisactl.injections.series_header import TIME_UNIT, heading_of, read_header
from lisactl.support.arrays import Array
from lisactl.support.files import read_text
from lisactl.support.units import to_unit

_NUMBER = re.compile(r"[+-]?([\d.,]*\d[\d.,]*(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/?[AV]|#{3,})")  # such as #DIV/0!
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+([.,]\d+)?")  # 1,000 or 1.000,5
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d([.,]\d+)?)?(Z|[+-]\d\d:?\d\d)?)?")
_DURATION = re.compile(rf"([+-]?\d[\d.,]*(?:[eE][+-]?\d+)?) ?({TIME_UNIT})")
Row = tuple[int, list[str]]  # a line's number and its cells


class TextTable:
    def __init__(self, path: Path) -> None:
        self._path = path
        lines = read_text(path, limits.INJECTION_BYTES).replace("−", "-").split("\n")
        try:
            delimiter = _delimiter(lines)
            rows = list(_rows(lines, delimiter))
        except csv.Error as error:
            raise FileError(f"{path} is not a CSV file: {error}.") from None
        top = _end_of_settings(rows)
        first = next((k for k in range(top, len(rows)) if _is_data(rows[k][1])), len(rows))
        if len(rows) - first < 2:
            raise FileError(f"{path} needs two or more rows, each with a time and a value.")
        typical = rows[first][1]
        # A row with some number in it is no header, but data with a fault, and must not be dropped.
        while (
            first > top
            and any(map(_is_entry, rows[first - 1][1]))
            and not _is_comment(rows[first - 1][1])
        ):
            first -= 1
        self._rows = [row for row in rows[first:] if not _is_comment(row[1])]
        header = read_header([cells for _, cells in rows[:first]], len(typical), delimiter == " ")
        # One faulty cell must not hide its column.
        opening = [enumerate(cells[: len(typical)]) for _, cells in self._rows[:5]]
        filled = sorted({k for row in opening for k, cell in row if _is_entry(cell)})
        times = [
            k for k in filled if _DATE.fullmatch(typical[k]) or _DURATION.fullmatch(typical[k])
        ]
        self.columns = Columns(header.columns, filled, times, self._numbers)
        self.stray_units = header.stray_units

    def _numbers(self, place: int) -> Array:
        cells = [cells[place] if place < len(cells) else "" for _, cells in self._rows]
        return np.array([_value(cell, cells[0]) for cell in cells])

    def pair(self, time: int, value: int) -> tuple[Array, Array]:
        """Checked, and in the file's units. Dates and times with a unit come in seconds."""
        path, headings, rows = self._path, self.columns.headings, self._rows
        if sum(heading.is_time for heading in headings) > 1:  # each clock may end at its own row
            rows = [(line, cells + [""] * (len(headings) - len(cells))) for line, cells in rows]
            rows = [(line, cells) for line, cells in rows if cells[time] or cells[value]]
        for line, cells in rows:
            if len(cells) != len(headings):
                raise FileError(
                    f"{path}, line {line}: it has {len(cells)} cells where the first row has "
                    f"{len(headings)}. The file may be cut off, or use the comma for both decimals "
                    "and columns."
                )
        _check_marks(path, [(line, cells[k]) for line, cells in rows for k in (time, value)])
        first = rows[0][1]
        times = np.array([_number(path, line, cells[time], first[time]) for line, cells in rows])
        values = np.array([_number(path, line, cells[value], "") for line, cells in rows])
        if np.any(np.diff(times) <= 0):
            line = rows[int(np.argmax(np.diff(times) <= 0)) + 1][0]
            raise FileError(f"{path}, line {line}: the time does not increase.")
        if [first[time], first[value]] == ["0", "1"] and np.abs(values[1:]).max(initial=0) < 0.01:
            warnings.warn(
                f"{path}, line {rows[0][0]}: 0 and 1 were read as a sample, far above the others. "
                "If they number the columns, give the columns names.",
                LisactlWarning,
                stacklevel=4,
            )
        return times, values


def _end_of_settings(rows: list[Row]) -> int:
    """An instrument lists its settings, each by name, down to a row that heads a time column."""
    end = 0
    for index, (_, cells) in enumerate(rows[:200]):
        if not cells[0] or _is_entry(cells[0]):
            break
        if not any(map(_is_entry, cells)) and any(heading_of(c[:200]).is_time for c in cells):
            if any(other == cells for _, other in rows[:index]):
                break  # two tables, of which the first must not be dropped
            end = index + 1
    return end


def _delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into numbers. A comma may be a decimal mark instead."""
    sample = lines[:2000]
    return max(
        "\t; ,|",
        key=lambda mark: (
            sum(_is_data(cells) for _, cells in _rows(sample, mark)) * (0.9 if mark == " " else 1)
        ),
    )


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    for line, text in enumerate(lines, 1):
        if delimiter == " ":  # a unit in brackets stays with its name
            cells = re.findall(r"\S+?(?:\s*[\[(][^\])]*[\])])?(?=\s|$)", text[:10_000])
        else:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "%")) and not _SHEET_ERROR.fullmatch(cells[0])


def _is_entry(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (_NUMBER, _DATE, _DURATION))


def _is_data(cells: list[str]) -> bool:
    entries = [cell for cell in cells if _is_entry(cell) and not cell.endswith(",")]
    return len(entries) >= 2 and any(map(_NUMBER.fullmatch, entries)) and not _is_comment(cells)


def _check_marks(path: Path, cells: list[tuple[int, str]]) -> None:
    """Where both marks occur, one of them may separate thousands."""
    if all(any(mark in cell for _, cell in cells) for mark in ".,"):
        for line, cell in cells:
            if _GROUPED.fullmatch(cell):
                raise FileError(
                    f"{path} mixes decimal points and commas, so {cell!r} in line {line} is in "
                    "doubt. Leave out thousands separators."
                )


def _value(cell: str, first: str) -> float:
    """NaN unless it is written as its column's `first` cell is. Dates count from that one."""
    try:
        if _DATE.fullmatch(first):
            return (datetime.fromisoformat(cell) - datetime.fromisoformat(first)).total_seconds()
        if _DURATION.fullmatch(first):
            return to_unit(cell.replace(",", "."), "s") if _DURATION.fullmatch(cell) else math.nan
        return float(cell.replace(",", "."))
    except (ValueError, TypeError):  # the latter for dates with and without a zone
        return math.nan


def _number(path: Path, line: int, cell: str, first: str) -> float:
    if math.isfinite(value := _value(cell, first)):
        return value
    if _DATE.fullmatch(first) or _DURATION.fullmatch(first):
        raise FileError(f"{path}, line {line}: {cell[:40]!r} is not a time such as {first!r}.")
    if re.fullmatch(r"[+-]?(nan|inf(inity)?)", cell.lower()) or math.isinf(value):
        raise FileError(f"{path}, line {line}: {cell!r} is NaN or infinite.")
    raise FileError(f"{path}, line {line}: {cell[:40]!r} is not a number.")
