"""The design keys that the page offers: their labels, their text, and their sliders."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from lisactl.design import Design
from lisactl.design.tree import as_tree, value_at
from lisactl.errors import DesignError
from lisactl.signals import GROUPS
from lisactl.support.table import hertz

POSITIONS = 1000  # of a slider
_NOTCH = re.compile(r"(.*\.notches)\.(\d+)\.(\w+)")


class Field(NamedTuple):
    key: str
    label: str
    value: Any
    unit: str
    low: float
    high: float  # of its slider, which is logarithmic if `low` is a positive float
    section: str

    @property
    def text(self) -> str:
        if isinstance(self.value, tuple):
            return ", ".join(f"{item:.3g}" for item in self.value)
        return self.written(self.value, digits=6)

    def written(self, number: float, digits: int = 3) -> Any:
        """As a user would write it in the file."""
        if isinstance(self.low, int):
            return round(number)
        number = float(f"{number:.{digits}g}")
        if self.unit == "Hz":
            return f"{number:g} Hz" if number >= 1 else f"{1e3 * number:g} mHz"
        return f"{number:g} {self.unit}" if self.unit else number

    @property
    def _is_logarithmic(self) -> bool:
        return isinstance(self.low, float) and self.low > 0 and self.high > 10 * self.low

    @property
    def positions(self) -> int:
        return int(self.high - self.low) if isinstance(self.low, int) else POSITIONS

    def position_of(self, number: float) -> float:
        if self._is_logarithmic:
            return (
                POSITIONS
                * math.log(max(number, 1e-300) / self.low)
                / math.log(self.high / self.low)
            )
        return self.positions * (number - self.low) / (self.high - self.low)

    def number_at(self, position: float) -> float:
        share = position / self.positions
        if self._is_logarithmic:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low)


def loop_fields(design: Design, table: str, prefix: str, frozen: bool) -> list[Field]:
    """Of a group or a loop. A controller that is given or frozen offers only its gain."""
    own, key = design.loop(GROUPS.get(table, (table,))[0]), f"{prefix}loops.{table}"
    entry, nyquist = design.loops.get(table), design.dfacs.rate / 2

    def field(name: str, label: str, unit: str, low: float, high: float, section: str) -> Field:
        value = getattr(entry, name, None)
        value = getattr(own, name) if value is None else value
        return Field(f"{key}.{name}", label, value, unit, low, high, section)

    gain = field("gain", "Gain", "", 0.1, 10.0, "loop")
    if frozen or all(design.loop(loop).controller for loop in GROUPS.get(table, (table,))):
        return [gain]
    fields = [
        field("bandwidth", "Bandwidth", "Hz", 1e-4, nyquist / 8, "loop"),
        field("phase_margin", "Phase margin", "deg", 10.0, 85.0, "loop"),
        gain,
        field("integrators", "Integrators", "", 0, 3, "shape"),
        field("integrator_ratio", "Integrator ratio", "", 1.0, 50.0, "shape"),
        field("leads", "Leads", "", 1, 3, "shape"),
        field("roll_off_order", "Roll-off order", "", 0, 4, "shape"),
        field("roll_off_ratio", "Roll-off ratio", "", 2.0, 200.0, "shape"),
    ]
    for index, notch in enumerate(field("notches", "", "", 0, 0, "").value):
        for name, label, unit, low, high in (
            ("frequency", f"Notch {index + 1} at", "Hz", 1e-3, 0.99 * nyquist),
            ("depth", "its depth", "dB", 0.0, 60.0),
            ("width", "its width", "", 0.05, 3.0),
        ):
            own_key = f"{key}.notches.{index}.{name}"
            fields.append(Field(own_key, label, getattr(notch, name), unit, low, high, "notches"))
    return fields


def plant_fields(design: Design, first: Design, prefix: str) -> list[Field]:
    """Their sliders reach around the values of the `first` design."""
    mass, delay = first.spacecraft.mass, first.dfacs.delay
    rows = [
        ("spacecraft.mass", "Mass", "kg", mass / 2, 2.0 * mass),
        ("test_mass.stiffness", "Stiffness", "", 0.0, 4.0),  # its slider is a factor
        ("actuators.thrusters.gain", "Thruster gain", "", 0.2, 5.0),
        ("actuators.electrostatic.gain", "Electrode gain", "", 0.2, 5.0),
        ("dfacs.delay", "Delay", "s", 0.0, 1.0 + 2 * delay),
    ]
    return [
        Field(prefix + key, label, value_at(design, key), unit, low, high, "plant")
        for key, label, unit, low, high in rows
    ]


def stiffness_scale(first: Design) -> tuple[float, ...]:
    """What the stiffness's slider multiplies: the design's own, or 1e-6 /s² if it has none."""
    return first.test_mass.stiffness if any(first.test_mass.stiffness) else (1e-6,) * 6


def slider_position(field: Field, first: Design) -> float:
    number = field.value
    if isinstance(number, tuple):
        scale = np.array(stiffness_scale(first))
        number = float(scale @ number / (scale @ scale))
    return field.position_of(number)


def value_from(field: Field, first: Design, given: dict[str, Any]) -> Any:
    """What a typed `text`, a slider's `position` or a dragged `number` stands for."""
    is_list = isinstance(field.value, tuple)
    if "text" in given:
        text = str(given["text"]).strip()
        if is_list and not text.startswith(("×", "x", "*")):
            return [_plain(item.strip()) for item in text.strip("[]").split(",")]
        if not is_list:
            return _with_unit(_plain(text), field)
        number = _plain(text[1:].strip())
    else:
        number = given["number"] if "number" in given else field.number_at(given["position"])
    if not isinstance(number, int | float) or not math.isfinite(number):
        raise DesignError(f"{field.key}: expected a number, got {number!r}.")
    if is_list:
        return [float(f"{number * each:.3g}") for each in stiffness_scale(first)]
    return field.written(number)


def _plain(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _with_unit(value: Any, field: Field) -> Any:
    """A bare number is in the key's own unit, which is then written beside it."""
    return f"{value} {field.unit}" if field.unit and not isinstance(value, str) else value


def whole_edit(key: str, value: Any, notches: Any) -> tuple[str, Any]:
    """A key of one notch is written as the whole list."""
    if not (match := _NOTCH.fullmatch(key)):
        return key, value
    listed = notch_list(notches)
    listed[int(match[2])][match[3]] = value
    return match[1], listed


def notch_list(notches: Any) -> list[dict[str, Any]]:
    return [
        {**notch, "frequency": hertz(notch["frequency"])}
        if float(f"{notch['frequency']:.3g}") == notch["frequency"]
        else notch
        for notch in as_tree(notches)
    ]
