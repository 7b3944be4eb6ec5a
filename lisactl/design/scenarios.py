"""The design's table `scenarios`: named nonlinear runs, with limits on peaks and settling times."""

import contextlib
import json
from collections.abc import Callable, Mapping
from typing import Annotated, NamedTuple, Self

from pydantic import BeforeValidator, model_validator

from lisactl import limits
from lisactl.design.fields import (
    FROZEN,
    OPTIONAL,
    VEHICLE_SIGNALS,
    FrozenMap,
    KeyProblem,
    Section,
    as_list,
    bounded,
    keyed,
    keyed_by_output,
    one_of,
    quantity,
    user_named,
    whole_number,
    with_field_in_unit,
)
from lisactl.design.modes import ALLOWABLE_FAILURES, SCIENCE
from lisactl.design.tree import Tree, as_tree, standard_spelling
from lisactl.support.text import parse_value, split_items, split_name
from lisactl.support.units import to_unit

FINAL = "final"  # as a settling limit's `around`: the signal's value at the end of the run


class Settling(Section):
    """A limit on the time from which a signal stays within a band.

    Attributes:
        within: the band's half-width, in the signal's unit.
        by: the latest time, in s from the start of the run.
        around: the band's centre, in the signal's unit, or "final". By default it is the guidance
            for a loop's coordinate, and zero for any other signal.
    """

    within: Annotated[float, quantity("", 1e-40, 1e12)]
    by: Annotated[float, quantity("s", 1e-6, 1e12)]
    around: float | str | None = None


def _settling_in_unit(table: object, unit: str) -> object:
    table = with_field_in_unit(table, "within", unit)
    is_final = isinstance(table, Mapping) and table.get("around") == FINAL
    return table if is_final else with_field_in_unit(table, "around", unit)


def _texts(value: object) -> tuple[str, ...]:
    """One text or a list of them, as a tuple."""
    texts = [value] if isinstance(value, str) else as_list(value)
    if not all(isinstance(text, str) for text in texts):
        raise ValueError(f"expected text or a list of texts, got {value!r}")
    return tuple(texts)


def _initial_value(state: str, value: object) -> float:
    return bounded(value, VEHICLE_SIGNALS.get().units[state], -1e6, 1e6)


class Scenario(Section):
    """A nonlinear run, and what it must meet besides not failing.

    Attributes:
        duration, noise, seed, mode, initial_state, allow: as `simulate` takes them.
        inject: the injections and changes, each as the text that `--inject` takes.
        peak: by output, the greatest magnitude that is allowed, in the output's unit.
        settle: by output, the limit on its settling time.
    """

    duration: Annotated[float, quantity("s", 1e-3, 1e12)]
    noise: Annotated[
        bool | tuple[str, ...],
        BeforeValidator(lambda value: value if isinstance(value, bool) else _texts(value)),
        OPTIONAL,
    ] = True
    seed: Annotated[int, whole_number(0, 2**53), OPTIONAL] = 0
    mode: Annotated[str, OPTIONAL] = SCIENCE
    initial_state: Annotated[
        Mapping[str, float], keyed(lambda signals: signals.states, _initial_value), FROZEN, OPTIONAL
    ] = FrozenMap()
    inject: Annotated[tuple[str, ...], BeforeValidator(_texts), OPTIONAL] = ()
    allow: Annotated[
        tuple[Annotated[str, one_of(*ALLOWABLE_FAILURES)], ...], BeforeValidator(_texts), OPTIONAL
    ] = ()
    peak: Annotated[
        Mapping[str, float],
        keyed_by_output(lambda limit, unit: bounded(limit, unit, 1e-40, 1e12)),
        FROZEN,
        OPTIONAL,
    ] = FrozenMap()
    settle: Annotated[
        Mapping[str, Settling], keyed_by_output(_settling_in_unit), FROZEN, OPTIONAL
    ] = FrozenMap()

    @model_validator(mode="after")
    def _check_settling_times(self) -> Self:
        for output, settling in self.settle.items():
            if settling.by >= self.duration:
                raise KeyProblem(
                    f"settle.{output}.by",
                    f"it must come before the run's end at {self.duration:g} s, or nothing shows "
                    "that the signal stays settled",
                )
        return self


Scenarios = Annotated[Mapping[str, Scenario], user_named(limits.SCENARIOS), FROZEN, OPTIONAL]


def map_scenario_paths(tree: Tree, convert: Callable[[str], str]) -> None:
    """Replace the path in each `file:` injection of a design's tree, in place."""
    scenarios = tree.get("scenarios")
    for table in scenarios.values() if isinstance(scenarios, dict) else ():
        inject = table.get("inject") if isinstance(table, dict) else None
        if isinstance(inject, str | list):
            texts = [inject] if isinstance(inject, str) else inject
            table["inject"] = [_with_path(t, convert) if isinstance(t, str) else t for t in texts]


def changed_keys(text: str) -> dict[str, object]:
    """The values that the text of a `change:` gives, by design key; none for another injection."""
    kind, _, rest = text.partition(":")
    items = split_items(rest)[1:] if kind.strip().lower() == "change" else []
    pairs = (item.split("=", 1) for item in items)
    return {
        standard_spelling(pair[0].strip()): parse_value(pair[1].strip())
        for pair in pairs
        if len(pair) == 2
    }


def changes_in_order(scenario: Scenario) -> list[int]:
    """The places of a scenario's changes among its injections, in the order of their times."""
    times = {}
    for place, text in enumerate(scenario.inject):
        if changed_keys(text):
            with contextlib.suppress(ValueError):  # the run itself refuses a bad time
                times[place] = to_unit(split_items(text.partition(":")[2])[0], "s")
    return sorted(times, key=times.__getitem__)


def with_changed_keys(text: str, values: Mapping[str, object]) -> str:
    """The text of a `change:` that sets some more keys, after its own."""
    assignments = (f"{key}={json.dumps(as_tree(value))}" for key, value in values.items())
    own = [item for item in split_items(text) if item.partition("=")[0].strip() not in values]
    return ",".join([*own, *assignments])


def scenario_files(scenarios: Mapping[str, Scenario]) -> list[str]:
    """The paths of the files that some scenarios inject."""
    texts = [text for scenario in scenarios.values() for text in scenario.inject]
    return [parts.path for parts in map(_split_at_path, texts) if parts]


class _FileInjection(NamedTuple):
    """The text of a `file:` injection, in three parts."""

    before: str
    path: str
    after: str


def _split_at_path(text: str) -> _FileInjection | None:
    """Find an injection's path: the argument `path=`, or else the second. None if it has none."""
    kind, _, rest = text.partition(":")
    if kind.strip().lower() not in ("file", "csv"):
        return None
    items = split_items(rest, "," if "," in rest else ":")
    parts = [split_name(item) for item in items]
    named = [k for k, part in enumerate(parts) if len(part) == 2 and part[0].strip() == "path"]
    for k in named or [k for k, part in enumerate(parts) if len(part) == 1][1:2]:
        before = f"{kind}:" + ",".join([*items[:k], "path=" if named else ""])
        return _FileInjection(before, parts[k][-1].strip(' "'), ",".join(["", *items[k + 1 :]]))
    return None


def _with_path(text: str, convert: Callable[[str], str]) -> str:
    parts = _split_at_path(text)
    return f'{parts.before}"{convert(parts.path)}"{parts.after}' if parts else text
