"""The design's table `uncertainty`: the tolerances on the plant's keys.

An entry under `uncertainty.parameters` is a *tolerance*: it names a key, and says how far that key
may be from its value. The table's ten other keys are shorthand for common tolerances.
`parameters.py` turns tolerances into scalar parameters.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import model_validator

from lisactl import limits
from lisactl.design.fields import (
    FROZEN,
    OPTIONAL,
    VEHICLE_SIGNALS,
    FrozenMap,
    KeyProblem,
    Section,
    Vector,
    as_list,
    interval,
    one_of,
    quantity,
    user_named,
)
from lisactl.design.hardware import OPENING_RANGE
from lisactl.design.noise import noise_keys
from lisactl.design.tree import key_under, standard_spelling
from lisactl.errors import suggestion
from lisactl.signals import UNITS
from lisactl.support.units import to_factor, to_unit

Kind = Literal["range", "factor", "offset", "cone"]
KINDS: tuple[Kind, ...] = ("range", "factor", "offset", "cone")

_RESONANCE, _UNIT = "spacecraft.resonances.*", "actuators.thrusters.units.*"
# The plant's numeric keys, by their unit. "*" stands for any name.
_KEYS_BY_UNIT = {
    "kg": [
        "spacecraft.mass",
        f"{_RESONANCE}.mass",
        "test_mass.mass",
        "test_mass.mass2",
        "mosa.mass",
    ],
    "kg m²": ["spacecraft.inertia", "mosa.inertia", "mosa.inertia_tensor"],
    "m": [
        *(f"test_mass.{key}" for key in ("side", "side2", "gaps")),
        *(f"mosa.{key}{side}" for key in ("pivot", "housing_offset") for side in "12"),
        *("mosa.centre_of_mass", f"{_RESONANCE}.position", f"{_UNIT}.position"),
        *("constellation.point_c1", "constellation.point_c2"),
    ],
    "1/s²": ["test_mass.stiffness", "test_mass.stiffness2"],
    "Hz": [f"{_RESONANCE}.frequency", "constellation.laser_frequency"],
    "rad": ["orbit.opening"],
    "s": [
        *("dfacs.delay", "orbit.start", "sensors.*.delay", "sensors.*.time_constant"),
        *("actuators.*.time_constant", "actuators.thrusters.specific_impulse"),
    ],
    "N": [
        "actuators.*.force_limit",
        *(
            f"{table}.{key}"
            for table in ("actuators.thrusters", _UNIT)
            for key in ("range", "resolution")
        ),
    ],
    "N m": ["actuators.*.torque_limit"],
    "m/rad": ["constellation.tilt_to_length.*.receive", "constellation.tilt_to_length.*.send"],
    "": [
        *(
            f"{table}.*.{key}"
            for table in ("sensors", "actuators")
            for key in ("gain", "cross_talk", "cross_talk2")
        ),
        *(f"{_RESONANCE}.axis", f"{_RESONANCE}.damping", f"{_UNIT}.direction", f"{_UNIT}.gain"),
        # The unit of these depends on the name or on the element.
        *("forces.*", "noise.*.asd", "noise.*.scale", "sensors.*.range"),
    ],
}
_UNIT_OF_KEY = {key: unit for unit, keys in _KEYS_BY_UNIT.items() for key in keys}
DIRECTIONS = ("axis", "direction")


def split_key(key: str) -> tuple[str, tuple[str, ...]] | None:
    """A numeric key of the plant, and the indices of an element that follow it; or else None."""
    parts = standard_spelling(key).split(".")
    pattern = _pattern_of(parts)
    if pattern is None:
        return None
    length = pattern.count(".") + 1
    return ".".join(parts[:length]), tuple(parts[length:])


def _pattern_of(parts: list[str]) -> str | None:
    for pattern in _UNIT_OF_KEY:
        indices = parts[pattern.count(".") + 1 :]
        if key_under(".".join(parts), pattern) and all(
            index == "*" or index.isdecimal() for index in indices
        ):
            return pattern
    return None


def unit_of(key: str) -> str:
    """The unit of a numeric key of the plant; "" if it has none, or more than one."""
    table, name, *rest = parts = standard_spelling(key).split(".")
    if table == "forces":
        return UNITS.get(name, "")
    if table == "noise" and rest[0] == "asd":
        units = noise_keys(VEHICLE_SIGNALS.get()).get(name, ())
        return f"{units[0]}/√Hz" if len(units) == 1 else ""
    return _UNIT_OF_KEY[_pattern_of(parts) or ""]


class Tolerance(Section):
    """How far one key of the plant may be from its value. It has exactly one of the four kinds.

    Attributes:
        key: a dotted key. "*" stands for every name, and a final number picks one element.
        range: the key's lowest and highest value, in its unit.
        factor: the lowest and highest factor on the key's value.
        offset: the lowest and highest amount that is added to it, in its unit.
        cone: for a direction, the largest angle by which it may tilt, in rad.
        together: whether all elements, names, axes and both test masses share one parameter.
        distribution: of a Monte Carlo draw. "normal" takes the ends as three standard deviations.
        excluding: keys or elements that `key` covers, and that are left out.
    """

    key: str
    range: Vector | None = None
    factor: Vector | None = None
    offset: Vector | None = None
    cone: Annotated[float, quantity("rad", 0, math.pi / 3)] | None = None
    together: Annotated[bool, OPTIONAL] = False
    distribution: Annotated[str, one_of("uniform", "normal"), OPTIONAL] = "uniform"
    excluding: Annotated[tuple[str, ...], OPTIONAL] = ()

    @property
    def kind(self) -> Kind:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @model_validator(mode="before")
    @classmethod
    def _ends_in_their_unit(cls, table: object) -> object:
        if not isinstance(table, Mapping) or not isinstance(table.get("key"), str):
            return table
        key = standard_spelling(table["key"])
        converted = {**table, "key": key}
        if split_key(key) is None:
            cause = f"{key!r} is not a numeric key of the plant. {suggestion(key, _UNIT_OF_KEY)}"
            raise KeyProblem("key", cause)
        for kind in table.keys() & {"range", "factor", "offset"}:
            try:
                low, high = converted[kind] = tuple(
                    to_factor(end) if kind == "factor" else to_unit(end, unit_of(key))
                    for end in as_list(table[kind], 2)
                )
            except ValueError as problem:
                raise KeyProblem(kind, str(problem)) from None
            if low > high:
                raise KeyProblem(kind, f"the lower end comes first, got {table[kind]!r}")
        return converted

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise ValueError("give exactly one of range, factor, offset and cone")
        if self.kind == "cone" and self.key.split(".")[-1] not in DIRECTIONS:
            raise KeyProblem("cone", "it is for a thruster's direction or a resonance's axis")
        if self.key == "orbit.opening" and self.kind != "range":
            raise KeyProblem(self.kind, "the orbit sets this angle, so give its range")
        covered = (split_key(self.key) or [""])[0]
        for key in self.excluding:
            if not split_key(key) or not key_under(key, covered, f"{covered}2"):
                raise KeyProblem("excluding", f"{key!r} is no part of {self.key}")
        return self


Factors = Annotated[Vector, interval("", 1e-2, 1e2)]  # the lowest and highest factor


class Uncertainty(Section):
    """The table `uncertainty`. Each shorthand is [low, high], or None if it is not stated."""

    mass: Factors | None = None
    inertia: Factors | None = None
    stiffness: Annotated[Vector, interval("", -1e2, 1e2)] | None = None
    thruster_gain: Factors | None = None
    electrostatic_gain: Factors | None = None
    mosa_gain: Factors | None = None
    extra_delay: Annotated[Vector, interval("s", -1e3, 1e3)] | None = None
    opening: Annotated[Vector, interval("rad", *OPENING_RANGE)] | None = None
    resonance_frequency: Factors | None = None
    resonance_damping: Factors | None = None
    parameters: Annotated[
        Mapping[str, Tolerance], user_named(limits.TOLERANCES), FROZEN, OPTIONAL
    ] = FrozenMap()

    @property
    def tolerances(self) -> dict[str, Tolerance]:
        """Every tolerance by name, with the shorthands written out and first.

        An entry gets the prefix "parameters." if a shorthand or a table's column has its name.
        """
        tolerances = {
            name: Tolerance.model_construct(key=key, together=together, **{kind: ends})
            for name, (key, kind, together) in SHORTHANDS.items()
            if (ends := getattr(self, name))
        }
        for name, tolerance in self.parameters.items():
            is_taken = name in SHORTHANDS or name in _TABLE_COLUMNS
            tolerances[f"parameters.{name}" if is_taken else name] = tolerance
        return tolerances


# Each shorthand's key and kind, and whether all its elements move together.
SHORTHANDS: dict[str, tuple[str, Kind, bool]] = {
    "mass": ("spacecraft.mass", "factor", True),
    "inertia": ("spacecraft.inertia", "factor", True),
    "stiffness": ("test_mass.stiffness", "factor", True),
    "thruster_gain": ("actuators.thrusters.gain", "factor", False),
    "electrostatic_gain": ("actuators.electrostatic.gain", "factor", False),
    "mosa_gain": ("actuators.mosa.gain", "factor", False),
    "extra_delay": ("dfacs.delay", "offset", True),
    "opening": ("orbit.opening", "range", True),
    "resonance_frequency": (f"{_RESONANCE}.frequency", "factor", True),
    "resonance_damping": (f"{_RESONANCE}.damping", "factor", True),
}
# The columns of a campaign's or a check's table, or their first words. A campaign also has a column
# for each design key that it varies.
_TABLE_COLUMNS = (
    *("point", "seed", "stable", "passed", "worst_ratio", "error", "impacts", "saturated"),
    *("name", "ratio", "frequency", "value", "limit", "unit", "whole_band"),
    *("rms", "whole_band_rms", "deviation", "peak", "forces"),
)
