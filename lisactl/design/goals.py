"""The tables that say what a design must meet, and over which ranges."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import model_validator

from lisactl.design.fields import (
    FROZEN,
    Band,
    FrozenMap,
    KeyProblem,
    Section,
    Vector,
    converted,
    interval,
    keyed,
    quantity,
)
from lisactl.design.hardware import OPENING_RANGE
from lisactl.design.noise import Knee
from lisactl.signals import CLOSED_LOOP_OUTPUTS, GROUPS, LOOPS, UNITS


class RmsLimit(Section):
    limit: Annotated[float, quantity("", 1e-40, 1e12)]
    band: Band = (1e-4, 1.0)

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.band[0] == self.band[1]:
            raise KeyProblem("band", "its two ends are the same")
        return self


class Mask(RmsLimit):
    knees: tuple[Knee, ...] = ()


class LeastMargins(Section):
    phase_margin: Annotated[float, quantity("deg", 0, 180)] | None = None
    gain_margin: Annotated[float, quantity("dB", 0, 120)] | None = None
    delay_margin: Annotated[float, quantity("s", 0, 1e6)] | None = None
    disk_margin: Annotated[float, quantity("", 0, 2)] | None = None


class Requirements(Section):
    spectra: Annotated[
        Mapping[str, Mask],
        keyed(CLOSED_LOOP_OUTPUTS, lambda name, t: converted(t, "limit", f"{UNITS[name]}/√Hz")),
        FROZEN,
    ] = FrozenMap()
    rms: Annotated[
        Mapping[str, RmsLimit],
        keyed(CLOSED_LOOP_OUTPUTS, lambda name, t: converted(t, "limit", UNITS[name])),
        FROZEN,
    ] = FrozenMap()
    margins: Annotated[Mapping[str, LeastMargins], keyed(["all", *GROUPS, *LOOPS]), FROZEN] = (
        FrozenMap()
    )


Factors = Annotated[Vector, interval("", 1e-2, 1e2)]


class Uncertainty(Section):
    """Ranges of factors on the design's values, but for the added delay and the angle itself."""

    mass: Factors | None = None
    inertia: Factors | None = None
    stiffness: Annotated[Vector, interval("", -1e2, 1e2)] | None = None
    thruster_gain: Factors | None = None
    electrostatic_gain: Factors | None = None
    mosa_gain: Factors | None = None
    extra_delay: Annotated[Vector, interval("s", -1e3, 1e3)] | None = None
    opening: Annotated[Vector, interval("rad", *OPENING_RANGE)] | None = None
