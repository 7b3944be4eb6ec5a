"""Every signal's name, unit and order, stated once."""

from collections.abc import Iterable

SIDES = (1, 2)  # a spacecraft's two MOSAs, each with its test mass


def _named(names: str, unit: str, suffix: object = "") -> dict[str, str]:
    return {f"{name}{suffix}": unit for name in names.split()}


def _both_sides(*kinds: tuple[str, str]) -> dict[str, str]:
    return {name: unit for k in SIDES for names, unit in kinds for name in _named(names, unit, k)}


def _prefixed(prefix: str, units: dict[str, str]) -> dict[str, str]:
    return {f"{prefix}_{name}": unit for name, unit in units.items()}


_STATES = {
    **_named("sc_theta sc_eta sc_phi", "rad"),
    **_named("sc_wx sc_wy sc_wz", "rad/s"),
    **_both_sides(("x y z", "m"), ("theta eta phi", "rad")),
    **_both_sides(("vx vy vz", "m/s"), ("wx wy wz", "rad/s")),
    "mosa1": "rad",
    "mosa1_rate": "rad/s",
    "mosa2": "rad",
    "mosa2_rate": "rad/s",
}
_INPUTS = {
    **_named("sc_fx sc_fy sc_fz", "N"),
    **_named("sc_tx sc_ty sc_tz", "N m"),
    **_both_sides(("fx fy fz", "N"), ("tx ty tz", "N m")),
    **_named("mosa1_torque mosa2_torque", "N m"),
}
_FRAME_INPUTS = {
    **_named("frame_wx frame_wy frame_wz", "rad/s"),
    **_named("frame_ax frame_ay frame_az", "rad/s²"),
}
_SENSORS = _both_sides(
    ("ifo_x", "m"),
    ("ifo_eta ifo_phi", "rad"),
    ("grs_x grs_y grs_z", "m"),
    ("grs_theta grs_eta grs_phi ldws_eta ldws_phi", "rad"),
)
_BEAMS = _both_sides(("beam_eta beam_phi", "rad"))

GROUPS = {
    "drag_free": ("x1", "x2", "z1"),
    "attitude": ("sc_theta", "sc_eta", "sc_phi"),
    "pointing": ("opening",),
    "suspension": ("y1", "y2", "z2", "theta1", "eta1", "phi1", "theta2", "eta2", "phi2"),
}
GROUP_OF = {loop: group for group, loops in GROUPS.items() for loop in loops}
_LOOPS = {loop: _STATES.get(loop, "rad") for loop in GROUP_OF}

_PORTS_IN = {
    **_prefixed("guidance", _LOOPS),
    **_prefixed("disturbance", _INPUTS),
    **_prefixed("noise", _SENSORS),
    **_prefixed("noise", _INPUTS),
}
_PORTS_OUT = {
    **_STATES,
    **_prefixed("measured", _SENSORS),
    **_prefixed("error", _LOOPS),
    **_prefixed("command", _INPUTS),
    **_prefixed("applied", _INPUTS),
    **_both_sides(("acceleration_x", "m/s²")),
}

STATES = tuple(_STATES)
INPUTS = tuple(_INPUTS)
FRAME_INPUTS = tuple(_FRAME_INPUTS)
SENSORS = tuple(_SENSORS)
BEAMS = tuple(_BEAMS)  # the incoming beams' true angles, which the LDWS reads
LOOPS = tuple(_LOOPS)
CLOSED_LOOP_INPUTS = tuple(_PORTS_IN)
CLOSED_LOOP_OUTPUTS = tuple(_PORTS_OUT)

ACTUATOR_OF = {
    name: {"sc": "thrusters", "mo": "mosa"}.get(name[:2], "electrostatic") for name in INPUTS
}
UNITS = _PORTS_IN | _PORTS_OUT | _INPUTS | _FRAME_INPUTS | _SENSORS | _BEAMS | _LOOPS

KINDS = {
    "state": STATES,
    "plant input": INPUTS,
    "frame input": FRAME_INPUTS,
    "sensor": SENSORS,
    "loop": LOOPS,
    "closed-loop input": CLOSED_LOOP_INPUTS,
    "closed-loop output": CLOSED_LOOP_OUTPUTS,
}


def prefixed(prefix: str, names: Iterable[str]) -> list[str]:
    """The ports of one kind, such as every `guidance_<loop>`."""
    return [f"{prefix}_{name}" for name in names]


def indices(names: Iterable[str], among: tuple[str, ...]) -> list[int]:
    """Where each name stands in one of the orders above."""
    return [among.index(name) for name in names]
