"""The sensors, the actuators and the steady forces, as constant matrices."""

import math
from collections.abc import Sequence

import numpy as np

from lisactl.design import Design
from lisactl.design.fields import Matrix
from lisactl.signals import ACTUATOR_OF, BEAMS, INPUTS, SENSORS, SIDES, STATES, UNITS, indices
from lisactl.support.arrays import Array


def _reading(names: tuple[str, ...]) -> Array:
    """Which of `names` each ideal sensor reads: `ifo_x1` reads `x1`, `ldws_eta1` `beam_eta1`."""
    read = [name.replace("ldws", "beam") if "ldws" in name else name[4:] for name in SENSORS]
    return np.array([[float(target == name) for name in names] for target in read])


READS_STATES = _reading(STATES)
READS_BEAMS = _reading(BEAMS)


def sensor_mixing(design: Design) -> Array:
    """From what the 22 sensors should read to what they do."""
    mixing = np.eye(len(SENSORS))
    for kind, sensor in vars(design.sensors).items():
        for k in SIDES:
            channels = [name for name in SENSORS if name.startswith(kind) and name[-1] == str(k)]
            second = sensor.cross_talk2 if k == 2 else None
            _add_cross_talk(
                mixing, SENSORS, channels, sensor.cross_talk if second is None else second
            )
    return mixing


def actuator_mixing(design: Design) -> Array:
    """From the 20 commands to the forces and torques that they cause."""
    actuators = design.actuators
    electrodes = actuators.electrostatic
    second = electrodes.cross_talk if electrodes.cross_talk2 is None else electrodes.cross_talk2
    mixing = np.eye(len(INPUTS))
    for kind, ending, cross_talk in (
        ("thrusters", "", actuators.thrusters.cross_talk),
        ("electrostatic", "1", electrodes.cross_talk),
        ("electrostatic", "2", second),
        ("mosa", "", actuators.mosa.cross_talk),
    ):
        channels = [name for name in INPUTS if ACTUATOR_OF[name] == kind and name.endswith(ending)]
        _add_cross_talk(mixing, INPUTS, channels, cross_talk)
    return mixing * [getattr(actuators, ACTUATOR_OF[name]).gain for name in INPUTS]


def time_constants(design: Design) -> Array:
    return np.array([getattr(design.actuators, ACTUATOR_OF[name]).time_constant for name in INPUTS])


def constant_forces(design: Design) -> Array:
    return np.array([design.forces.get(name, 0.0) for name in INPUTS])


def command_limits(design: Design) -> Array:
    keys = {"N": "force_limit", "N m": "torque_limit"}
    actuators = ((getattr(design.actuators, ACTUATOR_OF[name]), name) for name in INPUTS)
    return np.array(
        [getattr(actuator, keys[UNITS[name]]) or math.inf for actuator, name in actuators]
    )


def _add_cross_talk(
    mixing: Array, order: tuple[str, ...], channels: Sequence[str], cross_talk: float | Matrix
) -> None:
    if not cross_talk:
        return
    block = np.array(cross_talk)
    if block.ndim == 0:  # one number has no unit, so it couples like channels only
        block = block * [[a != b and UNITS[a] == UNITS[b] for b in channels] for a in channels]
    places = indices(channels, order)
    mixing[np.ix_(places, places)] += block
