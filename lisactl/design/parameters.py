"""The uncertain parameters of a design: the scalars that its tolerances stand for.

A tolerance on a list, a matrix or a wildcard gives one parameter for each *element*, unless it says
`together`. For that, a key is taken in its *full form*: a gain has a value for each axis,
cross-talk is a matrix, and a key that both test masses share is followed by its *twin* for test
mass 2, such as `test_mass.stiffness2`.

A cone gives two parameters u and v. With e the direction, and b₁ and b₂ as long as e and normal to
it and to each other, the tilted direction is e + u b₁ + v b₂. Only the disc u² + v² ≤ tan² θ lies
within a cone of half-angle θ.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lisactl.design.fields import KeyProblem, Section
from lisactl.design.hardware import LINKS, TiltToLength
from lisactl.design.noise import THRUST_NOISE, settable_sources
from lisactl.design.tables import DesignTables, merged_settings, signals_of
from lisactl.design.tree import key_under, value_at
from lisactl.design.uncertainty import KINDS, Kind, Tolerance, split_key, unit_of
from lisactl.errors import suggestion
from lisactl.signals import COMMON, Signal
from lisactl.support.arrays import Array

# The keys that hold for both test masses, unless the same key with a final "2" is set.
_SHARED_KEYS = (
    *(f"test_mass.{field}" for field in ("mass", "side", "stiffness")),
    "sensors.*.cross_talk",
    "actuators.electrostatic.cross_talk",
)
_AXES = ("x", "y", "z", "theta", "eta", "phi")
_TILT = "constellation.tilt_to_length"
# The tables whose entries have a value without being stated, so that a "*" covers them all.
_DEFAULT_ENTRIES: dict[str, Mapping[str, object]] = {
    _TILT: dict.fromkeys(LINKS, TiltToLength()),
    "forces": dict.fromkeys(COMMON.inputs, 0.0),
}
_SYMMETRIC_KEYS = ("spacecraft.inertia", "mosa.inertia_tensor")


class Element(NamedTuple):
    """One number of a key's full form. For a cone, `position` picks b₁ or b₂ instead."""

    key: str
    position: tuple[int, ...]


class Parameter(NamedTuple):
    """One uncertain scalar.

    Attributes:
        name: its tolerance's, and then what tells it apart, as in "thrust.t3" or "springs.y2".
        tolerance: the name of its tolerance.
        low, high: its ends: factors, tangents of a tilt, or values in `unit`.
        neutral: the value at which it leaves the design as it is, which may lie beyond the ends.
        elements: the numbers that it moves.
        partner: for a cone, the name of its other parameter.
    """

    name: str
    tolerance: str
    kind: Kind
    low: float
    high: float
    neutral: float
    unit: str
    elements: tuple[Element, ...]
    partner: str = ""

    def describe(self, value: float) -> str:
        """A value as text, such as "×1.05", "+0.1 s" or "61°"."""
        if self.kind == "cone":
            return f"{math.degrees(math.atan(value)):+.3g}°"
        if self.unit == "rad":
            return f"{math.degrees(value):.4g}°"
        formats = {"factor": "×{:.4g}", "offset": "{:+.3g} ", "range": "{:.4g} "}
        return (formats[self.kind].format(value) + self.unit).strip()


def twin_of(key: str) -> str | None:
    """The key that sets the same value for test mass 2 alone, if there is one."""
    return f"{key}2" if key_under(key, *_SHARED_KEYS) else None


def full_value(design: DesignTables, key: str) -> Array | None:
    """The value in force for a numeric key of the plant, in its full form; None if it has none."""
    table, *_, field = parts = key.split(".")
    value = _value_in_force(design, parts)
    if value is None and key.endswith("2") and twin_of(key[:-1]):
        return full_value(design, key[:-1])
    if value is None:
        return None
    if isinstance(value, float) and table in ("sensors", "actuators") and len(parts) == 3:
        if field == "gain":
            return np.full(len(_channels(key)), value)
        if field.startswith("cross_talk"):
            return value * _shares_unit(_channels(key))
    return np.array(value, float)


def _value_in_force(design: DesignTables, parts: list[str]) -> object:
    """A key's value, or the one that it inherits if it is not set."""
    table, name, *_, field = [*parts, parts[-1]]
    if table == "forces":
        return design.forces.get(name, 0.0)
    if table == "noise":
        sources = settable_sources(signals_of(design)).values()
        source = next((source for source in sources if name in source.keys), None)
        if source is None:
            return None
        default = {"scale": 1.0, "asd": THRUST_NOISE if source.kind == "thrust" else None}[field]
        general_first = source.keys[: source.keys.index(name) + 1]
        return merged_settings(design.noise, general_first).get(field, default)
    if key_under(".".join(parts), _TILT) and parts[2] not in design.constellation.tilt_to_length:
        return getattr(TiltToLength(), field)
    value = value_at(design, ".".join(parts))
    if value is None and key_under(".".join(parts), "actuators.thrusters.units"):
        return getattr(design.actuators.thrusters, field)
    return value


def _channels(key: str) -> Sequence[Signal]:
    """The sensors or the inputs to which a gain's or a cross-talk's elements belong."""
    table, kind, field = key.split(".")
    layout = COMMON.sensors if table == "sensors" else COMMON.inputs
    is_one_side = field != "gain" and (table == "sensors" or kind == "electrostatic")
    return layout.of_kind(kind, (2 if field.endswith("2") else 1) if is_one_side else 0)


def _shares_unit(channels: Sequence[Signal]) -> Array:
    """Whether two different channels have the same unit, (n_channels, n_channels)."""
    return np.array([[a != b and a.unit == b.unit for b in channels] for a in channels])


def matching_keys(design: DesignTables, pattern: str) -> dict[str, list[str]]:
    """The keys that a pattern stands for, each with the names that take the place of its "*"."""

    def walk(
        node: object, parts: list[str], key: str, names: list[str]
    ) -> Iterator[tuple[str, list[str]]]:
        if not parts:
            yield key[1:], names
            return
        children: Mapping[str, Any] = vars(node) if isinstance(node, Section) else node  # type: ignore[assignment]
        children = {**_DEFAULT_ENTRIES.get(key[1:], {}), **children}
        part, *rest = parts
        if part == "*":
            for name, child in children.items():
                yield from walk(child, rest, f"{key}.{name}", [*names, name])
        elif part in children:
            yield from walk(children[part], rest, f"{key}.{part}", names)
        elif not names:
            raise KeyProblem("key", f"the design has no {part!r}. {suggestion(part, children)}")

    table, name, *_ = pattern.split(".")
    if table in ("forces", "noise") and name != "*":  # these keys have a value without being set
        sources = settable_sources(signals_of(design)).values()
        valid = {"thrust", *(key for source in sources for key in source.keys)}
        if name not in (valid := set(COMMON.inputs) if table == "forces" else valid):
            raise KeyProblem("key", f"there is no {table}.{name}. {suggestion(name, valid)}")
        return {pattern: []}
    return dict(walk(design, pattern.split("."), "", []))


def expand(name: str, tolerance: Tolerance, modes: Sequence[DesignTables]) -> list[Parameter]:
    """The parameters of one tolerance, without those that move nothing.

    Args:
        modes: the design in each of its modes, with science mode first.
    """
    pattern, wanted = split_key(tolerance.key) or ("", ())
    elements: dict[str, list[Element]] = {}  # by what tells their parameter apart
    for first_key, names in matching_keys(modes[0], pattern).items():
        for key in filter(None, (first_key, twin_of(first_key))):
            values = [value for mode in modes if (value := full_value(mode, key)) is not None]
            for index, label in _moved_elements(key, values, tolerance.kind, wanted):
                if key_under(".".join([key, *map(str, index)]), *tolerance.excluding):
                    continue
                is_tilt = tolerance.kind == "cone"
                apart = [label] * is_tilt if tolerance.together else [*names, label]
                elements.setdefault(".".join(filter(None, apart)), []).append(Element(key, index))
    if len(elements) == 1:
        elements = {"": elements.popitem()[1]}
    return [
        _parameter(name, label, tolerance, tuple(moved), modes[0])
        for label, moved in elements.items()
    ]


def _moved_elements(
    key: str, values: list[Array], kind: Kind, wanted: tuple[str, ...]
) -> Iterator[tuple[tuple[int, ...], str]]:
    """The index and the label of each element of a key that a tolerance moves.

    Args:
        values: the key's full form in each mode in which it has a value.
        wanted: the indices with which the tolerance's key ends.
    """
    if key == "orbit.opening":  # the orbit gives it a value
        yield (), ""
        return
    if not values:
        return
    if kind == "cone":
        yield from (((0,), "u"), ((1,), "v"))
        return
    is_nonzero, is_symmetric = np.any(values, axis=0), key in _SYMMETRIC_KEYS
    sizes = zip(wanted, is_nonzero.shape, strict=False)
    if len(wanted) > is_nonzero.ndim or any(k != "*" and int(k) >= size for k, size in sizes):
        raise KeyProblem("key", f"{key} has no element {'.'.join(wanted)}")
    is_moved = is_nonzero if kind == "factor" else np.ones_like(is_nonzero)
    if kind != "factor" and "cross_talk" in key.split(".")[-1] and "*" in (*wanted, "*", "*")[:2]:
        is_moved = is_nonzero | _shares_unit(_channels(key))
    if kind != "factor" and key_under(key, "sensors.*.range"):
        is_moved = is_nonzero  # zero stands for no limit
    for index in np.ndindex(is_moved.shape):
        orders = (index, index[::-1]) if is_symmetric else (index,)
        is_wanted = any(
            all(k == "*" or int(k) == i for k, i in zip(wanted, order, strict=False))
            for order in orders
        )
        if is_wanted and is_moved[index]:
            yield index, _label(key, min(orders))


def _label(key: str, index: tuple[int, ...]) -> str:
    """An element's name: that of its signal where it has one, and otherwise its index."""
    side = "2" if key.endswith("2") else "1"
    if key_under(key, "sensors.*.gain", "actuators.*.gain") or "cross_talk" in key.split(".")[-1]:
        return ".".join(_channels(key)[k].name for k in index)
    if key_under(key, "test_mass") and key != "test_mass.gaps":
        return _AXES[index[0]] + side if index else side
    return ".".join(map(str, index))


def _parameter(
    name: str, label: str, tolerance: Tolerance, elements: tuple[Element, ...], design: DesignTables
) -> Parameter:
    full_name, kind = f"{name}.{label}" if label else name, tolerance.kind
    if tolerance.cone is not None:
        radius, partner = math.tan(tolerance.cone), full_name[:-1] + "vu"[elements[0].position[0]]
        return Parameter(full_name, name, kind, -radius, radius, 0.0, "", elements, partner)
    (low, high), (key, index) = getattr(tolerance, kind), elements[0]
    neutral = 1.0 if kind == "factor" else 0.0
    if kind == "range":
        value = full_value(design, key)
        neutral = (
            (math.pi / 3 if key == "orbit.opening" else low)
            if value is None
            else float(value[index])
        )
    unit = "" if kind == "factor" else unit_of(key)
    return Parameter(full_name, name, kind, low, high, neutral, unit, elements)


def moved_values(
    design: DesignTables,
    settings: Sequence[tuple[Parameter, Any]],
    convert: Callable[[Array], Any] = np.array,
) -> dict[str, Any]:
    """The full form of each key that some parameters move.

    They compound, whatever their order: a range sets the value, the factors multiply it, and the
    offsets are added last.

    Args:
        design: in one mode.
        settings: each parameter, with its value.
        convert: copies a full form into the type that the values need, such as an `Interval`.
    """
    moved: dict[str, Any] = {}
    for parameter, value in sorted(settings, key=lambda each: KINDS.index(each[0].kind)):
        for key, index in parameter.elements:
            if key not in moved:
                start = np.array(math.pi / 3) if key == "orbit.opening" else full_value(design, key)
                if start is None:  # it has a value in another mode only
                    continue
                moved[key] = convert(start)
            if parameter.kind == "cone":
                moved[key] = moved[key] + value * _normals(value_at(design, key))[index]
            elif parameter.kind == "factor":
                moved[key][index] = moved[key][index] * value
            else:
                moved[key][index] = (
                    value if parameter.kind == "range" else moved[key][index] + value
                )
    return moved


def _normals(direction: Sequence[float]) -> Array:
    """The vectors b₁ and b₂ of a direction, (2, 3)."""
    length = np.linalg.norm(direction)
    first = np.cross(direction, np.eye(3)[np.argmin(np.abs(direction))])
    first /= np.linalg.norm(first)
    return np.array([length * first, np.cross(direction, first)])
