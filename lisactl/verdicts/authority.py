"""Authority: the hardware's limits on signals, and how much of each limit the design needs.

A limited signal has a constant value at trim, the steady state under the design's constant forces,
and noise of standard deviation σ around it. With k = `requirements.authority_factor`, it needs

    |trim value| + k σ ≤ limit.

This module gives the trim values and the limits, and `evaluation.py` adds the noise. A thruster
unit can only push, so its range has two different ends. It is judged here, with its noise:

    mean thrust + k σ ≤ max_thrust,    min_thrust + k σ ≤ mean thrust.
"""

import math
from typing import NamedTuple

import numpy as np

from lisactl.dfacs.model import LoopModel
from lisactl.dfacs.noise_response import NoiseResponse, Scaling
from lisactl.hardware.instruments import command_limits, sensor_ranges
from lisactl.hardware.thrusters import ThrusterSet, ThrustLoad
from lisactl.signals import SIDES
from lisactl.support.arrays import Array
from lisactl.verdicts.thruster_loss import ThrusterLosses, load_of

# The cap on a thruster's ratio. It is the ratio of a unit that would have to pull, and of a loss
# for which `ThrusterLosses.without` returns nothing.
_MAX_THRUST_RATIO = 100.0


class LimitedSignal(NamedTuple):
    """A closed-loop output's value at trim and the hardware's limit on it, in the output's unit."""

    trim_value: float
    limit: float  # on the magnitude
    quantity: str  # an actuator's "command", a test mass's "position" or a sensor's "reading"


class ThrustUtilisation(NamedTuple):
    """The tightest of some inequalities on thruster units, as required ≤ available, in N."""

    required: float
    available: float
    standard_deviation: float  # σ of the unit's command
    branches: tuple[float, ...] = ()  # the ratios of all of those inequalities

    @property
    def ratio(self) -> float:
        """required / available, capped at `_MAX_THRUST_RATIO`."""
        if self.required < _MAX_THRUST_RATIO * self.available:
            return self.required / self.available
        return _MAX_THRUST_RATIO


def limited_signals(model: LoopModel) -> dict[str, LimitedSignal]:
    """Every command, test-mass position and sensor reading with a finite limit, by output name."""
    design, wiring = model.design, model.wiring
    signals = limited_commands(model)
    states = dict(zip(wiring.signals.states, model.trim.state.tolist(), strict=True))
    for side in SIDES:
        for axis, gap in zip("xyz", design.test_mass.gaps, strict=True):
            signals[f"{axis}{side}"] = LimitedSignal(states[f"{axis}{side}"], gap, "position")
    names = wiring.signals.outputs.part("measured")
    readings = wiring.sensing @ (model.trim.state - wiring.plant.state)
    for name, reading, sensor_range in zip(names, readings, sensor_ranges(design), strict=True):
        signals[name] = LimitedSignal(float(reading), float(sensor_range), "reading")
    return {name: signal for name, signal in signals.items() if math.isfinite(signal.limit)}


def limited_commands(model: LoopModel) -> dict[str, LimitedSignal]:
    """Every actuator command, in N or N m, by output name. The limit is inf where there is none."""
    commands = (model.wiring.decoupling @ model.trim.demand).tolist()
    pairs = zip(commands, command_limits(model.design).tolist(), strict=True)
    signals = (LimitedSignal(command, limit, "command") for command, limit in pairs)
    return dict(zip(model.wiring.signals.outputs.part("command"), signals, strict=True))


def thruster_utilisations(
    model: LoopModel, noise: NoiseResponse, scaling: Scaling
) -> tuple[dict[str, ThrustUtilisation], dict[str, ThrustUtilisation]]:
    """The utilisation of the thruster units, as they are and after the loss of any one of them.

    A loss is known to the allocation, which shares the load among the other units, with a new bias.
    Losses are judged only if `requirements.thruster_loss` is set and no unit is lost already.

    Args:
        noise: that of the model's thrust commands, to which the `scaling` is then applied.

    Returns:
        Two mappings by the unit's name: the utilisation of that unit, and the worst utilisation
        among the other units once that unit is lost.
    """
    thrusters, requirements = model.wiring.thrusters, model.design.requirements
    factor = requirements.authority_factor
    load, after_loss = load_of(model, noise.scaled(scaling)), {}
    if requirements.thruster_loss and thrusters.enabled.all():
        losses = ThrusterLosses(model, noise, scaling)
        infeasible = ThrustUtilisation(1.0, 0.0, math.nan)
        for name in thrusters.names:
            degraded = losses.without(name, load)
            others = list(_utilisations(*degraded, factor).values()) if degraded else []
            after_loss[name] = _tightest(others) if others else infeasible
    return _utilisations(thrusters, load, model.bias, factor), after_loss


def _utilisations(
    thrusters: ThrusterSet, load: ThrustLoad, bias: Array, factor: float
) -> dict[str, ThrustUtilisation]:
    """The utilisation of each enabled unit, by name. `bias` is (n_units,), in N; `factor` is k."""
    means, sigmas = (
        thrusters.allocation @ load.constant + bias,
        thrusters.standard_deviations(load),
    )
    utilisations = {}
    for unit in np.flatnonzero(thrusters.enabled):
        mean, sigma = float(means[unit]), float(sigmas[unit])
        upper = ThrustUtilisation(mean + factor * sigma, float(thrusters.max_thrust[unit]), sigma)
        lower = ThrustUtilisation(float(thrusters.min_thrust[unit]) + factor * sigma, mean, sigma)
        utilisations[thrusters.names[unit]] = _tightest([upper, lower])
    return utilisations


def _tightest(utilisations: list[ThrustUtilisation]) -> ThrustUtilisation:
    branches = tuple(ratio for each in utilisations for ratio in each.branches or [each.ratio])
    return max(utilisations, key=lambda each: each.ratio)._replace(branches=branches)
