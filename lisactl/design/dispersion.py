"""Dispersion: moving a design to one point of its uncertainty ranges.

A *point* has a value for each uncertain parameter of `parameters.py`. The robust check, the tuner,
the ranking of causes and Monte Carlo campaigns all move a design by the functions here.
"""

import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from lisactl import limits
from lisactl.design.model import Design, apply_changes
from lisactl.design.modes import mode_names, reachable_modes
from lisactl.design.overlaps import (
    determining_keys,
    require_distinct_ranges,
    wider_keys,
    with_narrower_keys,
)
from lisactl.design.parameters import Parameter, expand, full_value, moved_values, twin_of
from lisactl.design.scenarios import Scenario, changed_keys, changes_in_order, with_changed_keys
from lisactl.design.tree import as_tree, assignments, key_under, keys_overlap, leaves, value_at
from lisactl.errors import DesignError
from lisactl.support.arrays import Array

Values = Mapping[str, float]  # by the name of a parameter, or of a tolerance for all its parameters
DELAY_KEYS = ("dfacs.delay", "sensors.*.delay")
_MAX_DESCRIBED = 8


@functools.lru_cache(maxsize=16)
def uncertain_parameters(design: Design) -> tuple[Parameter, ...]:
    """The design's parameters that move something in at least one mode."""
    tolerances = design.uncertainty.tolerances
    modes = [design.in_mode(name) for name in mode_names(design.modes)] if tolerances else []
    parameters = [each for item in tolerances.items() for each in expand(*item, modes)]
    if parameters:
        parameters = with_narrower_keys(parameters, modes)
        require_distinct_ranges(parameters)
    if len(parameters) > limits.PARAMETERS:
        raise DesignError(
            f"uncertainty: its {len(parameters)} parameters are past the limit of "
            f"{limits.PARAMETERS}."
        )
    return tuple(parameters)


def neutral_point(parameters: Sequence[Parameter]) -> Array:
    """The point of the ranges that is nearest to the design as it is stated, (n_parameters,)."""
    return np.array([min(max(each.neutral, each.low), each.high) for each in parameters])


def range_ends(parameters: Sequence[Parameter]) -> Array:
    """The parameters' lower ends and their upper ends, (2, n_parameters)."""
    return np.array([[each.low for each in parameters], [each.high for each in parameters]])


def cone_pairs(parameters: Sequence[Parameter]) -> list[list[int]]:
    """The places of the two parameters of each cone."""
    places = {parameter.name: place for place, parameter in enumerate(parameters)}
    pairs = ([place, places.get(each.partner, -1)] for place, each in enumerate(parameters))
    return [pair for pair in pairs if pair[0] < pair[1]]


def within_ranges(parameters: Sequence[Parameter], point: Array) -> Array:
    """The nearest point that lies within every range and every cone."""
    point = np.clip(point, *range_ends(parameters))
    for pair in cone_pairs(parameters):
        length, radius = math.hypot(*point[pair]), parameters[pair[0]].high
        if length > radius * (1 + 1e-12):
            point[pair] *= radius / length
    return point


def in_mode(parameters: Sequence[Parameter], design: Design, mode: str) -> list[Parameter]:
    """The parameters as they act in one of a design's modes."""
    return _beside(design, _keys_of_mode(design, mode), parameters)


def _keys_of_mode(design: Design, mode: str) -> list[str]:
    changes = design.modes[mode].changes if mode in design.modes else {}
    return [key for key, _ in assignments(changes)]


def _beside(
    design: Design, own_keys: Sequence[str], parameters: Sequence[Parameter]
) -> list[Parameter]:
    """The parameters, where a mode or a change of a design sets some keys itself.

    A factor, an offset or a cone moves the value that it sets. A range would undo it, and is left
    out for the elements that it sets.
    """

    def is_set(key: str, position: tuple[int, ...]) -> bool:
        paths = [".".join([each, *map(str, position)]) for each in determining_keys(design, key)]
        return any(key_under(path, *own_keys) for path in paths)

    return [
        each._replace(elements=tuple(e for e in each.elements if not is_set(*e)))
        if each.kind == "range" and own_keys
        else each
        for each in parameters
    ]


def dispersed(
    design: Design, values: Values, parameters: Sequence[Parameter] | None = None
) -> Design:
    """The design with its uncertain parameters at `values`, in every mode and scenario.

    If a mode or a scenario's change sets one of the affected keys, its value is dispersed too.
    Freeze the design first, or its controllers will be redesigned for the dispersed plant.

    Args:
        values: a parameter that is left out moves nothing.
        parameters: by default the design's own.
    """
    parameters = uncertain_parameters(design) if parameters is None else parameters
    changes = _changes(design, _moved(design, parameters, values))
    for mode in design.modes:
        if affected := _affected_keys(design, parameters, _keys_of_mode(design, mode)):
            acting = in_mode(parameters, design, mode)
            forms = _dispersed_forms(design.in_mode(mode), acting, values, affected)
            own = _removals_by_key(design, mode, forms) | forms
            changes |= {f"modes.{mode}.{key}": value for key, value in own.items()}
    for name in design.scenarios:
        for place, text in _dispersed_changes(design, name, parameters, values):
            changes[f"scenarios.{name}.inject.{place}"] = text
    try:
        return apply_changes(design, changes)
    except DesignError as error:
        raise type(error)(f"uncertainty: the ranges hold an invalid design. {error}") from None


def _affected_keys(
    design: Design, parameters: Sequence[Parameter], own_keys: Collection[str]
) -> list[str]:
    """The keys that the parameters move, and that a mode's or a change's own keys may set."""
    return [
        key
        for key in dict.fromkeys(key for each in parameters for key, _ in each.elements)
        if any(
            keys_overlap(own, each) for each in (key, *wider_keys(design, key)) for own in own_keys
        )
    ]


def _removals_by_key(design: Design, mode: str, keys: Collection[str]) -> dict[str, object]:
    """A mode's removals of whole tables that hold some keys, as removals of each key in them.

    Nothing can be set below a removed table, so this lets the mode set those keys again.
    """
    removals: dict[str, object] = {}
    for table, value in assignments(design.modes[mode].changes):
        prefix = f"{table}."
        if value == "none" and any(key.startswith(prefix) for key in keys):
            inside = [
                key for key in (*dict(leaves(design.to_dict())), *keys) if key.startswith(prefix)
            ]
            removals[table] = {key.removeprefix(prefix): "none" for key in inside}
    return removals


def _dispersed_forms(
    design: Design, parameters: Sequence[Parameter], values: Values, keys: Sequence[str]
) -> dict[str, Array]:
    """The full forms of some keys at a point, whether the point moves them or not."""
    moved = _moved(design, parameters, values)
    forms = {key: moved.get(key, full_value(design, key)) for key in keys}
    return {key: form for key, form in forms.items() if form is not None}


def _dispersed_changes(
    design: Design, name: str, parameters: Sequence[Parameter], values: Values
) -> Iterator[tuple[int, str]]:
    """The place and the new text of each of a scenario's changes that sets an affected key.

    A change lasts through later modes, so one text must be right in all that the run can reach.
    """
    scenario = design.scenarios[name]
    first, *others = (
        dict(_changes_in_mode(design, scenario, mode, parameters, values))
        for mode in reachable_modes(design.modes, scenario.mode)
    )
    for place, settings in first.items():
        for other in (each[place] for each in others):
            for key in settings | other:
                if as_tree(settings.get(key)) != as_tree(other.get(key)):
                    raise DesignError(
                        f"scenarios.{name}: only some of the run's modes state {key}, so the "
                        f"tolerances cannot follow '{scenario.inject[place]}'. Set that key in "
                        "this change too."
                    )
        yield place, with_changed_keys(scenario.inject[place], settings)


def _changes_in_mode(
    design: Design, scenario: Scenario, mode: str, parameters: Sequence[Parameter], values: Values
) -> Iterator[tuple[int, dict[str, object]]]:
    """The place of each such change, and its dispersed values in one mode, in order of time."""
    present, own_keys = None, _keys_of_mode(design, mode)
    for place in changes_in_order(scenario):
        settings = {
            key: value
            for key, value in assignments(changed_keys(scenario.inject[place]))
            if _affected_keys(design, parameters, [key])
        }
        if settings:
            present = apply_changes(present or design.in_mode(mode), settings)
            own_keys += settings
            affected = _affected_keys(design, parameters, settings)
            acting = _beside(design, own_keys, parameters)
            forms = _dispersed_forms(present, acting, values, affected)
            yield place, _as_elements(design, forms, list(settings))


def _as_elements(
    design: Design, forms: Mapping[str, Array], own_keys: Sequence[str]
) -> dict[str, object]:
    """Full forms by key, cut to single elements where a change sets only those.

    The other elements may differ between modes, and must stay.
    """
    settings: dict[str, object] = {}
    for key, form in forms.items():
        setters = (key, *wider_keys(design, key))
        indices = [own[len(k) + 1 :] for k in setters for own in own_keys if keys_overlap(own, k)]
        if "" in indices:
            settings[key] = form
        else:
            settings |= {f"{key}.{k}": form[tuple(map(int, k.split(".")))] for k in indices}
    return settings


def _moved(design: Design, parameters: Sequence[Parameter], values: Values) -> dict[str, Array]:
    """The full form of each key that some values move, leaving the design's modes aside."""
    settings = [
        (each, value)
        for each in parameters
        if (value := values.get(each.name, values.get(each.tolerance))) is not None
    ]
    return {
        key: np.maximum(form, 0.0) if key_under(key, *DELAY_KEYS) else form
        for key, form in moved_values(design, settings).items()
    }


def _changes(design: Design, moved: Mapping[str, Array]) -> dict[str, object]:
    """The overrides, by design key, that give a design some full forms.

    They keep the design's shorter forms where they can: one gain for all axes, and one key for both
    test masses.
    """
    changes: dict[str, object] = dict(moved)
    for key, form in moved.items():
        is_gain = key_under(key, "sensors.*.gain", "actuators.*.gain")
        if is_gain and isinstance(value_at(design, key), float) and np.ptp(form) == 0:
            changes[key] = form[0]
        if (twin := twin_of(key)) and value_at(design, twin) is None:
            changes[twin] = own = moved.get(twin, full_value(design, twin))  # or it would follow
            if np.all(form == own):
                del changes[twin]
    return changes


def describe_point(
    parameters: Sequence[Parameter], values: Values, names: Sequence[str] = ()
) -> str:
    """A point as text, such as "mass ×1.05, extra_delay +0.1 s".

    Args:
        names: the parameters to show. By default they are the first few that are not neutral.
    """
    by_name = {each.name: each for each in parameters}
    moved = [
        name for name, each in by_name.items() if values.get(name, each.neutral) != each.neutral
    ]
    shown = names or moved[:_MAX_DESCRIBED]
    text = ", ".join(f"{name} {by_name[name].describe(values[name])}" for name in shown)
    if not names and len(moved) > len(shown):
        return f"{text}, and {len(moved) - len(shown)} more"
    return text or "the nominal values"
