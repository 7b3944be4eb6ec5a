"""The names and units of a CSV file's columns, from the rows above its data."""

import re
from typing import NamedTuple

_TIME_NAMES = ("t", "time", "times", "timestamp", "elapsed", "seconds", "zeit", "temps")

# Pint would take almost any short word for a unit, so a bare word must be one of these.
TIME_UNIT = r"[munµμ]?s(?:ec)?|(?:milli|micro)?seconds?|secs|min(?:utes?)?|h|hr|hours?|days?"
_UNIT = (
    rf"{TIME_UNIT}|[kcmunpfµμ]?m|[munpfµμ]?(?:rad|N(?:[ .*·]?m)?)|deg(?:rees?)?|°|arc(?:sec|min)"
    r"|microns?|(?:milli|micro|nano|pico)?(?:met(?:er|re)|newton|radian)s?"
)
_ALSO_WORDS = ("h", "min", "s", "m", "N")  # or SI units, which need no converting
_STATED = (
    re.compile(r"(.*?)\s*\[(.*?)\].*"),
    re.compile(r"(.*?)\s*\((.*)\).*"),
    re.compile(r"(.*?)\s*(?:\sin\s|/)(.*)"),
    re.compile(rf"(.+?)[\s_,-]+({_UNIT})(?:[\s_,-].*)?"),
)
_JOINED = re.compile(  # as in timeMs or offsetUm
    r"(.*[a-z\d])([MUN]s(?:ec)?|Secs?|Seconds|Minutes|Hours|Days|[MU]m|[MUN]rad)"
    r"|(?i:(time|t)[\s_]?([mun]s(?:ec)?))"
)
_TIME_WORD = re.compile(r"(?i:time|elapsed|clock|date|epoch)|^(?:tout|utc|UTC)$|^t[\d_]")
_PROPERTY = re.compile(r"(Type|Unit|Interp|BlockPath|PortIndex):\s*(.*)")  # Simulink's rows


class Heading(NamedTuple):
    name: str
    unit: str
    text: str  # as written
    is_held: bool = False  # each value lasts until the next

    @property
    def is_time(self) -> bool:
        return self.name.lower() in _TIME_NAMES

    @property
    def may_be_time(self) -> bool:
        return bool(_TIME_WORD.search(self.name) or re.fullmatch(TIME_UNIT, self.unit))


class Header(NamedTuple):
    columns: list[Heading]
    stray_units: list[str]  # those that are named above the data, but for no column


def read_header(rows: list[list[str]], width: int, spaced: bool) -> Header:
    """Titles and comments may stand before and after the names, and units in a row of their own.

    Where the columns are `spaced`, more names than columns mean that a name has several words.
    """
    lines = [cells[1:] if cells[0] in ("#", "%") else cells for cells in rows[-200:]]
    lines = [[cell.lstrip("#% ")[:200] for cell in cells] for cells in lines]
    lines = [cells for cells in lines if re.search(r"[^-=_:+\s]", "".join(cells))]
    properties = [cells for cells in lines if any(map(_PROPERTY.fullmatch, cells))]
    lines = [cells for cells in lines if cells not in properties]
    fitting = [
        k
        for k, cells in enumerate(lines)
        if len(cells) == width
        or (len(cells) > width and heading_of(cells[0]).is_time and not spaced)
    ]
    of_units = [k for k in fitting[1:] if _is_unit_row(lines[k])][-1:]
    above = [k for k in fitting if not of_units or k < of_units[0]]
    timed = [k for k in above if any(heading_of(cell).is_time for cell in lines[k])]
    of_names = (timed or above)[-1:]

    columns = [heading_of(cell) for k in of_names for cell in lines[k][:width]]
    for k in of_units:
        columns = [
            column._replace(unit=cell.strip("[]() -") or column.unit)
            for column, cell in zip(columns, lines[k], strict=False)
        ]
    unread = [
        " ".join(cells if k not in of_names + of_units else cells[width:])
        for k, cells in enumerate(lines)
    ]
    columns = columns or [Heading("", "", "")] * width
    for cells in properties:
        for k, match in enumerate(map(_PROPERTY.fullmatch, cells[:width])):
            if match and match[1] == "Unit":
                columns[k] = columns[k]._replace(unit=match[2])
            elif match and match[1] == "Interp":
                columns[k] = columns[k]._replace(is_held=match[2].lower() == "zoh")
    return Header(columns, [unit for text in unread for unit in _units_in(text)])


def heading_of(cell: str) -> Heading:
    for pattern in _STATED:
        if match := pattern.fullmatch(cell):
            return Heading(match[1], match[2].strip(), cell)
    if match := _JOINED.fullmatch(cell):
        return Heading(match[1] or match[3], (match[2] or match[4]).lower(), cell)
    is_unit = re.fullmatch(_UNIT, cell) and cell not in _ALSO_WORDS
    return Heading(cell, cell if is_unit else "", cell)


def _is_unit_row(cells: list[str]) -> bool:
    bare = [cell.strip("[]() ") for cell in cells]
    if any(cell.lower() in ("t", "time") for cell in bare):
        return False
    return any(re.fullmatch(TIME_UNIT, cell) for cell in bare) or all(
        re.fullmatch(_UNIT, cell) for cell in bare if cell
    )


def _units_in(text: str) -> list[str]:
    """A unit after a number, as in "a step of 5 µm", is part of a quantity and does not count."""
    found = re.finditer(rf"(\d\s*|[\[(/]\s*|\bin\s+)?(?<![^\W\d_])({_UNIT})(?![^\W_])", text)
    return [
        match[2]
        for match in found
        if (not match[1][0].isdigit() if match[1] else match[2] not in _ALSO_WORDS)
    ]
