"""A time series from a CSV file, as people and spreadsheets save one."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lisactl import limits
from lisactl.design.units import to_unit
from lisactl.errors import FileError, suggestion
from lisactl.signals import UNITS
from lisactl.support.arrays import Array
from lisactl.support.files import read_text

_NUMBER = re.compile(r"[+-]?([\d.,]*\d[\d.,]*(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_HEADING = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\)|\sin\s(.*)|/(.*))")
_SHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/?[AV]|#{3,})")  # such as #DIV/0!
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+([.,]\d+)?")  # 1,000 or 1.000,5
_TIME_NAMES = ("t", "time", "times", "seconds", "zeit", "temps")
Row = tuple[int, list[str]]  # a line's number and its cells


def read_series(path: Path, port: str, column: str | None) -> tuple[Array, Array]:
    """Times in seconds, and values in the port's unit."""
    lines = read_text(path, limits.INJECTION_BYTES).replace("−", "-").split("\n")
    try:
        rows = list(_rows(lines, _delimiter(lines)))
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
    names, units = _headings([cells for _, cells in rows[:first]], width)
    chosen = _columns(path, names, typical, port, column)
    for line, cells in data:
        if len(cells) != width:
            raise FileError(
                f"{path}, line {line}: it has {len(cells)} cells where the first row has {width}. "
                "The file may be cut off, or use the comma for both decimals and columns."
            )
    _check_marks(path, [(line, cells[k]) for line, cells in data for k in chosen])
    time, values = (
        np.array([_number(path, line, cells[k]) for line, cells in data])
        * _scale(path, units[k], unit)
        for k, unit in zip(chosen, ("s", UNITS[port]), strict=True)
    )
    if np.any(np.diff(time) <= 0):
        line = data[int(np.argmax(np.diff(time) <= 0)) + 1][0]
        raise FileError(f"{path}, line {line}: the time does not increase.")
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


def _headings(rows: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """Each column's name and unit. The units may have a row of their own, below the names."""
    rows = [cells[1:] if cells[0] in ("#", "%") else cells for cells in rows]
    rows = [[cell.lstrip("#% ") for cell in cells] for cells in rows if len(cells) == width]
    if not rows:
        return [""] * width, [""] * width
    bare = [cell.strip("[]()") for cell in rows[-1]]
    if len(rows) > 1 and {"s", "ms", "min", "h"} & set(bare):
        return rows[-2], bare
    names, units = [], []
    for cell in rows[-1]:
        match = _HEADING.fullmatch(cell) or re.fullmatch(
            r"(.*)_([munµp]?(?:s|m|N|rad)|min|h|deg)", cell
        )
        names.append(match[1] if match else cell)
        units.append(next(filter(None, match.groups()[1:]), "").strip() if match else "")
    return names, units


def _columns(
    path: Path, names: list[str], typical: list[str], port: str, column: str | None
) -> tuple[int, int]:
    filled = [k for k, cell in enumerate(typical) if _NUMBER.fullmatch(cell)]
    if any(names):
        filled = [k for k in filled if names[k]] or filled  # a nameless column is a row index
    time = next((k for k, name in enumerate(names) if name.lower() in _TIME_NAMES), filled[0])
    others = [k for k in filled if k != time] or [k for k in range(len(names)) if k != time]
    if column is not None and column not in names:
        raise FileError(
            f"{path} has no column {column!r}. {suggestion(column, filter(None, names))}"
        )
    if (column or port) in names:
        return time, names.index(column or port)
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


def _scale(path: Path, written: str, unit: str) -> float:
    try:
        return to_unit(f"1 {written}", unit)
    except ValueError as problem:
        raise FileError(f"{path}: in the header, {problem}.") from None
