"""What the hardware allows of each signal that it limits, and how much of that the trim takes."""

import math
from typing import NamedTuple

from lisactl.dfacs.model import LoopModel
from lisactl.dfacs.trim import trim
from lisactl.hardware.instruments import command_limits
from lisactl.signals import SIDES


class Allowance(NamedTuple):
    constant: float
    limit: float  # of the signal's size


def allowances(model: LoopModel) -> dict[str, Allowance]:
    """By closed-loop output: the actuators' limits, and the test masses' gaps."""
    design, wiring = model.design, model.wiring
    signals, steady = wiring.signals, trim(design, wiring, model.controller)
    commands = zip(wiring.decoupling @ steady.demand, command_limits(design), strict=True)
    found = dict(zip(signals.outputs.part("command"), commands, strict=True))
    states = dict(zip(signals.states, steady.state, strict=True))
    for side in SIDES:
        for axis, gap in zip("xyz", design.test_mass.gaps, strict=True):
            found[f"{axis}{side}"] = states[f"{axis}{side}"], gap
    return {
        name: Allowance(float(constant), float(limit))
        for name, (constant, limit) in found.items()
        if math.isfinite(limit)
    }
