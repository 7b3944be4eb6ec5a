"""The noise sources, and the table that sets their spectra."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import model_validator

from lisactl.design.fields import (
    FROZEN,
    Frequency,
    KeyProblem,
    Roots,
    Section,
    converted,
    factor,
    in_s_plane,
    keyed,
    quantity,
)
from lisactl.signals import COMMON, SIDES


class Source(NamedTuple):
    group: str
    unit: str
    keys: tuple[str, ...]  # the tables under `noise` that apply, from the widest to its own


def _source(name: str, group: str, unit: str, *wider: str) -> Source:
    both_sides = name.replace("1", "").replace("2", "")
    return Source(group, unit, tuple(dict.fromkeys(("all", *wider, group, both_sides, name))))


_OPTICS = {"laser": "Hz", "long_arm": "m", "reference": "m", "tmi": "m"}
SOURCES = {
    **{s.name: _source(s.name, s.kind, s.unit, "sensors") for s in COMMON.sensors.signals},
    **{s.name: _source(s.name, s.kind, s.unit, "actuators") for s in COMMON.inputs.signals},
    # No actuator pushes along x: these two ports carry the test masses' own acceleration noise.
    **{f"fx{k}": _source(f"fx{k}", "test_mass", "m/s²") for k in SIDES},
    **{
        f"{kind}{k}": _source(f"{kind}{k}", kind, unit)
        for kind, unit in _OPTICS.items()
        for k in SIDES
    },
}
THRUST_NOISE = 1e-7  # N/√Hz of one thruster, unless a design says otherwise; as ST7 had in flight


def source_of(name: str) -> Source:
    """Each thruster unit adds two to those above, such as thrust_t1 and rounding_t1."""
    if name in SOURCES:
        return SOURCES[name]
    return Source("thrusters", "N", ("all", "actuators", "thrusters", name.partition("_")[0], name))


NOISE_KEYS = (*dict.fromkeys(key for source in SOURCES.values() for key in source.keys), "thrust")
_UNITS_OF_KEY = {
    key: sorted({source.unit for source in SOURCES.values() if key in source.keys})
    for key in NOISE_KEYS
}


class Knee(Section):
    """A factor √(1 + (f / frequency)^(2 slope)) on an amplitude spectral density."""

    frequency: Frequency
    slope: Annotated[float, quantity("", -8, 8)] = -1.0


class NoiseEntry(Section):
    """What one table under `noise` sets. A key left out comes from the next wider table."""

    enabled: bool | None = None
    asd: Annotated[float, quantity("", 0, 1e12)] | None = None
    scale: Annotated[float, factor(0, 1e12)] | None = None
    knees: tuple[Knee, ...] | None = None
    zeros: Roots | None = None
    poles: Roots | None = None

    @model_validator(mode="after")
    def _can_be_generated(self) -> Self:
        if any(knee.slope not in (-1, -2, -3, -4) for knee in self.knees or ()):
            raise KeyProblem(
                "knees",
                "a noise knee is a rise to low frequency, with a slope of -1, -2, -3 or -4; "
                "give any other shape by zeros and poles",
            )
        if len(self.knees or ()) > 8:
            raise KeyProblem("knees", "8 is the limit on their number")
        for key in ("zeros", "poles"):
            if any(root.real == 0 for root in in_s_plane(getattr(self, key) or ())):
                raise KeyProblem(key, "a root needs a real part; use a knee for a rise to 0 Hz")
        return self


def _level_in_its_unit(key: str, entry: Any) -> Any:
    unit, *others = _UNITS_OF_KEY.get(key) or ["N"]
    if others and isinstance(entry, Mapping) and "asd" in entry:
        raise KeyProblem(
            "asd",
            f"these sources differ in unit ({', '.join(_UNITS_OF_KEY[key])}): set their 'scale', "
            "or the 'asd' of one source",
        )
    return converted(entry, "asd", f"{unit}/√Hz")


Noise = Annotated[
    Mapping[str, NoiseEntry],
    keyed(NOISE_KEYS, _level_in_its_unit, lambda key: key.startswith("thrust_")),
    FROZEN,
]
