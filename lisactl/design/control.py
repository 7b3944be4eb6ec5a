"""The tables that describe the control system."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import model_validator

from lisactl import limits
from lisactl.design.fields import (
    FROZEN,
    Frequency,
    Inertia,
    KeyProblem,
    Mass,
    Moment,
    Roots,
    Section,
    Side,
    count,
    factor,
    keyed,
    order,
    quantity,
)
from lisactl.signals import GROUPS, LOOPS


class Nominal(Section):
    """The masses that a frozen design's decoupling matrix was made for."""

    spacecraft_mass: Mass
    spacecraft_inertia: Inertia
    test_mass: Mass
    test_mass_side: Side
    mosa_inertia: Moment


class Dfacs(Section):
    rate: Annotated[float, quantity("Hz", 1e-2, 1e4)]
    output_rate: Annotated[float, quantity("Hz", 1e-5, 1e4)]
    delay: Annotated[float, quantity("s", 0, 1e4)] = 0.0
    isolation: bool = True
    nominal: Nominal | None = None

    @model_validator(mode="after")
    def _delay_fits(self) -> Self:
        if self.delay * self.rate > limits.DELAY_SAMPLES:
            raise KeyProblem("delay", f"it is past the limit of {limits.DELAY_SAMPLES} samples")
        return self


class Notch(Section):
    frequency: Frequency
    depth: Annotated[float, quantity("dB", 0, 100)] = 20.0
    width: Annotated[float, quantity("", 1e-3, 10)] = 0.5  # relative to the frequency


class ExplicitController(Section):
    """C(s) = gain × Π(s − 2π zero) / Π(s − 2π pole), from error to acceleration."""

    zeros: Roots = ()
    poles: Roots = ()
    gain: Annotated[float, quantity("", -1e200, 1e200)]

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if order(self.zeros) > order(self.poles):
            raise ValueError(
                f"it is improper, with {order(self.zeros)} zeros and {order(self.poles)} poles, "
                "and cannot be realised: add a roll-off pole"
            )
        return self


class LoopEntry(Section):
    """What one table under `loops` sets. A key left out comes from the group."""

    bandwidth: Annotated[float, quantity("Hz", 1e-6, 5e3)] | None = None
    phase_margin: Annotated[float, quantity("deg", 1, 120)] | None = None
    gain: Annotated[float, factor(0, 1e9)] | None = None
    integrators: Annotated[int, count(0, 3)] | None = None
    integrator_ratio: Annotated[float, quantity("", 1, 1e3)] | None = None
    leads: Annotated[int, count(1, 3)] | None = None
    roll_off_ratio: Annotated[float, quantity("", 1, 1e4)] | None = None
    roll_off_order: Annotated[int, count(0, 4)] | None = None
    notches: tuple[Notch, ...] | None = None
    controller: ExplicitController | None = None

    @model_validator(mode="after")
    def _few_notches(self) -> Self:
        most = (limits.CONTROLLER_ORDER - 10) // 2  # the other shapes add at most 10 poles
        if len(self.notches or ()) > most:
            raise KeyProblem("notches", f"{most} is the limit on their number")
        return self


class LoopSettings(Section):
    """One loop's settings, after its own keys have been laid over its group's."""

    bandwidth: float
    phase_margin: float
    gain: float = 1.0
    integrators: int = 1
    integrator_ratio: float = 3.0
    leads: int = 1
    roll_off_ratio: float = 20.0
    roll_off_order: int = 1
    notches: tuple[Notch, ...] = ()
    controller: ExplicitController | None = None


Loops = Annotated[Mapping[str, LoopEntry], keyed([*GROUPS, *LOOPS]), FROZEN]
SHAPE_KEYS = tuple(key for key in LoopEntry.model_fields if key not in ("gain", "controller"))
