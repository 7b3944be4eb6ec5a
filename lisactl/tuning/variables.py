"""Which keys the optimiser may move, and how far."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lisactl.design import Design
from lisactl.design.tree import value_at
from lisactl.errors import DesignError, require_name
from lisactl.signals import GROUPS, LOOPS

Free = str | Sequence[str] | Mapping[str, Any] | None

BY_DEFAULT = ("bandwidth", "phase_margin")
SHAPES = ("integrator_ratio", "roll_off_ratio")
WHOLE_NUMBERS = ("roll_off_order", "leads", "integrators")
_BOUNDS = {
    "bandwidth": (1e-5, 1e3),
    "phase_margin": (15.0, 80.0),
    "integrator_ratio": (1.5, 30.0),
    "roll_off_ratio": (3.0, 100.0),
    "gain": (0.01, 100.0),
    "roll_off_order": (1, 4),
    "leads": (1, 3),
    "integrators": (1, 3),
}


class Variable(NamedTuple):
    key: str
    start: float
    low: float
    high: float

    @property
    def field(self) -> str:
        return self.key.split(".")[2]

    @property
    def table(self) -> str:
        return self.key.split(".")[1]

    @property
    def is_whole(self) -> bool:
        return self.field in WHOLE_NUMBERS

    @property
    def origin(self) -> float:
        """The start, brought within the bounds."""
        return min(max(self.start, self.low), self.high)

    def value_in(self, design: Design) -> float:
        own = getattr(design.loops.get(self.table), self.field, None)
        if own is not None:
            return own
        loops = _moved_loops(design, self.table, self.field)
        return getattr(design.loop(loops[0]), self.field) if loops else self.origin


def variables_of(design: Design, free: Free) -> list[Variable]:
    """`free` lists keys, groups or loops, or maps keys to their bounds."""
    if free is None:
        keys = [
            f"{table}.{field}"
            for table, entry in design.loops.items()
            for field in BY_DEFAULT
            if getattr(entry, field)
        ]
        asked: dict[str, Any] = {key: None for key in keys if _moved_loops(design, *key.split("."))}
    elif isinstance(free, Mapping):
        asked = dict(free)
    else:
        asked = dict.fromkeys(map(str, free if isinstance(free, list | tuple | set) else [free]))
    variables = {}
    for key, bounds in asked.items():
        table, _, field = str(key).removeprefix("loops.").partition(".")
        require_name(table, [*GROUPS, *LOOPS], "loop or group")
        fields = [require_name(field, _BOUNDS, "key to tune")] if field else BY_DEFAULT
        for name in fields:
            variables[table, name] = _variable(design, table, name, bounds)
    if not variables:
        raise DesignError("There is nothing to tune: every controller is explicit or frozen.")
    return list(variables.values())


def variables_for(design: Design, tables: Sequence[str], fields: Sequence[str]) -> list[Variable]:
    """Those of these keys that move a loop."""
    keys = itertools.product(tables, fields)
    return [_variable(design, *key, None) for key in keys if _moved_loops(design, *key)]


def without_idle(design: Design, values: Mapping[str, float]) -> dict[str, float]:
    """Only the changes that some loop's settings depend on."""

    def settings(changes: Mapping[str, float]) -> list[Any]:
        changed = design.override(changes)
        return [changed.loop(name) for name in LOOPS]

    kept, wanted = dict(values), settings(values)
    for key in reversed(list(values)):  # a loop's key came after its group's, and goes first
        fewer = {other: value for other, value in kept.items() if other != key}
        if settings(fewer) == wanted:
            kept = fewer
    return kept


def _moved_loops(design: Design, table: str, field: str) -> list[str]:
    return [
        loop
        for loop in GROUPS.get(table, (table,))
        if field == "gain" or not design.loop(loop).controller
        if loop == table or getattr(design.loops.get(loop), field, None) is None
    ]


def _variable(design: Design, table: str, field: str, bounds: Any) -> Variable:
    key, loops = f"loops.{table}.{field}", _moved_loops(design, table, field)
    if not loops:
        raise DesignError(
            f"{key} cannot be tuned: its loops are explicit, frozen, or set it themselves."
        )
    start = getattr(design.loop(loops[0]), field)
    if bounds is None:
        low, high = _BOUNDS[field]
        if field == "bandwidth":
            high = design.dfacs.rate / 8
        low = min(low, start if field in WHOLE_NUMBERS else start or low)
        high = max(high, start)
    else:
        if isinstance(bounds, str) or not isinstance(bounds, Sequence) or len(bounds) != 2:
            raise DesignError(f"{key}: bounds are a lower and an upper value, not {bounds!r}.")
        low, high = (value_at(design.override({key: end}), key) for end in bounds)
        if not (0 < low < high or (field in WHOLE_NUMBERS and low < high)):
            raise DesignError(
                f"{key}: bounds are positive, with the lower one first, not {bounds!r}."
            )
    return Variable(key, start, low, high)
