"""CCSDS orbit ephemeris messages (OEM), as text or XML, through the `oem` package."""

import io
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from lisactl import limits
from lisactl.errors import OrbitError
from lisactl.orbit.tabulated import Segment, TabulatedOrbit
from lisactl.support.files import read_text
from lisactl.support.libraries import quiet_import

_SHARED = {"REF_FRAME": "frames", "TIME_SYSTEM": "time scales", "CENTER_NAME": "centres"}
_ROTATING = ("ITRF", "GRC", "TDR", "EFG", "RSW", "RTN", "TNW", "IAU_")
_ORIGIN = datetime(2035, 1, 1)  # near the mission, so that seconds keep their microseconds


def files_in(folder: Path) -> list[Path]:
    files = sorted(
        path
        for path in folder.iterdir()
        if re.fullmatch(r"[^.].*\.(oem\d?|xml)(\.(txt|xml))?", path.name, re.IGNORECASE)
    )
    if len(files) != 3:
        found = f": {', '.join(path.name for path in files[:8])}" if files else ""
        raise OrbitError(
            f"The folder {folder} must hold three OEM files (*.oem, *.oem1 or *.xml), one a "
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
    messages = [(path, _parse(path)) for path in _by_spacecraft(paths)]
    tracks = [
        sorted((_segment(path, raw) for raw in segments), key=lambda segment: segment.start)
        for path, segments in messages
    ]
    for key, plural in _SHARED.items():
        found = {
            segment["header"].get(key, "none").upper(): path.name
            for path, segments in messages
            for segment in segments
        }
        if len(found) > 1:
            listed = ", ".join(f"{value} in {file}" for value, file in found.items())
            raise OrbitError(f"The orbit files have different {plural} ({key}): {listed}.")
        if key == "REF_FRAME" and (frame := next(iter(found))).startswith(_ROTATING):
            raise OrbitError(f"The orbit's frame {frame} rotates; an inertial one is needed.")
    return TabulatedOrbit(name, tracks)


def _parse(path: Path) -> list[dict[str, Any]]:
    parsers = quiet_import("oem.parsers")
    text = read_text(path, limits.ORBIT_BYTES, OrbitError).strip()
    if "CCSDS_OEM_VERS" not in text:
        raise OrbitError(f"{path} is not an OEM file: it has no CCSDS_OEM_VERS.")
    try:
        if text.startswith("<"):
            # The text is decoded already, whatever encoding its declaration names.
            _, segments = parsers.parse_xml_oem(io.StringIO(re.sub(r"^<\?xml.*?\?>", "", text)))
        else:
            _, segments = parsers.parse_kvn_oem(io.StringIO(_tidied(text)))
    except Exception as error:  # the parser raises many unrelated types
        raise OrbitError(f"{path} is cut off or malformed: {str(error)[:200]}") from None
    if not segments:
        raise OrbitError(f"{path} is cut off: it holds no states.")
    for segment in segments:
        segment["header"] = {key: str(value).strip() for key, value in segment["header"].items()}
    return list(segments)


def _tidied(text: str) -> str:
    """The standard leaves white space free and comments anywhere; the parser does not."""
    lines = (" ".join(line.replace("=", " = ", 1).split()) for line in text.split("\n"))
    return "".join(f"{line}\n" for line in lines if line and not line.startswith("COMMENT"))


def _segment(path: Path, raw: dict[str, Any]) -> Segment:
    header, rows = raw["header"], raw["data"]
    parse_epoch = quiet_import("oem.tools").parse_datetime

    def seconds(epoch: str) -> float:
        try:
            return float((parse_epoch(epoch.strip()) - _ORIGIN).total_seconds())
        except ValueError:
            raise OrbitError(f"{path}: '{epoch}' is not a date.") from None

    if len(rows) < 2 or len({len(row) for row in rows}) > 1:
        raise OrbitError(f"{path} is cut off: a segment lacks states, or a state lacks columns.")
    times = np.array([seconds(row[0]) for row in rows])
    states = 1e3 * np.array([row[1:] for row in rows], dtype=float)
    if not np.isfinite(states).all():
        epoch = rows[int(np.argmin(np.isfinite(states).all(axis=1)))][0]
        raise OrbitError(f"{path}: the state at {epoch} holds NaN or an infinite value.")
    if np.any(np.diff(times) <= 0):
        epoch = rows[int(np.argmax(np.diff(times) <= 0)) + 1][0]
        raise OrbitError(f"{path}: the epoch {epoch} does not come after the one before it.")
    if "STOP_TIME" in header and times[-1] < seconds(header["STOP_TIME"]) - 1:
        raise OrbitError(
            f"{path} is cut off: its states end at {rows[-1][0]}, before its STOP_TIME of "
            f"{header['STOP_TIME']}."
        )
    start = max(times[0], seconds(header.get("USEABLE_START_TIME", rows[0][0])))
    stop = min(times[-1], seconds(header.get("USEABLE_STOP_TIME", rows[-1][0])))
    return Segment(times, states[:, :6], start, stop)
