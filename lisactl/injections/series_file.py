"""A time series from a CSV file, as people and spreadsheets save one."""

import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lisactl import limits
from lisactl.errors import FileError, LisactlWarning, suggestion
from lisactl.injections.series_header import Header, Heading, read_header
from lisactl.signals import UNITS
from lisactl.support.arrays import Array
from lisactl.support.files import read_text
from lisactl.support.units import to_unit

_NUMBER = re.compile(r"[+-]?([\d.,]*\d[\d.,]*(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/?[AV]|#{3,})")  # such as #DIV/0!
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+([.,]\d+)?")  # 1,000 or 1.000,5
Row = tuple[int, list[str]]  # a line's number and its cells


def read_series(path: Path, port: str, column: str | None) -> tuple[Array, Array]:
    """Times in seconds, and values in the port's unit."""
    lines = read_text(path, limits.INJECTION_BYTES).replace("−", "-").split("\n")
    try:
        rows = list(_rows(lines, delimiter := _delimiter(lines)))
    except csv.Error as error:
        raise FileError(f"{path} is not a CSV file: {error}.") from None
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    if len(rows) - first < 2:
        raise FileError(f"{path} needs two or more rows, each with a time and a value.")
    typical = rows[first][1]
    # A row with some number in it is no header, but data with a fault, and must not be dropped.
    while (
        first
        and any(map(_NUMBER.fullmatch, rows[first - 1][1]))
        and not _is_comment(rows[first - 1][1])
    ):
        first -= 1
    data, width = [row for row in rows[first:] if not _is_comment(row[1])], len(typical)
    header = read_header([cells for _, cells in rows[:first]], width, delimiter == " ")
    chosen = _columns(path, header.columns, typical, port, column)
    for line, cells in data:
        if len(cells) != width:
            raise FileError(
                f"{path}, line {line}: it has {len(cells)} cells where the first row has {width}. "
                "The file may be cut off, or use the comma for both decimals and columns."
            )
    _check_marks(path, [(line, cells[k]) for line, cells in data for k in chosen])
    time, values = (
        np.array([_number(path, line, cells[k]) for line, cells in data])
        * _scale(path, header, k, unit)
        for k, unit in zip(chosen, ("s", UNITS[port]), strict=True)
    )
    if np.any(np.diff(time) <= 0):
        line = data[int(np.argmax(np.diff(time) <= 0)) + 1][0]
        raise FileError(f"{path}, line {line}: the time does not increase.")
    if [data[0][1][k] for k in chosen] == ["0", "1"] and np.abs(values[1:]).max() < 0.01:
        warnings.warn(
            f"{path}, line {data[0][0]}: 0 and 1 were read as a sample, far above the others. If "
            "they number the columns, give the columns names.",
            LisactlWarning,
            stacklevel=3,
        )
    return time, values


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


def _is_data(cells: list[str]) -> bool:
    numbers = (cell for cell in cells if _NUMBER.fullmatch(cell) and not cell.endswith(","))
    return len(list(numbers)) >= 2 and not _is_comment(cells)


def _columns(
    path: Path, headings: list[Heading], typical: list[str], port: str, column: str | None
) -> tuple[int, int]:
    names = [heading.name for heading in headings]
    filled = [k for k, cell in enumerate(typical) if _NUMBER.fullmatch(cell)]
    if len(named := [k for k in filled if names[k]]) >= 2:
        filled = named  # a nameless column beside them is a row index
    time = next((k for k, heading in enumerate(headings) if heading.is_time), filled[0])
    others = [k for k in filled if k != time] or [k for k in range(len(names)) if k != time]
    for spellings in ([heading.text for heading in headings], names):
        if (column or port) in spellings:
            return time, spellings.index(column or port)
    if column is not None:
        raise FileError(
            f"{path} has no column {column!r}. {suggestion(column, filter(None, names))}"
        )
    if len(others) > 1:
        raise FileError(
            f"{path} has {len(others)} columns beside the time "
            f"({', '.join(names[k] or '?' for k in others[:8])}): "
            "name one with `column`. If a comma is its decimal mark, separate columns "
            "by semicolons."
        )
    return time, others[0]


def _check_marks(path: Path, cells: list[tuple[int, str]]) -> None:
    """Where both marks occur, one of them may separate thousands."""
    if all(any(mark in cell for _, cell in cells) for mark in ".,"):
        for line, cell in cells:
            if _GROUPED.fullmatch(cell):
                raise FileError(
                    f"{path} mixes decimal points and commas, so {cell!r} in line {line} is in "
                    "doubt. Leave out thousands separators."
                )


def _number(path: Path, line: int, cell: str) -> float:
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        raise FileError(f"{path}, line {line}: {cell[:40]!r} is not a number.") from None
    if not np.isfinite(value):
        raise FileError(f"{path}, line {line}: {cell!r} is NaN or infinite.")
    return value


def _scale(path: Path, header: Header, column: int, unit: str) -> float:
    written = header.columns[column].unit
    if unit == "s":
        written = written.lower()  # no time is in siemens or megaseconds
    for stray in () if written else header.stray_units:
        if _factor(stray, unit) not in (None, 1.0):
            raise FileError(
                f"{path}: the header names the unit '{stray}', but not clearly for a column. "
                f"Head each column with its unit, as in `time [s]; value [{unit}]`."
            )
    try:
        return to_unit(f"1 {written}", unit)
    except ValueError as problem:
        raise FileError(f"{path}: in the header, {problem}.") from None


def _factor(written: str, unit: str) -> float | None:
    try:
        return to_unit(f"1 {written}", unit)
    except ValueError:
        return None
