"""The keys that have no effect on a design, because of the values of other keys.

A *rule* looks at one dotted key of a design in one mode. It returns the words that complete
"<key> has no effect ...", or "" if the key has an effect. `_RULES` lists the keys to which each
rule applies.
"""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from lisactl.design.control import SHAPING_KEYS, LoopSettings, explicit_blocks
from lisactl.design.fields import Section
from lisactl.design.modes import exits_of, mode_names
from lisactl.design.noise import NoiseSource, settable_sources
from lisactl.design.overlaps import with_narrower_keys
from lisactl.design.parameters import expand
from lisactl.design.tables import DesignTables, merged_settings, noise_settings, signals_of
from lisactl.design.tree import key_under
from lisactl.errors import NoEffectWarning
from lisactl.signals import COMMON, GROUP_OF, GROUPS, LOOPS, SIDES


class Setting(NamedTuple):
    """A key that the user has set, as a rule sees it."""

    design: DesignTables  # in one mode, with the key set
    parts: list[str]  # of the dotted key
    set_with: Collection[str]  # all the dotted keys that were set at the same time


def why_unused(designs: Iterable[DesignTables], key: str, set_with: Collection[str]) -> str:
    """The reason why a key has no effect on any of `designs`, or "" if it has one on some."""
    rules = [rule for rule, patterns in _RULES if key_under(key, *patterns)]
    first_reason = ""
    for design in designs if rules else ():
        setting = Setting(design, key.split("."), set_with)
        reason = next(filter(None, (rule(setting) for rule in rules)), "")
        if not reason:
            return ""
        first_reason = first_reason or reason
    return first_reason


def warn_of_unused_keys(reasons: Mapping[str, str], prefix: str = "") -> None:
    """Warn of each key in `reasons`. The warning points at the caller of this function's caller."""
    for key, reason in reasons.items():
        warnings.warn(f"{prefix}{key} has no effect {reason}.", NoEffectWarning, stacklevel=3)


def _six_axis_limit(setting: Setting) -> str:
    has_units = setting.design.actuators.thrusters.units
    return "beside thruster units, whose ranges replace it" if has_units else ""


def _needs_units(setting: Setting) -> str:
    return "" if setting.design.actuators.thrusters.units else "without thruster units"


def _default_of_units(setting: Setting) -> str:
    field, units = setting.parts[2], setting.design.actuators.thrusters.units.values()
    is_inherited = any(unit.enabled and getattr(unit, field) is None for unit in units)
    return "" if is_inherited else f"since every unit in use has its own {field}"


def _key_of_unit(setting: Setting) -> str:
    name, field = setting.parts[3:5]
    unit = setting.design.actuators.thrusters.units.get(name)
    return f"while {name} is disabled" if unit and not unit.enabled and field != "enabled" else ""


def _needs_all_units(setting: Setting) -> str:
    units = setting.design.actuators.thrusters.units.values()
    return "" if all(unit.enabled for unit in units) else "once a unit is disabled"


def _loss_after_loss(setting: Setting) -> str:
    return _needs_all_units(setting) if setting.design.requirements.thruster_loss else ""


def _bias_floor(setting: Setting) -> str:
    design, thrusters = setting.design, setting.design.actuators.thrusters
    if _needs_all_units(setting):  # the bias is then redesigned
        return ""
    if thrusters.stated_bias is not None:
        return "on the bias, which is stated"
    frozen = design.dfacs.nominal and design.dfacs.nominal.thrust
    is_frozen_now = any(key_under(key, "dfacs.nominal") for key in setting.set_with)
    return "on the bias, which is frozen" if frozen and frozen.bias and not is_frozen_now else ""


def _mosa_mass_property(setting: Setting) -> str:
    return "" if setting.design.mosa.moving_mass else "unless mosa.moving_mass is true"


def _place_in_orbit(setting: Setting) -> str:
    return "on the static orbit" if setting.design.orbit.source == "static" else ""


def _anti_windup(setting: Setting) -> str:
    actuators = setting.design.actuators
    limits = [
        vars(kind).get("force_limit") or kind.torque_limit for kind in vars(actuators).values()
    ]
    return "" if any(limits) or actuators.thrusters.units else "since no actuator has a limit"


def _loops_that_read(setting: Setting) -> list[str]:
    """The loops that take a key from its table, and so not from a table of their own."""
    table, field = setting.parts[1:3]
    tables = setting.design.loops
    return [
        loop
        for loop in GROUPS.get(table, (table,))
        if loop == table or getattr(tables.get(loop), field, None) is None
    ]


def _masked_by_controller(setting: Setting) -> str:
    """A shaping key of a loop with an explicit controller, or a group's masked controller.

    If that controller was set at the same time, the masking is taken to be meant where it leaves
    some of the table's loops alone, or where the design was frozen.
    """
    design, (table, field) = setting.design, setting.parts[1:3]
    loops, blocks = GROUPS.get(table, (table,)), explicit_blocks(design.loops)
    masked = [loop for loop in loops if loop in blocks]
    if field == "controller":
        masked = [loop for loop in masked if table in GROUPS and blocks[loop].table != table]
    if design.dfacs.nominal or len(masked) < len(loops):
        masked = [
            loop
            for loop in masked
            if not any(
                key_under(key, f"loops.{blocks[loop].table}.controller") for key in setting.set_with
            )
        ]
    if not masked:
        return ""
    return (
        f"on {', '.join(masked)}: the controller is explicit or frozen. Set "
        f'loops.{blocks[masked[0]].table}.controller = "none" to drop that one'
    )


def _sensor_beside_readings(setting: Setting) -> str:
    blocks = explicit_blocks(setting.design.loops)
    loops = [loop for loop in _loops_that_read(setting) if f"ifo_{loop}" in COMMON.sensors]
    ignoring = [loop for loop in loops if loop in blocks and not blocks[loop].takes_error(loop)]
    if not ignoring:
        return ""
    return f"on {', '.join(ignoring)}, whose controller takes readings by name, and not its error"


def _masked_by_loops(setting: Setting) -> str:
    if setting.parts[2] == "controller" or _loops_that_read(setting):
        return ""
    return f"since each loop of the group has its own {setting.parts[2]}"


def _ratio_of_absent_section(setting: Setting) -> str:
    count = {"integrator_ratio": "integrators", "roll_off_ratio": "roll_off_order"}[
        setting.parts[2]
    ]
    default = LoopSettings.model_fields[count].default
    for loop in _loops_that_read(setting):
        if merged_settings(setting.design.loops, (GROUP_OF[loop], loop)).get(count, default):
            return ""
    return f"while {count} is 0"


def _masked_margin(setting: Setting) -> str:
    (table, field), tables = setting.parts[2:4], setting.design.requirements.margins
    for loop in LOOPS:
        if _most_specific(tables, ("all", GROUP_OF[loop], loop), field) == table:
            return ""
    return f"since a more specific table sets {field} for each of its loops"


def _most_specific(tables: Mapping[str, Section], names: Iterable[str], field: str) -> str | None:
    """The last of the named tables that sets a field."""
    setters = [name for name in names if getattr(tables.get(name), field, None) is not None]
    return setters[-1] if setters else None


def _noise_key(setting: Setting) -> str:
    design, (table, field) = setting.design, setting.parts[1:3]
    sources = [s for s in settable_sources(signals_of(design)).values() if table in s.keys]
    if not sources:
        return "without thruster units"
    reasons = [
        _why_silent(design, source, field)
        if not _most_specific(design.noise, source.keys[source.keys.index(table) + 1 :], field)
        else f"since a more specific table sets {field} for {source.name}"
        for source in sources
    ]
    return reasons[0] if all(reasons) else ""


def _why_silent(design: DesignTables, source: NoiseSource, field: str) -> str:
    """Why a noise source is silent whatever the value of one of its fields; "" if it is not."""
    units, settings = design.actuators.thrusters.units, noise_settings(design, source)
    if source.kind == "actuator" and source.group == "thrusters" and units:
        return "beside thruster units, whose noise replaces it: see noise.thrust"
    if source.kind == "thrust" and not units[source.subject].enabled:
        return f"while {source.subject} is disabled"
    if field != "enabled" and settings.enabled is False:
        return f"while the source {source.name} is disabled"
    has_no_level = settings.asd == 0 or (settings.asd is None and source.kind != "thrust")
    if (field != "asd" and has_no_level) or (field != "scale" and settings.scale == 0):
        return f"since the source {source.name} has a level of zero"
    return ""


def _tolerance_on_nothing(setting: Setting) -> str:
    """A tolerance that moves no number, or only keys that have no effect themselves."""
    uncertainty, (_, name, *rest) = setting.design.uncertainty, setting.parts
    is_entry = name == "parameters" and rest
    tolerance = (uncertainty.parameters if is_entry else uncertainty.tolerances).get(
        rest[0] if is_entry else name
    )
    if tolerance is None:
        return ""
    parameters = with_narrower_keys(expand(name, tolerance, [setting.design]), [setting.design])
    keys = dict.fromkeys(key for each in parameters for key, _ in each.elements)
    if not keys:
        return f"since {tolerance.key} is absent or zero"
    reasons = [why_unused([setting.design], key, ()) for key in keys]
    return reasons[0] if all(reasons) else ""


def _band_without_limit(setting: Setting) -> str:
    tdi = setting.design.requirements.tdi
    is_used = any(isinstance(limit, float) for limit in (tdi.excess, tdi.strain))
    return "" if is_used else "without a limit that is a plain number"


def _seed_without_noise(setting: Setting) -> str:
    scenario = setting.design.scenarios.get(setting.parts[1])
    return "" if scenario and scenario.noise else "without noise"


def _release_without_mode(setting: Setting) -> str:
    mode = setting.design.release.mode
    return "" if mode in mode_names(setting.design.modes) else f"without a mode '{mode}'"


def why_never_taken(design: DesignTables, mode: str, in_mode: DesignTables) -> str:
    """The rule for a mode's exits: one that waits for a sensor without a range is never taken."""
    ranges = {
        sensor.name: limit
        for kind, settings in vars(in_mode.sensors).items()
        for side in SIDES
        for sensor, limit in zip(
            COMMON.sensors.of_kind(kind, side), settings.range or (), strict=False
        )
    }
    for mode_exit in exits_of(design.modes, mode):
        waits_for_range = any(mode_exit.is_triggered_by("range", name) for name in COMMON.sensors)
        if waits_for_range and not any(
            limit and mode_exit.is_triggered_by("range", name) for name, limit in ranges.items()
        ):
            return f"on the event '{mode_exit.event}', since no such sensor has a range there"
    return ""


_THRUSTERS = "actuators.thrusters"
_RULES: list[tuple[Callable[[Setting], str], list[str]]] = [
    (_six_axis_limit, [f"{_THRUSTERS}.force_limit", f"{_THRUSTERS}.torque_limit"]),
    (
        _needs_units,
        [
            *(f"{_THRUSTERS}.{key}" for key in ("range", "resolution", "bias", "bias_floor")),
            f"{_THRUSTERS}.specific_impulse",
            "requirements.thruster_loss",
        ],
    ),
    (_default_of_units, [f"{_THRUSTERS}.{key}" for key in ("range", "resolution", "bias")]),
    (_key_of_unit, [f"{_THRUSTERS}.units.*.*"]),
    (_needs_all_units, [f"{_THRUSTERS}.bias", f"{_THRUSTERS}.units.*.bias"]),
    (_bias_floor, [f"{_THRUSTERS}.bias_floor"]),
    (_loss_after_loss, ["requirements.thruster_loss"]),
    (_mosa_mass_property, ["mosa.mass", "mosa.centre_of_mass", "mosa.inertia_tensor"]),
    (_place_in_orbit, ["orbit.start", "orbit.spacecraft"]),
    (_anti_windup, ["dfacs.anti_windup"]),
    (_masked_by_controller, [f"loops.*.{key}" for key in (*SHAPING_KEYS, "controller")]),
    (_sensor_beside_readings, ["loops.*.sensor"]),
    (_masked_by_loops, ["loops.*.*"]),
    (_ratio_of_absent_section, ["loops.*.integrator_ratio", "loops.*.roll_off_ratio"]),
    (_masked_margin, ["requirements.margins.*.*"]),
    (_band_without_limit, ["requirements.tdi.band"]),
    (_noise_key, ["noise.*.*"]),
    (_tolerance_on_nothing, ["uncertainty.*"]),
    (_seed_without_noise, ["scenarios.*.seed"]),
    (_release_without_mode, ["release"]),
]
