"""Finding the orbit that a source names."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path

from lisactl.design.hardware import BUILT_IN_ORBITS
from lisactl.errors import OrbitError, suggestion
from lisactl.orbit.base import KeplerianOrbit, Orbit, StaticOrbit
from lisactl.orbit.ephemeris import files_in, read_oem
from lisactl.orbit.tabulated import read_hdf5
from lisactl.support.files import HDF5, PathLike, as_path

Source = PathLike | Sequence[PathLike]

_BUILT_IN = dict(zip(BUILT_IN_ORBITS, (StaticOrbit(), KeplerianOrbit()), strict=True))
_read: dict[object, Orbit] = {}  # by the files' paths, sizes and times of change
_supplied: ContextVar[Mapping[object, Orbit | str]] = ContextVar("supplied_orbits")


def load_orbit(source: Source = "static") -> Orbit:
    """Read an orbit, or take a built-in one.

    Args:
        source: "static" or "keplerian"; three OEM files, or a folder of three; or an HDF5 file of
            LISA Orbits.

    Returns:
        The orbit. A file that cannot be trusted raises `OrbitError`.

    Example:
        >>> orbit = lisactl.load_orbit("keplerian")
        >>> print(f"{orbit.light_time(1, 2, '100 days'):.1f} s")
        8.3 s
    """
    if isinstance(source, str) and source in _BUILT_IN:
        return _BUILT_IN[source]
    if isinstance(source, str | tuple) and source in _supplied.get({}):
        if isinstance(orbit := _supplied.get()[source], str):
            raise OrbitError(orbit)
        return orbit
    try:
        paths = _paths(source)
        stamp = tuple(
            (path.resolve(), path.stat().st_size, path.stat().st_mtime_ns) for path in paths
        )
    except FileNotFoundError as error:
        hint = suggestion(Path(error.filename).name, BUILT_IN_ORBITS)
        raise OrbitError(
            f"No orbit at {error.filename}, and none built in by that name. {hint}"
        ) from None
    except OSError as error:
        raise OrbitError(f"Cannot read the orbit {error.filename}: {error.strerror}.") from None
    if stamp not in _read:
        if len(_read) >= 8:
            _read.clear()
        name = paths[0].absolute().parent.name
        _read[stamp] = read_hdf5(paths[0]) if len(paths) == 1 else read_oem(paths, name)
    return _read[stamp]


@contextlib.contextmanager
def supplied_orbits(orbits: Mapping[object, Orbit | str]) -> Iterator[None]:
    """Answer these sources with orbits read on another machine, or with why they could not be."""
    token = _supplied.set(orbits)
    try:
        yield
    finally:
        _supplied.reset(token)


def _paths(source: Source) -> list[Path]:
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        if path.is_dir():
            return files_in(path)
        with path.open("rb") as file:
            if file.read(4) == b"\x89HDF" or path.suffix.lower() in HDF5:
                return [path]
        raise OrbitError(
            f"{path} is not an HDF5 file. For OEM, give all three files or the folder "
            "that holds them."
        )
    if not isinstance(source, Sequence) or len(source) != 3:
        raise OrbitError(f"An orbit is a name, a path, or three OEM files, not {source!r}.")
    return [as_path(path) for path in source]
