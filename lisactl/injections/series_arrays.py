"""The columns of a .mat, .npy, .npz or HDF5 file with a series."""

from pathlib import Path

import numpy as np

from lisactl import limits
from lisactl.errors import FileError
from lisactl.injections.series_columns import Columns
from lisactl.injections.series_header import Heading, heading_of
from lisactl.support.array_files import read_arrays, read_units
from lisactl.support.arrays import Array

_MOST_COLUMNS = 1000


class ArrayTable:
    def __init__(self, path: Path) -> None:
        try:
            arrays, units = read_arrays(path, limits.INJECTION_BYTES), read_units(path)
        except ValueError as problem:
            raise FileError(f"{path}: {problem}.") from None
        headings: list[Heading] = []
        self._path, self._vectors = path, []
        for name, array in arrays.items():
            array = np.squeeze(array)
            if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or array.size < 2:
                continue
            if array.ndim == 1:
                own = heading_of(name.rpartition(".")[2])  # less the structure that it is in
                headings.append(own._replace(text=name, unit=units.get(name, own.unit)))
                self._vectors.append(array)
            elif len(set(array.shape)) == 1 or min(array.shape) > _MOST_COLUMNS:
                raise FileError(
                    f"{path}: a matrix of {array.shape[0]} by {array.shape[1]} leaves in doubt "
                    "which way the time runs. Save the time and the value as two vectors."
                )
            else:
                self._vectors += list(array.T if array.shape[0] > array.shape[1] else array)
                headings += [Heading("", units.get(name, ""), "")] * min(array.shape)
        if len(headings) < 2:
            found = ", ".join(filter(None, list(arrays)[:12])) or "one array"
            raise FileError(f"{path} needs real numbers for a time and a value, and has {found}.")
        self.columns = Columns(headings, list(range(len(headings))), [], self._numbers)
        self.stray_units: list[str] = []

    def _numbers(self, place: int) -> Array:
        return np.asarray(self._vectors[place], float)

    def pair(self, time: int, value: int) -> tuple[Array, Array]:
        times, values = self._numbers(time), self._numbers(value)
        names = f"{self._path}: {self.columns.label(time)} and {self.columns.label(value)}"
        if len(times) != len(values):
            raise FileError(f"{names} have {len(times)} and {len(values)} entries.")
        if not np.isfinite([times, values]).all():
            raise FileError(f"{names} hold NaN or an infinite value.")
        if np.any(np.diff(times) <= 0):
            raise FileError(
                f"{names} were taken as time and value, and the time does not increase."
            )
        return times, values
