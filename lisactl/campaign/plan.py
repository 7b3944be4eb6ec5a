"""A campaign's plan: what to compute, in a form that is sent to workers and stored with the rows.

The *points* of a campaign are numbered from 0. A point's values, seed and design follow from the
plan and that number alone. So the rows do not depend on which worker computes them or in what
order, and an interrupted campaign can be resumed.

Stored campaigns rely on the fields' names, the order of the random draws and the file's name. None
of these may change.
"""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lisactl import limits
from lisactl.design import Design, apply_changes
from lisactl.design.dispersion import dispersed, uncertain_parameters
from lisactl.design.overlaps import range_exclusions
from lisactl.design.parameters import Parameter
from lisactl.design.scenarios import scenario_files
from lisactl.design.tree import assignments, key_under, leaves, split_mode
from lisactl.design.uncertainty import SHORTHANDS
from lisactl.errors import CampaignError, DesignError, OrbitError
from lisactl.orbit import Orbit, load_orbit
from lisactl.simulation.release import release_case

Function = Callable[..., Any]  # the user's: takes a design and perhaps `seed`, and returns columns
# The number of uncertainty ranges that existed in journal format 1. They are drawn before the picks
# from `vary`, and any later ranges after them, so that a seed gives the same cases as it did then.
_N_FORMAT_1_RANGES = 8
# What `freeze` stores of the thrust bias, which a campaign of version 1.1 derived from the rest.
_LATER_FROZEN_KEYS = [
    f"dfacs.nominal.thrust.{key}" for key in ("authority_factor", "bias", "enabled")
]
_ROUND_OFF = 1e-10  # relative; see `_is_same_frozen_design`


@dataclasses.dataclass(frozen=True)
class Plan:
    """The definition of a sweep (`cases` is 0), a Monte Carlo campaign or a campaign of releases.

    Attributes:
        design: the design from which each point's is derived.
        vary: the values of some dotted design keys, in SI units. A sweep takes every combination,
            and a Monte Carlo case picks one value of each key at random.
        cases: the number of random cases.
        seed: the campaign's seed, from which each case's is derived.
        rms: the outputs whose RMS noise is computed.
        duration: of each case's simulation, in s; 0 for no simulation.
        outputs: the signals whose standard deviation and peak that simulation gives.
        impact_rate: micrometeoroid impacts per year in that simulation.
        function: the `Identity.digest` of the user's function; empty if there is none.
        release: whether the cases are releases of the test masses, instead of dispersed plants.
        allow: the kinds of failure of a run that do not count.
        impact_distribution: that of the impacts' momenta; empty for the log-uniform one.
    """

    design: Design
    vary: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    cases: int = 0
    seed: int = 0
    rms: list[str] = dataclasses.field(default_factory=list)
    duration: float = 0.0
    outputs: list[str] = dataclasses.field(default_factory=list)
    impact_rate: float = 0.0
    function: str = ""
    release: bool = False
    allow: list[str] = dataclasses.field(default_factory=list)
    impact_distribution: str = ""

    def __post_init__(self) -> None:
        check_size(self.size)

    @property
    def size(self) -> int:
        """The number of points."""
        return self.cases or math.prod(map(len, self.vary.values()))

    def seed_of(self, point: int) -> int:
        """A case's seed: the child number `point` of the campaign's NumPy `SeedSequence`.

        It is cut to 48 bits, since a spreadsheet keeps only 15 digits of a number.
        """
        state = np.random.SeedSequence(self.seed, spawn_key=(point,)).generate_state(1, np.uint64)
        return int(state[0]) >> 16

    def values_of(self, point: int) -> dict[str, Any]:
        """The values that set a point apart, by the name of their column.

        For a release they are the test masses' initial states, and for a sweep the varied keys.
        For a Monte Carlo case they are its picks from `vary`, and a draw of each uncertain
        parameter. A shorthand such as `thruster_gain` gets one draw, for all its axes.
        """
        if self.release:
            return release_case(self.design, point, self.seed_of(point))
        if not self.cases:
            indices = np.unravel_index(point, [len(values) for values in self.vary.values()])
            return {
                key: values[k] for (key, values), k in zip(self.vary.items(), indices, strict=True)
            }
        picks, fractions = self._picks_and_fractions(point)
        try:
            return picks | self._draws(self._with_picks(picks), fractions, point)
        except DesignError:  # `design_of` raises it again, for the row's column of errors
            return picks | self._draws(self.design, fractions, point)

    def design_of(self, point: int) -> Design:
        """The design with a point's values applied. Releases all share the plan's design."""
        if self.release:
            return self.design
        if not self.cases:
            return apply_changes(self.design, self.values_of(point))
        picks, fractions = self._picks_and_fractions(point)
        design = self._with_picks(picks)
        return dispersed(design, self._draws(design, fractions, point))

    def _picks_and_fractions(self, point: int) -> tuple[dict[str, Any], dict[str, float]]:
        """A case's picks from `vary`, and its place from 0 to 1 in each shorthand's range."""
        # Every possible range gets a draw, stated or not, so that adding a range to a design leaves
        # the values of the others unchanged.
        generator = np.random.default_rng(self.seed_of(point))
        format_1_ranges, later_ranges = np.split(list(SHORTHANDS), [_N_FORMAT_1_RANGES])
        fractions = {name: generator.random() for name in format_1_ranges}
        picks = {key: values[generator.integers(len(values))] for key, values in self.vary.items()}
        return picks, fractions | {name: generator.random() for name in later_ranges}

    def _with_picks(self, picks: dict[str, Any]) -> Design:
        """The design that a case disperses. A range does not replace a value that was picked."""
        if not picks:
            return self.design
        design = apply_changes(self.design, picks)
        exclusions = range_exclusions(design, dict(assignments(picks)))
        return apply_changes(design, exclusions) if exclusions else design

    def _draws(self, design: Design, fractions: dict[str, float], point: int) -> dict[str, float]:
        """A case's value of each of a design's uncertain parameters."""
        tolerances, draws = design.uncertainty.tolerances, {}
        for each in uncertain_parameters(design):
            if each.tolerance in SHORTHANDS:
                width = each.high - each.low
                draws[each.tolerance] = each.low + fractions[each.tolerance] * width
            else:
                is_normal = tolerances[each.tolerance].distribution == "normal"
                draws[each.name] = _draw(each, is_normal, self.seed_of(point))
        return draws

    def orbits(self) -> dict[object, Orbit | str]:
        """Load every orbit that the points need, by source, for workers that lack the files.

        If "orbit.source" is varied, a source that cannot be read maps to its error message, so
        that only its points fail. Otherwise the error is raised.
        """
        orbits: dict[object, Orbit | str] = {}
        varied_sources = self.vary.get("orbit.source")
        for source in varied_sources or [self.design.orbit.source]:
            key = tuple(source) if isinstance(source, list) else source
            try:
                orbits[key] = load_orbit(key)
            except OrbitError as error:
                if not varied_sources:
                    raise
                orbits[key] = str(error)
        return orbits

    def to_dict(self) -> dict[str, Any]:
        """The fields as the journal's header stores them, with the design as TOML text."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        # Where they are not used, these fields would change the `file_name` of stored campaigns.
        for later_field in ("release", "allow", "impact_distribution"):
            if not fields[later_field]:
                del fields[later_field]
        return {**fields, "design": self.design.to_toml()}

    def file_digests(self) -> list[str]:
        """A digest of each orbit, or its error message, and of each file that is injected."""
        digests = [
            orbit if isinstance(orbit, str) else orbit.digest for orbit in self.orbits().values()
        ]
        for path in map(Path, scenario_files(self.design.scenarios)):
            if path.is_file():  # a missing one is an error in each row
                with path.open("rb") as file:
                    digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return digests

    def signature(self) -> dict[str, str]:
        """Each field as canonical text. Plans with equal signatures and orbits give equal rows."""
        fields = {
            **self.to_dict(),
            "design": self.design.to_dict(),
            "vary": list(self.vary.items()),  # a list, since the order of the keys matters
        }
        return {
            key: json.dumps(value, sort_keys=True, default=str) for key, value in fields.items()
        }

    def differences_from(self, stored: "Plan") -> list[str]:
        """The fields in which this plan differs from a stored one; none if their rows are equal."""
        ours, theirs = self.signature(), stored.signature()
        differing = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        if "design" in differing and _is_same_frozen_design(self.design, stored.design):
            differing.remove("design")
        return differing

    @property
    def file_name(self) -> str:
        """The default name of the CSV file, by which the same campaign finds its rows again."""
        digest = hashlib.sha256(repr([self.signature(), self.file_digests()]).encode()).hexdigest()
        return f"{self.kind}-{digest[:8]}.csv"

    @property
    def kind(self) -> str:
        """The first word of `file_name`."""
        if self.release:
            return "release"
        return "montecarlo" if self.cases else "sweep"


def _draw(parameter: Parameter, is_normal: bool, seed: int) -> float:
    """One case's value of a parameter. It depends on no other parameter of the design.

    A normal draw has its mean in the middle of the range, and the ends three standard deviations
    away. It is not truncated. A uniform tilt is uniform over its cone's disc.
    """
    stream_name = min(parameter.name, parameter.partner or parameter.name)  # a cone has one stream
    generator = np.random.default_rng([seed, *stream_name.encode()])
    if is_normal:
        offsets = generator.standard_normal(2) / 3
    elif parameter.partner:
        radius, angle = math.sqrt(generator.random()), 2 * math.pi * generator.random()
        offsets = radius * np.array([math.cos(angle), math.sin(angle)])
    else:
        offsets = generator.uniform(-1, 1, 2)
    middle, half_width = (parameter.high + parameter.low) / 2, (parameter.high - parameter.low) / 2
    return float(middle + half_width * offsets[int(parameter.name != stream_name)])


def _is_same_frozen_design(design: Design, stored: Design) -> bool:
    """Whether two frozen designs differ only by round-off in the numbers that `freeze` computed.

    Their last digits vary with the machine and with the version of lisactl.
    """
    if not (design.dfacs.nominal and stored.dfacs.nominal):
        return False
    ours, theirs = dict(leaves(design.to_dict())), dict(leaves(stored.to_dict()))
    for key in ours | theirs:
        if ours.get(key) == theirs.get(key):
            continue
        own_key = split_mode(key)[1]
        if key not in theirs and key_under(own_key, *_LATER_FROZEN_KEYS):
            continue
        is_load = key_under(own_key, "dfacs.nominal.thrust")
        if not (is_load or key_under(own_key, "loops.*.controller")):
            return False
        new, old = _numbers_in(ours.get(key)), _numbers_in(theirs.get(key))
        # A load has elements that are zero but for round-off.
        absolute = _ROUND_OFF * np.abs(new).max(initial=0.0) if is_load else 0.0
        if not len(new) == len(old) > 0 or not np.allclose(new, old, _ROUND_OFF, absolute):
            return False
    return True


def _numbers_in(value: object) -> list[float]:
    """The floats in a value, which may be nested lists of uneven length."""
    if isinstance(value, list):
        return [number for item in value for number in _numbers_in(item)]
    return [value] if isinstance(value, float) else []


def check_size(n_points: float) -> None:
    """Refuse a campaign with too many points."""
    if n_points > limits.CAMPAIGN_POINTS:
        raise CampaignError(
            f"{n_points:,} points are past the limit of {limits.CAMPAIGN_POINTS:,} for a campaign."
        )
