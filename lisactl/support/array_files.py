"""Named arrays from the files of MATLAB, Octave and NumPy. Nothing in them is ever run."""

import contextlib
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lisactl.support.arrays import Array

_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED = 15  # the type of such an element in a .mat file


def holds_arrays(path: Path) -> bool:
    """Whether it is for `read_arrays`, by its name or its first bytes."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if file.read(10).startswith((_HDF5, b"\x93NUMPY", b"MATLAB 5.0", b"MATLAB 7.3")):
            return True
    return path.suffix.lower() in (".mat", ".npz")


def read_units(path: Path) -> dict[str, str]:
    """What an HDF5 file says of its arrays' units, by the names that `read_arrays` gives."""
    import h5py

    units = {}

    def note(name: str, item: Any) -> None:
        for key in (key for key in item.attrs if key.lower() in ("unit", "units")):
            (unit, *_) = np.ravel(item.attrs[key]).tolist() or [""]
            text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
            units[name.replace("/", ".")] = text

    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            file.visititems(note)
    return units


def read_arrays(path: Path, limit: int) -> dict[str, Array]:
    """A structure's fields are named "structure.field". Raises ValueError with the cause."""
    try:
        with path.open("rb") as file:
            head = file.read(520)
        size = path.stat().st_size
    except OSError as problem:
        raise ValueError(f"it cannot be read: {problem.strerror}") from None
    _require_size(size, limit)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"# Created by Octave"):
        raise ValueError("it is in Octave's text format: write it with save -v7")
    if head.startswith(b"PK"):
        kind, reader = ".npz", _from_npz
    elif head.startswith(b"\x93NUMPY"):
        kind, reader = ".npy", _from_npy
    elif _HDF5 in (head[:8], head[512:]):
        kind, reader = "HDF5", _from_hdf5
    elif head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        kind, reader = ".mat", _from_mat
    else:
        raise ValueError("it is neither a .mat nor an .npz file")
    try:
        return dict(reader(path, limit))
    except (_Refused, ImportError, MemoryError):
        raise
    except Exception as problem:  # these readers raise whatever a damaged byte leads them to
        raise ValueError(f"it is damaged, or is no {kind} file ({problem})") from None


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """To read, though it is being written, or is open in this process with other settings."""
    import h5py

    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file


def hdf5_fault(path: Path, error: OSError) -> str:
    """Why a file could not be read."""
    import h5py

    if isinstance(error, PermissionError):
        return f"Cannot read {path}: {error.strerror}."
    if not h5py.is_hdf5(path):
        return f"{path} is not an HDF5 file."
    return f"{path} is cut off or damaged ({error})."


class _Refused(ValueError):
    """The file is sound, and still cannot be used."""


def _require_size(size: int, limit: int) -> None:
    if size > limit:
        raise _Refused(f"it is too large: the limit for such a file is {limit // 2**20} MiB")


def _from_npz(path: Path, limit: int) -> Iterator[tuple[str, Array]]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        _require_size(sum(entry.file_size for entry in archive.zip.infolist()), limit)
        for name in archive.files:
            try:
                yield name, np.asarray(archive[name])
            except ValueError as problem:
                if "allow_pickle" not in str(problem):
                    raise
                raise _Refused(f"{name} is a Python object: save plain numbers only") from None


def _from_npy(path: Path, limit: int) -> Iterator[tuple[str, Array]]:
    """Its array has no name, but its fields may."""
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    for name in array.dtype.names or ("",):
        yield name, array[name] if name else array


def _unpacked_size(path: Path) -> int:
    """Of a .mat file's compressed variables, each of which begins with its own size."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            following = file.tell() + length
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(file.read(min(length, 2**12)), 8)
                total += struct.unpack(f"{order}II", start)[1]
            file.seek(following)
    return total


def _from_mat(path: Path, limit: int) -> Iterator[tuple[str, Array]]:
    from scipy.io import loadmat

    _require_size(_unpacked_size(path), limit)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("error")  # it only warns of a variable that it cannot read
        variables = loadmat(file)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _fields(name, value, limit)


def _fields(name: str, value: Any, limit: int) -> Iterator[tuple[str, Array]]:
    kind = type(value).__name__
    if kind in ("MatlabOpaque", "MatlabObject"):  # such as an ss, whose layout is not public
        yield "an object", np.zeros(0)
    elif hasattr(value, "toarray"):
        _require_size(8 * value.shape[0] * value.shape[1], limit)
        yield name, value.toarray()
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item(), limit)
    else:
        yield name, np.asarray(value)


def _from_hdf5(path: Path, limit: int) -> Iterator[tuple[str, Array]]:
    import h5py

    with open_hdf5(path) as file:
        names: list[str] = []
        file.visit(names.append)
        datasets = {n: file[n] for n in names if isinstance(file[n], h5py.Dataset) and n[0] != "#"}
        _require_size(sum(dataset.nbytes for dataset in datasets.values()), limit)
        for name, dataset in datasets.items():
            value = np.asarray(dataset[()])
            if value.dtype.names == ("real", "imag"):
                value = value["real"] + 1j * value["imag"]
            if "MATLAB_empty" in dataset.attrs:  # it then holds the shape
                value = np.zeros(0)
            # MATLAB stores columns where HDF5 has rows.
            yield name.replace("/", "."), value.T if "MATLAB_class" in dataset.attrs else value
