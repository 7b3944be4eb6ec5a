"""The sensors, the actuators and the steady forces, as constant matrices."""

import functools
import math

import numpy as np

from lisactl.design import Design
from lisactl.design.fields import Matrix
from lisactl.design.hardware import Sensor
from lisactl.signals import COMMON, INPUTS, SENSOR_KINDS, SIDES, Layout
from lisactl.support.arrays import Array


@functools.lru_cache(maxsize=64)
def reading(truth: Layout) -> Array:
    """Which of some true signals each ideal sensor reads: the one on its axis and its side."""
    matrix = np.zeros((len(COMMON.sensors), len(truth)))
    for row, sensor in enumerate(COMMON.sensors.signals):
        read = truth.where(SENSOR_KINDS[sensor.kind], sensor.side)
        matrix[row, truth.places(true.name for true in read if true.axis == sensor.axis)] = 1
    return matrix


def sensor_mixing(design: Design) -> Array:
    """From what the sensors should read to what they do."""
    mixing = np.eye(len(COMMON.sensors))
    for kind, sensor in vars(design.sensors).items():
        _add_to_each_side(mixing, COMMON.sensors, kind, sensor.cross_talk, sensor.cross_talk2)
    return mixing * np.array([sensor.gain for sensor in sensors_of(design)])[:, None]


def sensors_of(design: Design) -> list[Sensor]:
    """For each sensor, the table of its kind."""
    return [getattr(design.sensors, signal.kind) for signal in COMMON.sensors.signals]


def sensor_ranges(design: Design) -> Array:
    ranges = np.full(len(COMMON.sensors), math.inf)
    for kind, sensor in vars(design.sensors).items():
        if not sensor.range:
            continue
        for side in SIDES:
            places = COMMON.sensors.places(each.name for each in COMMON.sensors.where(kind, side))
            ranges[places] = [size or math.inf for size in sensor.range]
    return ranges


def actuator_mixing(design: Design) -> Array:
    """From the 20 commands to the forces and torques that they cause."""
    actuators, inputs = design.actuators, COMMON.inputs
    electrodes = actuators.electrostatic
    mixing = np.eye(len(inputs))
    _add_cross_talk(mixing, inputs, "thrusters", actuators.thrusters.cross_talk)
    _add_to_each_side(
        mixing, inputs, "electrostatic", electrodes.cross_talk, electrodes.cross_talk2
    )
    _add_cross_talk(mixing, inputs, "mosa", actuators.mosa.cross_talk)
    return mixing * [getattr(actuators, signal.kind).gain for signal in inputs.signals]


def time_constants(design: Design) -> Array:
    actuators = [getattr(design.actuators, signal.kind) for signal in COMMON.inputs.signals]
    return np.array([actuator.time_constant for actuator in actuators])


def constant_forces(design: Design) -> Array:
    return np.array([design.forces.get(name, 0.0) for name in INPUTS])


def command_limits(design: Design) -> Array:
    limits = []
    for signal in COMMON.inputs.signals:
        actuator = getattr(design.actuators, signal.kind)
        limit = actuator.force_limit if signal.unit == "N" else actuator.torque_limit
        has_units = signal.kind == "thrusters" and actuator.units  # their ranges are its limits
        limits.append(math.inf if has_units or not limit else limit)
    return np.array(limits)


def _add_to_each_side(
    mixing: Array, layout: Layout, kind: str, first: float | Matrix, second: float | Matrix | None
) -> None:
    for side, cross_talk in zip(SIDES, (first, first if second is None else second), strict=True):
        _add_cross_talk(mixing, layout, kind, cross_talk, side)


def _add_cross_talk(
    mixing: Array, layout: Layout, kind: str, cross_talk: float | Matrix, side: int = 0
) -> None:
    if not cross_talk:
        return
    block, channels = np.array(cross_talk), layout.where(kind, side)
    if block.ndim == 0:  # one number has no unit, so it couples like channels only
        block = block * [[a != b and a.unit == b.unit for b in channels] for a in channels]
    places = layout.places(channel.name for channel in channels)
    mixing[np.ix_(places, places)] += block
