"""What the hardware allows of each signal that it limits, and how much of that the trim takes."""

import math
from typing import NamedTuple

from lisactl.dfacs.model import LoopModel
from lisactl.dfacs.trim import Trim, trim
from lisactl.hardware.instruments import command_limits
from lisactl.signals import SIDES


class Allowance(NamedTuple):
    constant: float
    limit: float  # of the signal's size


def allowances(model: LoopModel) -> dict[str, Allowance]:
    """By closed-loop output, for those that have a limit: the actuators, and the test masses."""
    steady = trim(model.design, model.wiring, model.controller)
    found = actuator_allowances(model, steady)
    states = dict(zip(model.wiring.signals.states, steady.state.tolist(), strict=True))
    for side in SIDES:
        for axis, gap in zip("xyz", model.design.test_mass.gaps, strict=True):
            found[f"{axis}{side}"] = Allowance(states[f"{axis}{side}"], gap)
    return {name: each for name, each in found.items() if math.isfinite(each.limit)}


def actuator_allowances(model: LoopModel, steady: Trim | None = None) -> dict[str, Allowance]:
    """With an infinite limit where there is none."""
    design, wiring = model.design, model.wiring
    steady = steady or trim(design, wiring, model.controller)
    commands, limits = (wiring.decoupling @ steady.demand).tolist(), command_limits(design).tolist()
    return dict(
        zip(wiring.signals.outputs.part("command"), map(Allowance, commands, limits), strict=True)
    )
