"""The record of one requirement: what it limits, and how near the design comes to that limit.

A requirement's name is built here from its mode, kind, subject and quantity. The name is for
display and look-up only: code that needs one of those parts reads the field.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from lisactl.design.modes import SCIENCE
from lisactl.design.specification import is_miss
from lisactl.signals import GROUP_OF
from lisactl.support.table import Flagged, Table, flagged_if, hertz, number

Kind = Literal[
    "spectra",
    "rms",
    "authority",
    "margins",
    "multi_loop",
    "transfers",
    "tdi",
    "scenarios",
    "trim",
    "stable",
]
# Values of `Requirement.quantity` for authority: those of a thruster unit, and of any actuator.
_THRUSTER_QUANTITIES = ("thrust", "without")
ACTUATOR_QUANTITIES = ("command", *_THRUSTER_QUANTITIES)


@dataclass(frozen=True)
class Requirement:
    """One requirement, with the value that the design reaches where it is worst.

    Attributes:
        name: `spectra.<output>`, `rms.<output>`, `authority.<output>`, `margins.<loop>.<margin>`,
            `multi_loop.disk_margin`, `transfers.<name>`, `tdi.excess`, `tdi.strain`,
            `trim.<command>`, `scenarios.<name>.peak.<output>`, `scenarios.<name>.settle.<output>`
            or `scenarios.<name>.run`; outside science mode, with the prefix `modes.<mode>.`. It is
            for display and look-up: `mode`, `kind`, `subject` and `quantity` say what the
            requirement is.
        ratio: value / limit, or limit / value for a margin. Above one is a miss.
        frequency: where the ratio is worst, in Hz; NaN if no frequency applies.
        value: what the design reaches, in `unit`.
        limit: the largest value allowed, or the smallest for a margin, in `unit`.
        unit: of the value and the limit.
        by_decade: for a mask, the worst ratio in each decade of its band.
        whole_band: for an RMS limit or authority, the RMS up to the Nyquist frequency, in `unit`.
        case: in a robust check, the uncertain parameters' values at which the ratio is worst. A
            shorthand such as `thruster_gain` has the value of the axis that matters most.
        drivers: the parameters of that case that raise the ratio most, with the strongest first.
        mode: the mode in which it is judged.
        kind: the first word of its name in science mode; or "stable", which a mode has only
            if it is unstable.
        subject: the output, the loop, the thruster unit, or the name of a mask on a response.
        quantity: which margin of a loop. For authority, what is limited: a "command", a
            "position", a "reading", a unit's "thrust", or the others' thrust "without" that unit.
            For a scenario, a "peak", a time to "settle", or that the "run" does not fail.
        scenario: the scenario's name, for the kind "scenarios".
        envelope: for a settling time, the signal's largest distance from its band's centre after
            the time limit, over the band's half-width. Unlike the time, it changes without jumps.
        remark: what else is to be said of the value, such as where a disk margin is least.
        branches: if `ratio` is the largest of several, those ratios, such as one for each end of an
            actuator's range. The worst-case search maximises each alone, since their maximum has
            kinks. It is empty where `by_decade` says as much.
    """

    name: str
    ratio: float
    frequency: float
    value: float
    limit: float
    unit: str
    by_decade: tuple[float, ...] = ()
    whole_band: float = math.nan
    case: Mapping[str, float] = field(default_factory=dict, hash=False)
    mode: str = SCIENCE
    kind: Kind | None = None
    subject: str = ""
    quantity: str = ""
    scenario: str = ""
    envelope: float = math.nan
    remark: str = ""
    drivers: tuple[str, ...] = ()
    branches: tuple[float, ...] = field(default=(), repr=False)

    @property
    def passed(self) -> bool:
        """Whether the ratio is one or less, but for round-off."""
        return not is_miss(self.ratio)

    @property
    def family(self) -> str:
        """The name that this requirement shares with like ones, of which tables show the worst.

        A margin's loop is replaced by its group, and a thruster unit by "any".
        """
        if self.kind == "margins":
            return _name(self.mode, self.kind, GROUP_OF[self.subject], self.quantity)
        if self.kind == "authority" and self.quantity in _THRUSTER_QUANTITIES:
            return _name(self.mode, self.kind, "any", self.quantity)
        return self.name


def _name(mode: str, kind: Kind, subject: str, quantity: str, scenario: str = "") -> str:
    """The dotted name, such as "margins.x1.phase_margin". Empty parts are left out."""
    if kind == "scenarios":
        parts = [kind, scenario, quantity, subject]
    elif kind != "authority":
        parts = [kind, subject, quantity]
    else:
        parts = [kind, f"{quantity}_{subject}" if quantity in _THRUSTER_QUANTITIES else subject]
    prefix = [] if mode == SCIENCE else ["modes", mode]
    return ".".join(filter(None, [*prefix, *parts]))


def new_requirement(
    kind: Kind,
    subject: str = "",
    quantity: str = "",
    *,
    value: float,
    limit: float,
    unit: str,
    ratio: float | None = None,
    frequency: float = math.nan,
    by_decade: tuple[float, ...] = (),
    whole_band: float = math.nan,
    scenario: str = "",
    envelope: float = math.nan,
    remark: str = "",
    branches: tuple[float, ...] = (),
) -> Requirement:
    """Build and name a requirement of science mode. Its ratio is value / limit by default."""
    return Requirement(
        _name(SCIENCE, kind, subject, quantity, scenario),
        value / limit if ratio is None else ratio,
        frequency,
        value,
        limit,
        unit,
        by_decade,
        whole_band,
        kind=kind,
        subject=subject,
        quantity=quantity,
        scenario=scenario,
        envelope=envelope,
        remark=remark,
        branches=branches,
    )


def smooth_ratios(requirement: Requirement) -> tuple[float, ...]:
    """Ratios for an optimiser. They vary smoothly, and one of them exceeds 1 for a miss."""
    if not math.isnan(requirement.envelope):
        return (requirement.envelope,)
    return requirement.by_decade or (requirement.ratio,)


def requirements_as_dict(requirements: Iterable[Requirement]) -> dict[str, dict[str, object]]:
    """Each requirement's fields and its verdict, by name. Only the search needs the `branches`."""
    return {
        each.name: {key: value for key, value in vars(each).items() if key != "branches"}
        | {"passed": each.passed}
        for each in requirements
    }


def assigned_to(mode: str, requirement: Requirement) -> Requirement:
    """A copy of a requirement, assigned to another mode and renamed for it."""
    assert requirement.kind is not None
    name = _name(mode, requirement.kind, requirement.subject, requirement.quantity)
    return dataclasses.replace(requirement, name=name, mode=mode)


def requirements_table(title: str, shown: Sequence[Requirement], notes: Sequence[str]) -> Table:
    """A table with a row for each requirement, in which misses are flagged."""
    rows = [
        [
            requirement.name,
            requirement.unit,
            number(requirement.value),
            number(requirement.limit),
            hertz(requirement.frequency),
            flagged_if(not requirement.passed, f"{requirement.ratio:.3f}"),
            "ok" if requirement.passed else Flagged("MISS"),
        ]
        for requirement in shown
    ]
    columns = ("Requirement", "Unit", "Value", "Limit", "Worst at", "Ratio", "")
    return Table(title, columns, rows, notes, labels=2)
