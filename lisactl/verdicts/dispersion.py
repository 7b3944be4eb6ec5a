"""A design moved to one point of its uncertainty ranges."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lisactl.design import Design
from lisactl.design.tree import value_at

# The key that each factor scales. The other two ranges are `extra_delay` and `opening`.
_SCALED = {
    "mass": "spacecraft.mass",
    "inertia": "spacecraft.inertia",
    "stiffness": "test_mass.stiffness",
    "thruster_gain": "actuators.thrusters.gain",
    "electrostatic_gain": "actuators.electrostatic.gain",
    "mosa_gain": "actuators.mosa.gain",
}


def ranges_of(design: Design) -> dict[str, tuple[float, float]]:
    """The stated ranges, less that of a stiffness which is zero anyway."""
    return {
        name: ends
        for name, ends in vars(design.uncertainty).items()
        if ends and (name != "stiffness" or any(design.test_mass.stiffness))
    }


def unchanged(ranges: Mapping[str, tuple[float, float]]) -> list[float]:
    """In each range, the value that comes nearest to changing nothing."""
    neutral = {"extra_delay": 0.0, "opening": np.pi / 3}
    return [min(max(neutral.get(name, 1.0), low), high) for name, (low, high) in ranges.items()]


def dispersed(design: Design, values: Mapping[str, float]) -> Design:
    changes: dict[str, Any] = {}
    for name, value in values.items():
        if name == "extra_delay":
            changes["dfacs.delay"] = max(0.0, design.dfacs.delay + value)
        elif name == "opening":
            changes["orbit.opening"] = value
        else:
            changes[_SCALED[name]] = np.multiply(value_at(design, _SCALED[name]), value)
    return design.override(changes)


def describe(name: str, value: float) -> str:
    if name == "opening":
        return f"{np.degrees(value):.4g}°"
    return f"{value:+.3g} s" if name == "extra_delay" else f"×{value:.3g}"
