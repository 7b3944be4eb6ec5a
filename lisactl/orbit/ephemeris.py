"""An orbit from three OEM files."""

import hashlib
import re
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lisactl.errors import OrbitError
from lisactl.orbit import reference
from lisactl.orbit.oem_file import ORIGIN, RawSegment, seconds_of, segments_in
from lisactl.orbit.tabulated import Segment, TabulatedOrbit

_SHARED = {"REF_FRAME": "frames", "TIME_SYSTEM": "time scales", "CENTER_NAME": "centres"}
_NAMES = (r"[^.].*\.(oem\d?|xml)(\.(txt|xml))?(\.gz)?", r"(?!readme|licen[sc]e)[^.].*\.txt(\.gz)?")


def files_in(folder: Path) -> list[Path]:
    """Text files count only where there are no others."""
    own, texts = (
        sorted(path for path in folder.iterdir() if re.fullmatch(name, path.name, re.IGNORECASE))
        for name in _NAMES
    )
    files = own or texts
    if len(files) != 3:
        found = f": {', '.join(path.name for path in files[:8])}" if files else ""
        raise OrbitError(
            f"The folder {folder} must hold three OEM files (*.oem, *.oem1, *.xml or *.txt), one a "
            f"spacecraft, but holds {len(files)}{found}."
        )
    return files


def _by_spacecraft(paths: Sequence[Path]) -> Sequence[Path]:
    """Names with 1, 2 and 3 in the same place are those spacecraft; others keep their order."""
    digits = [re.findall(r"\d", path.name) for path in paths]
    places = (*zip(*digits, strict=False), *zip(*map(reversed, digits), strict=False))
    orders = {place for place in places if sorted(place) == ["1", "2", "3"]}
    if len(orders) > 1:
        raise OrbitError(
            f"The names {', '.join(path.name for path in paths)} number the spacecraft in more "
            "than one way. Rename them, as in lisa1.oem."
        )
    return [path for _, path in sorted(zip(orders.pop(), paths, strict=True))] if orders else paths


def read_oem(paths: Sequence[Path], name: str) -> TabulatedOrbit:
    tracks, digest = [], hashlib.sha256()
    said: dict[str, dict[str, str]] = {key: {} for key in _SHARED}  # each value, with its file
    for path in _by_spacecraft(paths):
        raws = segments_in(path)
        for key, found in said.items():
            found |= {reference.usual_name(raw.header.get(key, "none")): path.name for raw in raws}
        if len({raw.header.get("OBJECT_NAME") for raw in raws if _overlaps(raw, raws)}) > 1:
            raise OrbitError(f"{path} holds several objects: give one file for each spacecraft.")
        segments = sorted((_segment(path, raw) for raw in raws), key=lambda each: each.start)
        segments = [each for each in segments if len(each.times) > 1]  # one state spans no time
        if not segments:
            raise OrbitError(f"{path} is cut off: no segment has two states.")
        for segment in segments:
            digest.update(np.column_stack([segment.times, segment.states]).tobytes())
        tracks.append([segment.thinned() for segment in segments])
    for key, found in said.items():
        if len(found) > 1:
            listed = ", ".join(f"{value} in {file}" for value, file in found.items())
            raise OrbitError(f"The orbit files have different {_SHARED[key]} ({key}): {listed}.")
    frame, scale, centre = (next(iter(found)) for found in said.values())
    reference.refuse_rotating(frame)
    orbit = TabulatedOrbit(name, tracks, digest.hexdigest())
    reference.judge(orbit, frame, centre)
    if scale == "UTC":
        reference.warn_of_leaps(name, tracks[0][0].start, tracks[0][-1].stop)
    return orbit


def _overlaps(raw: RawSegment, others: list[RawSegment]) -> bool:
    """Whether another segment starts at the same time."""
    return any(other is not raw and other.table[0] == raw.table[0] for other in others)


def _segment(path: Path, raw: RawSegment) -> Segment:
    header, table = raw.header, np.frombuffer(raw.table).reshape(-1, 7)
    is_utc = header.get("TIME_SYSTEM", "").upper() == "UTC"

    def stated(key: str, otherwise: float) -> float:
        if not header.get(key):
            return otherwise
        try:
            time = seconds_of(header[key])
        except ValueError as problem:
            raise OrbitError(f"{path}: in {key}, {problem}.") from None
        return time + float(reference.uniform(np.array(time))) if is_utc else time

    def first_of(marked: ArrayLike) -> str:
        time = table[int(np.argmax(marked)), 0]
        return (ORIGIN + timedelta(seconds=time)).isoformat()

    times, states = table[:, 0].copy(), 1e3 * table[:, 1:]
    if is_utc:
        times[raw.leaping] -= 1  # 23:59:60 is still of the day before
        times += reference.uniform(times)
        times[raw.leaping] += 1
    if (faulty := ~np.isfinite(states).all(axis=1)).any():
        raise OrbitError(f"{path}: the state at {first_of(faulty)} holds NaN or an infinite value.")
    steps = np.diff(times, prepend=-np.inf)
    repeated = (steps == 0) & (states == np.roll(states, 1, axis=0)).all(axis=1)
    if (early := (steps <= 0) & ~repeated).any():
        raise OrbitError(
            f"{path}: the epoch {first_of(early)} does not come after the one before it."
        )
    if times[-1] < stated("STOP_TIME", times[-1]) - 1:
        raise OrbitError(
            f"{path} is cut off: its states end at {first_of(times == times[-1])}, before its "
            f"STOP_TIME of {header['STOP_TIME']}."
        )
    start = max(times[0], stated("USEABLE_START_TIME", times[0]))
    stop = min(times[-1], stated("USEABLE_STOP_TIME", times[-1]))
    return Segment(times[~repeated], states[~repeated], start, stop)
