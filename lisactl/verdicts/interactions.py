"""Where the separable model of `axes.py` may be wrong, from a second sweep of the parameters.

That model takes each parameter's effect at the base point. Its effect elsewhere can differ, even in
sign: cross-talk acts through products such as c_ij c_ji, so one element alone does nothing. So each
parameter is moved again, from a second point that is far from the base in every parameter. The
difference between the change d_j there and the model's prediction m_j measures its interactions
with the others. This is the method of elementary effects with two base points (Morris, "Factorial
sampling plans for preliminary computational experiments", Technometrics 33, 1991).

At the model's maximum, the model loses l_j if parameter j moves to its other end. Its *potential*

    u_j = max(4 |d_j − m_j| − l_j, 0)

estimates what that move might gain instead. It is zero for a parameter whose effect is much the
same at both points, which need not be tried again. If its worst value may lie between its samples,
u_j is at least a quarter of its effect's spread. It is an estimate, and no bound.

A peak can also hide behind another limit until several parameters have moved together. A few seeded
vertices test the model for that, and so do the points where a lobe is highest. If one of them lies
far above the model, or a resonance's scan raises an objective as far, the sweeps may not have
measured what moves the peak. Every parameter is then given potential.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lisactl.design.dispersion import range_ends, within_ranges
from lisactl.design.parameters import Parameter
from lisactl.support.arrays import Array
from lisactl.verdicts.ascent import Point, moved
from lisactl.verdicts.axes import SeparableModel
from lisactl.verdicts.special_values import SpecialValues, with_sharpest_resonances

_SAFETY_FACTOR = 4  # the interactions at the worst case may exceed those at the second point
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_MAX_INSET = 0.25  # of a range's width, by which the second point may lie inside its nearer end
_VERTICES = 8
HIDDEN_PEAK = 0.1  # a rise of an objective that is taken for a hidden peak


class Move(NamedTuple):
    """A change of the parameter at one place, between two points."""

    place: int
    start: Point
    end: Point


def second_sweep(parameters: Sequence[Parameter], special: SpecialValues) -> list[Move]:
    """The moves of each parameter from the second point to its farther end.

    That point lies near a seeded vertex. At the vertex itself two parameters could cancel, as
    equal errors in both test masses do. So each is inset by its own amount, from a Weyl sequence.

    A resonance may do harm only with more delay, and two tolerances on one delay may reach a whole
    sample only together. So the special values are tried again, from the second point and from the
    opposite one.
    """
    places, ends = np.arange(len(parameters)), range_ends(parameters)
    sides = np.random.default_rng(0).integers(2, size=len(places))
    near, far = ends[sides, places], ends[1 - sides, places]
    insets = _MAX_INSET * (places * _GOLDEN_RATIO % 1)
    second = within_ranges(parameters, near + insets * (far - near))
    opposite = np.where([bool(each.partner) for each in parameters], -second, far)  # within cones
    start = tuple(second.tolist())
    moves = [Move(place, start, moved(start, place, end)) for place, end in enumerate(opposite)]
    return moves + [
        Move(place, start, moved(start, place, value))
        for start in (with_sharpest_resonances(parameters, each) for each in (second, opposite))
        for place, each in enumerate(parameters)
        for value in special.at(start, place) + [each.low, each.high] * special.is_scanned(place)
    ]


def seeded_vertices(parameters: Sequence[Parameter]) -> list[Point]:
    """Random vertices of the ranges, with the resonances at their sharpest."""
    low, high = range_ends(parameters)
    is_high = np.random.default_rng(1).integers(2, size=(_VERTICES, len(parameters)))
    vertices = (within_ranges(parameters, vertex) for vertex in np.where(is_high, high, low))
    return [with_sharpest_resonances(parameters, vertex) for vertex in vertices]


class Interactions:
    """The interactions between parameters, estimated from the errors of a separable model.

    Args:
        moves: those of the second sweep, which have been evaluated. There may be none.
        is_scanned: for each parameter, whether its samples form a scan.
        change: gives the change of the objectives between two evaluated points, (n_objectives,).

    Attributes:
        strengths: the most that each parameter has moved each objective, in either sweep,
            (n_parameters, n_objectives).
        potentials: u_j, of the same shape.
    """

    def __init__(
        self,
        model: SeparableModel,
        moves: Sequence[Move],
        is_scanned: list[bool],
        change: Callable[[Point, Point], Array],
    ) -> None:
        self.strengths, errors = model.spreads.copy(), np.zeros_like(model.spreads)
        for place, start, end in moves:
            predicted = model.effect_at(place, end[place]) - model.effect_at(place, start[place])
            measured = change(start, end)
            errors[place] = np.maximum(errors[place], np.abs(measured - predicted))
            self.strengths[place] = np.maximum(self.strengths[place], np.abs(measured))
        at_other_end = _SAFETY_FACTOR * errors - model.losses
        between_samples = model.peaks_inside * model.spreads / 4
        self.potentials = np.maximum(at_other_end, between_samples)
        self._model, self._change = model, change
        self._allow_for(np.maximum(model.gains, errors)[is_scanned].max(axis=0, initial=0))

    @property
    def total_potentials(self) -> Array:
        """The root sum square of the potentials for each objective, (n_objectives,)."""
        return np.linalg.norm(self.potentials, axis=0)

    def test_at(self, points: Sequence[Point]) -> None:
        """Raise the potentials of objectives that lie far above the model at evaluated points."""
        for point in points:
            rise = self._change(tuple(self._model.base), point)
            self._allow_for(rise - self._model.effect_of(point))

    def _allow_for(self, peaks: Array) -> None:
        """Give every parameter potential for the objectives that have a hidden peak."""
        self.potentials = np.maximum(self.potentials, np.where(peaks > HIDDEN_PEAK, peaks / 2, 0))
