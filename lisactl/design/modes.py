"""The design's tables for operating modes and for the release of the test masses.

A mode is a named set of keys that differ from the design's, such as wider actuator ranges while
the test masses are captured. The design itself is the mode "science". Each mode lists its *exits*
under the key `leave`, and these are the transitions of a state machine that a simulation follows.
"""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, ConfigDict, model_validator

from lisactl import limits
from lisactl.design.fields import (
    FROZEN,
    OPTIONAL,
    FrozenMap,
    KeyProblem,
    Section,
    bounded,
    keyed_by_output,
    one_of,
    quantity,
    user_named,
)
from lisactl.design.tree import assignments, key_under, keys_overlap
from lisactl.errors import suggestion
from lisactl.signals import COMMON, SENSOR_KINDS

# The failures of a run that a study may expect, and so allow. `runs/failures.py` defines them.
ALLOWABLE_FAILURES = ("link", "contact", "unstable")
SCIENCE = "science"  # the mode that every design has, in which no key is changed
# The keys on which a whole run is built. Neither a mode nor a change during a run may set them.
FIXED_KEYS = (
    "name",
    "modes",
    "release",
    "scenarios",
    "orbit",
    "constellation",
    "dfacs.rate",
    "dfacs.output_rate",
)
# A sensor leaves its range; a test mass touches its housing; a scheduled change takes effect.
_EVENT_KINDS = ("range", "contact", "change")
_EVENTS = (*_EVENT_KINDS, *SENSOR_KINDS, *COMMON.sensors)


class Exit(Section):
    """A transition to another mode, with the condition that triggers it.

    Attributes:
        to: the name of the next mode.
        after: a time since the mode began. Alone it triggers the exit. With another condition it
            is the earliest time at which that condition counts.
        within: bounds on the magnitudes of closed-loop outputs, each in its output's unit.
        hold: the time for which all those outputs must stay within their bounds.
        event: a kind of event; or a sensor, or a kind of sensor, that leaves its range.
    """

    to: str
    after: Annotated[float, quantity("s", 0, 1e12)] = 0.0
    within: Annotated[
        Mapping[str, float],
        keyed_by_output(lambda bound, unit: bounded(bound, unit, 0, 1e12)),
        FROZEN,
        OPTIONAL,
    ] = FrozenMap()
    hold: Annotated[float, quantity("s", 0, 1e12), OPTIONAL] = 0.0
    event: Annotated[str, one_of(*_EVENTS)] | None = None

    @model_validator(mode="after")
    def _check_condition(self) -> Self:
        if self.event and self.within:
            raise ValueError("give an event or signals within bounds, but not both")
        if self.hold and not self.within:
            raise KeyProblem("hold", "it needs `within`, the bounds that signals must hold")
        if not (self.event or self.within or self.after):
            raise ValueError("say when: after a time, within bounds, or on an event")
        return self

    @property
    def condition(self) -> str:
        """The condition in words, for a report."""
        parts = [f"after {self.after:g} s"] if self.after else []
        if self.within:
            parts.append(
                f"once {', '.join(self.within)} have stayed within bounds for {self.hold:g} s"
            )
        if self.event:
            parts.append(
                f"on {self.event}"
                if self.event in _EVENT_KINDS
                else f"once {self.event} is out of range"
            )
        return ", ".join(parts)

    def is_triggered_by(self, kind: str, name: str) -> bool:
        """Whether an event of a run triggers this exit. The caller checks `after`.

        Args:
            kind: the kind of event, such as "range".
            name: the event's subject. For "range", it is the sensor that left its range.
        """
        if self.event is None or self.event in _EVENT_KINDS:
            return self.event == kind
        return kind == "range" and self.event in (name, COMMON.sensors[name].kind)


class Mode(Section):
    """One mode: its exits under `leave`, and any design keys that differ while it lasts.

    The design keys are stored as they were written. They are converted and validated only when
    `Design.in_mode` applies them.
    """

    model_config = ConfigDict(frozen=True, extra="allow")

    leave: tuple[Exit, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _check_known_keys(cls, table: object) -> object:
        """Accept any design key that may differ between modes, in place of `Section`'s check."""
        if isinstance(table, cls):
            return table
        if not isinstance(table, Mapping):
            raise ValueError(f"expected a table of design keys, got {table!r}")
        for key, _ in assignments(table):
            if is_fixed(key) or key_under(key, "uncertainty"):
                raise KeyProblem(key, "it is the same in every mode")
        return {
            key: value if key == "leave" else _deep_frozen(value) for key, value in table.items()
        }

    @property
    def changes(self) -> Mapping[str, object]:
        """The design keys that this mode sets, as nested tables."""
        return self.model_extra or {}


def is_fixed(key: str) -> bool:
    """Whether a dotted key is one of `FIXED_KEYS`, lies below one, or is a table that holds one."""
    return any(keys_overlap(key, fixed_key) for fixed_key in FIXED_KEYS)


def _deep_frozen(value: object) -> object:
    """An immutable, hashable copy of nested tables and lists."""
    if isinstance(value, Mapping):
        return FrozenMap({key: _deep_frozen(item) for key, item in value.items()})
    return tuple(map(_deep_frozen, value)) if isinstance(value, list | tuple) else value


def _check_modes_and_exits(modes: Mapping[str, Mode]) -> Mapping[str, Mode]:
    """Require that the science mode changes no key, and that every exit leads to a known mode."""
    names = mode_names(modes)
    if SCIENCE in modes and modes[SCIENCE].changes:
        raise KeyProblem(SCIENCE, "this mode is the design itself, and takes only leave")
    for name, mode in modes.items():
        for index, mode_exit in enumerate(mode.leave):
            if mode_exit.to not in names:
                raise KeyProblem(
                    f"{name}.leave.{index}.to", f"no such mode. {suggestion(mode_exit.to, names)}"
                )
    return modes


# The table `modes`.
Modes = Annotated[
    Mapping[str, Mode],
    user_named(limits.MODES),
    AfterValidator(_check_modes_and_exits),
    FROZEN,
    OPTIONAL,
]


def mode_names(modes: Mapping[str, Mode]) -> list[str]:
    """The names of all modes, with "science" first whether or not it has a table."""
    return list(dict.fromkeys([SCIENCE, *modes]))


def exits_of(modes: Mapping[str, Mode], name: str) -> tuple[Exit, ...]:
    """The exits of a mode. The science mode has none unless it has a table."""
    return modes[name].leave if name in modes else ()


def reachable_modes(modes: Mapping[str, Mode], first: str) -> list[str]:
    """A mode, and all to which its exits lead, directly or through others."""
    names = [first]
    for name in names:  # the list grows as it is read
        names += {each.to: None for each in exits_of(modes, name) if each.to not in names}
    return names


class ReleaseConditions(Section):
    """The state in which the test masses are released, and the mode in which a release starts.

    The four numbers bound the magnitude of the initial offset and speed on each axis of each test
    mass. `rate` is the angular velocity.
    """

    position: Annotated[float, quantity("m", 0, 1), OPTIONAL] = 200e-6
    velocity: Annotated[float, quantity("m/s", 0, 1), OPTIONAL] = 5e-6
    angle: Annotated[float, quantity("rad", 0, 1), OPTIONAL] = 2e-3
    rate: Annotated[float, quantity("rad/s", 0, 1), OPTIONAL] = 100e-6
    mode: Annotated[str, OPTIONAL] = "capture"
