"""One CCSDS orbit ephemeris message (OEM): text or XML, plain or packed with gzip.

The `oem` package is not used, as it refuses ordinary files and holds each row as Python objects.
"""

import array
import codecs
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from lisactl import limits
from lisactl.errors import OrbitError
from lisactl.support.files import decoded

ORIGIN = datetime(2035, 1, 1)  # near the mission, so that seconds keep their microseconds
_READ_WHOLE = 2**24  # bytes; a larger file is read a line at a time
_LONGEST_LINE = 2**16
_EPOCH = re.compile(
    r"(\d{4})-(\d\d-\d\d|\d{3})T(\d\d:\d\d):(\d\d(?:\.\d{0,6})?)(?:(?<=\.\d{6})\d*)?Z?"
)
_XML_STATE = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


class RawSegment:
    """As the file has it. A row of the table is a time, and a state in km and km/s."""

    def __init__(self) -> None:
        self.header: dict[str, str] = {}
        self.table = array.array("d")
        self.leaping: list[int] = []  # the rows that are within a leap second

    def add(self, epoch: str, *numbers: str) -> None:
        if len(numbers) not in (6, 9):  # the accelerations are not used
            raise ValueError(f"a state has 6 or 9 numbers after its epoch, not {len(numbers)}")
        try:
            state = list(map(float, numbers))
        except ValueError:  # Fortran writes 1.5D+08
            state = [float(number.upper().replace("D", "E")) for number in numbers]
        if ":60" in epoch:
            self.leaping.append(len(self.table) // 7)
        self.table.extend((seconds_of(epoch), *state[:6]))


def seconds_of(epoch: str) -> float:
    """From `ORIGIN`, in whole microseconds, with 86,400 s in every day."""
    if not (match := _EPOCH.fullmatch(epoch)):
        raise ValueError(f"'{epoch[:40]}' is not a date")
    year, day, clock, seconds = match.groups()
    if len(day) == 3:
        minute = datetime.strptime(f"{year}-{day}T{clock}", "%Y-%jT%H:%M")
    else:
        minute = datetime.fromisoformat(f"{year}-{day}T{clock}")
    return (1e6 * (minute - ORIGIN).total_seconds() + round(1e6 * float(seconds))) / 1e6


def segments_in(path: Path) -> list[RawSegment]:
    try:
        with _opened(path) as file:
            head = file.read(_READ_WHOLE + 1)
            file.seek(0)
            if len(head) <= _READ_WHOLE:
                text: IO[str] = io.StringIO(decoded(head, path, OrbitError))
            else:
                is_wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
                text = io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8-sig", "replace")
            start = text.read(_LONGEST_LINE)
            if "CCSDS_OEM_VERS" not in start:
                raise OrbitError(f"{path} is not an OEM file: it has no CCSDS_OEM_VERS.")
            text.seek(0)
            reader = _from_xml if start.lstrip().startswith("<") else _from_text
            segments = reader(path, _lines(path, text))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise OrbitError(f"{path} is a damaged gzip file: {error}.") from None
    except OSError as error:
        raise OrbitError(f"Cannot read {path}: {error.strerror}.") from None
    if not segments or not all(segment.table for segment in segments):
        raise OrbitError(f"{path} is cut off: a segment holds no states.")
    return segments


def _opened(path: Path) -> Any:
    size = path.stat().st_size
    with path.open("rb") as file:
        if is_packed := file.read(2) == b"\x1f\x8b":
            file.seek(max(size - 4, 0))  # it ends with its unpacked size, if it is whole
            if size > limits.OEM_BYTES // 1100:  # gzip packs no tighter
                size = max(size, int.from_bytes(file.read(), "little"))
    _require_size(path, size)
    return gzip.open(path) if is_packed else path.open("rb")


def _require_size(path: Path, size: int) -> None:
    if size > limits.OEM_BYTES:
        raise OrbitError(f"{path} is too large: the limit is {limits.OEM_BYTES // 2**20} MiB.")


def _lines(path: Path, text: IO[str]) -> Iterator[str]:
    size = 0
    while line := text.readline(_LONGEST_LINE):
        size += len(line)
        _require_size(path, size)
        yield line


def _from_text(path: Path, lines: Iterable[str]) -> list[RawSegment]:
    segments: list[RawSegment] = []
    section = "header"
    following = {
        "META_START": "meta",
        "META_STOP": "states",
        "COVARIANCE_START": "covariance",
        "COVARIANCE_STOP": "states",
    }
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words or words[0].startswith("COMMENT"):
            continue
        try:
            if words[0] == "META_START":
                segments.append(RawSegment())
            if words[0] in following and segments:
                section = following[words[0]]
            elif section == "states":
                segments[-1].add(*words)
            elif section != "covariance" and "=" not in line:
                raise ValueError("expected KEY = VALUE")
            elif section == "meta":
                key, _, value = line.partition("=")
                if segments[-1].header.setdefault(key.strip(), value.strip()) != value.strip():
                    raise ValueError(f"{key.strip()} is given twice")
        except ValueError as problem:
            raise OrbitError(
                f"{path} is cut off or malformed at line {number}: {problem}."
            ) from None
    return segments


def _from_xml(path: Path, lines: Iterator[str]) -> list[RawSegment]:
    from defusedxml.ElementTree import iterparse

    # The text is decoded already, whatever encoding its declaration names.
    first = next(line for line in lines if line.strip())
    pieces = itertools.chain([re.sub(r"^\s*(<\?xml.*?\?>)?", " ", first)], lines)

    class Source:
        def read(self, size: int) -> str:
            return next(pieces, "")

    segments: list[RawSegment] = []
    try:
        for _, element in iterparse(Source()):
            kind = element.tag.rpartition("}")[2]
            if kind not in ("metadata", "stateVector"):
                continue
            own = {child.tag.rpartition("}")[2]: (child.text or "").strip() for child in element}
            if kind == "metadata":
                segments.append(RawSegment())
                segments[-1].header = own
            elif not segments or not set(_XML_STATE) <= set(own):
                raise ValueError(f"a state needs metadata before it, and {', '.join(_XML_STATE)}")
            elif units := {child.get("units", "km") for child in element} - {
                "km",
                "km/s",
                "km/s**2",
            }:
                raise ValueError(f"OEM has km and km/s, not {', '.join(sorted(units))}")
            else:
                segments[-1].add(*(own[key] for key in _XML_STATE))
            element.clear()
    except OrbitError:
        raise
    except (ParseError, ValueError) as problem:
        raise OrbitError(f"{path} is cut off or malformed: {str(problem)[:200]}.") from None
    return segments
