"""Tolerances that meet on one number, directly or through a key that another inherits.

A *narrower* key inherits the value of a *wider* one unless it is stated: `noise.ifo_x.scale`
inherits from `noise.ifo.scale`, and a thruster unit's `range` from that of all thrusters. Once a
narrower key has a value, whether from the design or from a tolerance of its own, moving the wider
key alone would no longer move it. So the wider key's parameters move it too.
"""

from collections.abc import Collection, Sequence

from lisactl.design.noise import settable_sources
from lisactl.design.parameters import Element, Parameter, expand, twin_of
from lisactl.design.scenarios import changed_keys
from lisactl.design.tables import DesignTables, signals_of
from lisactl.design.tree import key_under, keys_overlap, value_at
from lisactl.errors import DesignError

_THRUSTERS = "actuators.thrusters"
_UNIT_FIELDS = ("range", "resolution")  # that a thruster unit inherits


def wider_keys(design: DesignTables, key: str) -> list[str]:
    """The keys from which a key of the plant inherits, the nearest first."""
    parts = key.split(".")
    table, name, field = parts[0], parts[1], parts[-1]
    if table == "noise":
        sources = settable_sources(signals_of(design)).values()
        names = next((each.keys for each in sources if name in each.keys), (name,))
        return [f"noise.{wider}.{field}" for wider in reversed(names[: names.index(name)])]
    if key_under(key, f"{_THRUSTERS}.units") and field in _UNIT_FIELDS:
        return [f"{_THRUSTERS}.{field}"]
    return [key[:-1]] if twin_of(key[:-1]) == key else []


def determining_keys(design: DesignTables, key: str) -> list[str]:
    """A key and its `wider_keys`, up to the first that is stated. Setting any changes its value."""
    keys = [key, *wider_keys(design, key)]
    stated = (place for place, each in enumerate(keys) if _is_stated(design, each))
    return keys[: next(stated, len(keys)) + 1]


def _is_stated(design: DesignTables, key: str) -> bool:
    try:
        return value_at(design, key) is not None
    except KeyError:  # a table under `noise` may be absent
        return False


def with_narrower_keys(
    parameters: Sequence[Parameter], modes: Sequence[DesignTables]
) -> list[Parameter]:
    """The parameters, each extended to the narrower keys that would otherwise hide its own.

    Those are the keys that another tolerance moves, or that the design, a mode or a scenario
    states. A range replaces a value, so it leaves out a key that has a value or a range of its own.

    Args:
        modes: the design in each of its modes, with science mode first.
    """
    design, keys_of = modes[0], dict[str, set[str]]()  # the latter by tolerance
    for each in parameters:
        keys_of.setdefault(each.tolerance, set()).update(key for key, _ in each.elements)
    moved = set().union(*keys_of.values())
    ranged = {key for each in parameters if each.kind == "range" for key, _ in each.elements}
    texts = [text for scenario in design.scenarios.values() for text in scenario.inject]
    changed = [key for text in texts for key in changed_keys(text)]
    hiding = [
        key
        for key in _inheriting_keys(design, moved)
        if key in moved
        or any(_is_stated(mode, key) for mode in modes)
        or any(keys_overlap(key, each) for each in changed)
    ]

    def extended(parameter: Parameter) -> Parameter:
        elements = list(parameter.elements)
        for key in hiding:
            # Where one tolerance covers several of these keys, only the nearest counts.
            lineage = (key, *wider_keys(design, key))
            nearest = next((each for each in lineage if each in keys_of[parameter.tolerance]), key)
            added = [Element(key, at) for own, at in parameter.elements if own == nearest != key]
            if parameter.kind != "range":
                elements += added
            elif added and key not in ranged:
                inherits = [nearest in determining_keys(mode, key) for mode in modes]
                if inherits[0]:
                    elements += added
                elif any(inherits) and key in moved:
                    raise DesignError(
                        f"uncertainty: {parameter.tolerance} cannot be a range, since {key} has "
                        "another tolerance and inherits it in some modes only. Give a factor."
                    )
        return parameter._replace(elements=tuple(elements))

    return [extended(each) for each in parameters]


def _inheriting_keys(design: DesignTables, keys: set[str]) -> list[str]:
    """The keys of noises and of thruster units that inherit from any of some keys."""
    sources = settable_sources(signals_of(design)).values()
    names = dict.fromkeys(name for source in sources for name in source.keys)
    candidates = [
        *(f"noise.{name}.{field}" for name in names for field in ("asd", "scale")),
        *(
            f"{_THRUSTERS}.units.{unit}.{field}"
            for unit in design.actuators.thrusters.units
            for field in _UNIT_FIELDS
        ),
    ]
    return [key for key in candidates if keys.intersection(wider_keys(design, key))]


def range_exclusions(design: DesignTables, own_keys: Collection[str]) -> dict[str, object]:
    """The overrides that keep a design's ranges off some keys, which a mode or a campaign sets.

    A range would replace the value that was set. One that is left with nothing to move is removed.
    """
    changes: dict[str, object] = {}
    if design.uncertainty.opening and any(key_under("orbit.opening", own) for own in own_keys):
        changes["uncertainty.opening"] = None
    for name, tolerance in design.uncertainty.parameters.items():
        if tolerance.kind != "range":
            continue
        covered = (key for each in expand(name, tolerance, [design]) for key, _ in each.elements)
        excluded = [
            key + own[len(setter) :]  # with the index, if `own` sets one element
            for key in dict.fromkeys(covered)
            for setter in determining_keys(design, key)
            for own in own_keys
            if keys_overlap(own, setter)
        ]
        if excluded:
            rest = tolerance.model_copy(update={"excluding": (*tolerance.excluding, *excluded)})
            is_needed = bool(expand(name, rest, [design]))
            changes[f"uncertainty.parameters.{name}"] = rest if is_needed else None
    return changes


def require_distinct_ranges(parameters: Sequence[Parameter]) -> None:
    """Refuse two ranges on one number, since each would replace the other's value."""
    owners: dict[Element, str] = {}
    for each in (each for each in parameters if each.kind == "range"):
        for element in each.elements:
            if (owner := owners.setdefault(element, each.tolerance)) != each.tolerance:
                raise DesignError(
                    f"uncertainty: {owner} and {each.tolerance} both give a range to "
                    f'{element.key}. Set one of them to "none", or give it `excluding`.'
                )
