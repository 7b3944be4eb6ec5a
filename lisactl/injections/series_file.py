"""A time series from a file, in seconds and in its port's unit."""

from pathlib import Path

import numpy as np

from lisactl.errors import FileError
from lisactl.injections.series_arrays import ArrayTable
from lisactl.injections.series_columns import Wanted, chosen_columns
from lisactl.injections.series_text import TextTable
from lisactl.signals import UNITS
from lisactl.support.array_files import holds_arrays
from lisactl.support.arrays import Array
from lisactl.support.units import to_unit


def read_series(path: Path, wanted: Wanted) -> tuple[Array, Array]:
    table = ArrayTable(path) if holds_arrays(path) else TextTable(path)
    try:
        time, value = chosen_columns(table.columns, wanted)
    except ValueError as problem:
        raise FileError(f"{path} {problem}.") from None
    times, values = table.pair(time, value)
    headings, strays = table.columns.headings, table.stray_units
    if time not in table.columns.written_as_times:
        written = (wanted.time_unit or headings[time].unit).lower()  # no time is in siemens
        times = times * _scale(path, written, "s", strays)
    values = values * _scale(path, wanted.unit or headings[value].unit, UNITS[wanted.port], strays)
    if headings[value].is_held:  # each value stands again just before the next
        times = np.sort([*times, *np.nextafter(times[1:], -np.inf)])
        values = np.repeat(values, 2)[:-1]
    return times, values


def _scale(path: Path, written: str, unit: str, strays: list[str]) -> float:
    argument = "time_unit" if unit == "s" else "unit"
    for stray in strays:
        if not written and _factor(stray, unit) not in (None, 1.0):
            raise FileError(
                f"{path}: the header names the unit '{stray}', but not clearly for a column. Head "
                f"each column with its unit, as in `time [s]`, or give `{argument}`."
            )
    try:
        return to_unit(f"1 {written}", unit)
    except ValueError as problem:
        raise FileError(f"{path}: {problem}. Give the right one with `{argument}`.") from None


def _factor(written: str, unit: str) -> float | None:
    try:
        return to_unit(f"1 {written}", unit)
    except ValueError:
        return None
