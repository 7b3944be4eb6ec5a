"""The search for the worst cases in one mode, or in the scenarios. `search.py` has its stages."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lisactl.design.dispersion import neutral_point, within_ranges
from lisactl.design.parameters import Parameter
from lisactl.design.specification import is_miss
from lisactl.dfacs.model import LoopModel
from lisactl.support.arrays import Array
from lisactl.verdicts.ascent import TOLERANCE, Line, Point, coordinate_ascent, moved, three_around
from lisactl.verdicts.axes import (
    NEGLIGIBLE_EFFECT,
    SeparableModel,
    is_scanned,
    special_values,
    with_sharpest_resonances,
)
from lisactl.verdicts.cases import Case
from lisactl.verdicts.interactions import Interactions, second_sweep, seeded_vertices
from lisactl.verdicts.objectives import Objectives, Quantity
from lisactl.verdicts.requirement import Requirement

_ALLOWANCE = 0.01  # of an objective, for errors of the separable model that no sweep has shown
_TIGHT = 0.9  # stage 3 raises every objective that may pass this fraction of its limit,
_MAX_OTHER_ASCENTS = 8  # and this many others
_NEAR_LIMIT = 0.02  # an objective that then passes by less than this has a thorough ascent
_MAX_PASSES = 4  # of a thorough ascent
_LEAST_SCALE = 1e-30  # that of a ratio which is zero throughout
_MAX_DRIVERS = 6
_DRIVER_FRACTION = 0.05  # of the strongest parameter's effect, below which another is no driver


class PartSearch:
    """The search of one mode, or of the scenarios. It proposes points, and is given their cases.

    Each objective is divided by the worst value of its quantity that stage 1 finds or predicts, so
    that all effects and tolerances are relative.

    Args:
        requirements: the part's nominal ones.

    Attributes:
        cases: all that have been evaluated, by their points.
    """

    def __init__(
        self, parameters: Sequence[Parameter], requirements: Sequence[Requirement]
    ) -> None:
        self._parameters, self._requirements = parameters, requirements
        self.cases: dict[Point, Case] = {}
        self._objectives = Objectives([], [])  # until the search has run

    def rounds(
        self, model: LoopModel, full: bool, margins: Sequence[Quantity] = ()
    ) -> Iterator[list[Point]]:
        """Yield the points of each round. Their cases must be in `cases` before the next.

        Args:
            full: whether to measure the interactions, and to run stage 3.
            margins: quantities to maximise besides the requirements.
        """
        base = with_sharpest_resonances(self._parameters, neutral_point(self._parameters))
        samples = [
            np.unique([each.low, start, each.high, *special_values(model, each)])
            for each, start in zip(self._parameters, base, strict=True)
        ]
        axes = [[moved(base, place, x) for x in values] for place, values in enumerate(samples)]
        moves = second_sweep(self._parameters, samples) if full else []
        vertices = seeded_vertices(self._parameters) if full else []
        yield list(itertools.chain(*axes, *((move.start, move.end) for move in moves), vertices))

        self._objectives = Objectives(self._requirements, margins)
        self._ratios: dict[Point, Array] = {}
        if not self._objectives.quantities:
            return
        at_base = np.nan_to_num(self._ratios_at(base))
        effects = [np.array([self._change(base, point) for point in axis]) for axis in axes]
        predicted = at_base + sum(effect.max(axis=0) for effect in effects)
        worst = self._objectives.largest_branch(np.fmax(predicted, self._largest_ratios()))
        self._scales = scales = np.maximum(worst, _LEAST_SCALE)
        self._model = SeparableModel(
            self._parameters, np.array(base), samples, [effect / scales for effect in effects]
        )
        self._interactions = Interactions(
            self._model, moves, vertices, lambda start, end: self._change(start, end) / scales
        )
        served = self._served(at_base / scales)
        shared = self._model.shared_points(served, self._interactions.strengths, TOLERANCE)
        yield [tuple(within_ranges(self._parameters, point).tolist()) for point in shared]

        if full and all(case.stable for case in self.cases.values()):
            ascents = [self._ascent(objective) for objective in self._to_raise()]
            for steps in itertools.zip_longest(*ascents, fillvalue=()):
                yield [point for step in steps for point in step]

    def _ratios_at(self, point: Point) -> Array:
        """The unscaled objectives of an evaluated point, (n_objectives,); NaN where it has none."""
        if point not in self._ratios:
            self._ratios[point] = self._objectives.of(self.cases[point])
        return self._ratios[point]

    def _largest_ratios(self) -> Array:
        return np.fmax.reduce([self._ratios_at(point) for point in self.cases])

    def _change(self, start: Point, end: Point) -> Array:
        return np.nan_to_num(self._ratios_at(end) - self._ratios_at(start))

    def _value(self, objective: int, point: Point) -> float:
        value = float(self._ratios_at(point)[objective] / self._scales[objective])
        return -math.inf if math.isnan(value) else value

    def _worst_point(self, objective: int) -> Point:
        """An objective's worst point so far. The first of a tie wins, lest round-off steer."""
        values = np.array([self._value(objective, point) for point in self.cases])
        return list(self.cases)[np.argmax(values >= values.max() - NEGLIGIBLE_EFFECT / 10)]

    def _served(self, at_base: Array) -> list[int]:
        """The objectives of stage 2, the tightest first: each branch that may be the largest."""
        gains = self._model.gains.sum(axis=0)
        predicted = at_base + gains
        # Effects that multiply, where the model adds them, give about this much more.
        compounding = gains**2 / np.maximum(np.abs(predicted), gains + NEGLIGIBLE_EFFECT)
        possible = predicted + compounding + self._interactions.total_potentials + _ALLOWANCE
        served = np.flatnonzero(possible > self._objectives.largest_branch(predicted)).tolist()
        ratios = [float(f"{ratio:.4g}") for ratio in predicted * self._scales]
        return sorted(served, key=lambda objective: -ratios[objective])

    def _to_raise(self) -> list[int]:
        """The objectives of stage 3: all that may be tight, and a few others that may rise most."""
        ratios = self._largest_ratios()
        possible = ratios / self._scales + self._interactions.total_potentials
        rises = possible - self._objectives.largest_branch(ratios) / self._scales
        limits = self._objectives.limits(ratios) / self._scales
        is_tight = (possible > _TIGHT * limits) & (rises > -_ALLOWANCE)
        is_reported = np.array([each.kind == "ratio" for each in self._objectives.quantities])
        others = np.flatnonzero(is_reported & ~is_tight & (rises > TOLERANCE))
        others = others[np.argsort(-rises[others].round(4), kind="stable")]
        return np.flatnonzero(is_tight).tolist() + others[:_MAX_OTHER_ASCENTS].tolist()

    def _ascent(self, objective: int) -> Iterator[list[Point]]:
        """One pass over the parameters with potential, and more over all if a verdict may turn."""
        value_at = functools.partial(self._value, objective)
        ascend = functools.partial(coordinate_ascent, value_at, self._parameters)
        start, lines = self._worst_point(objective), self._lines(objective, thorough=False)
        if lines:
            yield [first := self._start(objective, start, lines)]
            yield from ascend(first, lines, 1)
        point = self._worst_point(objective)
        before, ratio = self._ratios_at(start)[objective], self._ratios_at(point)[objective]
        is_near = ratio + (ratio - before) > 1 - _NEAR_LIMIT  # as much again may remain
        if is_near and not is_miss(ratio) and self._objectives.quantities[objective].has_limit:
            yield from ascend(point, self._lines(objective, thorough=True), _MAX_PASSES)

    def _start(self, objective: int, worst: Point, lines: Sequence[Line]) -> Point:
        """The model's maximum, with the parameters of some lines taken from the worst point.

        Those go to their nearer ends, unless they peak inside: the base is a saddle point of a
        product of two parameters, which no single move would leave. The worst point itself serves
        if it is as good, since that is evaluated already.
        """
        model, values = self._model, self._model.maximum(objective, TOLERANCE / 2)
        for place, _, may_be_narrow in lines:
            each, value = self._parameters[place], worst[place]
            if may_be_narrow or model.peaks_inside[place, objective]:
                values[place] = value
            elif each.partner:
                values[place] = value or each.high
            else:
                values[place] = each.low if value - each.low < each.high - value else each.high
        start = tuple(within_ranges(self._parameters, values).tolist())
        gain = (model.effect_of(start) - model.effect_of(worst))[objective]
        is_new = gain > TOLERANCE or any(start[line.place] != worst[line.place] for line in lines)
        return start if is_new else worst

    def _lines(self, objective: int, thorough: bool) -> list[Line]:
        """The lines of an ascent, with the largest potential first.

        They are the parameters that have potential. A thorough ascent tries those at all of their
        samples, and adds every scan and every parameter that has shown any effect.
        """
        potentials, lines = self._interactions.potentials[:, objective], []
        for place in np.argsort(-potentials.round(5), kind="stable").tolist():
            samples, has_potential = self._model.samples[place], potentials[place] > TOLERANCE
            has_effect = self._interactions.strengths[place, objective] >= NEGLIGIBLE_EFFECT
            if not has_potential and not (thorough and (has_effect or is_scanned(samples))):
                continue
            if not is_scanned(samples) and not (thorough and has_potential):
                near_peak = three_around(self._model.effects[place][:, objective])
                is_inside = self._model.peaks_inside[place, objective]
                samples = samples[near_peak] if is_inside else samples[[0, -1]]
            lines.append(Line(place, samples.tolist(), may_be_narrow=is_scanned(samples)))
        return lines

    def drivers(self, quantity: Quantity, case: Case) -> tuple[str, ...]:
        """The parameters that move a quantity most, among those that its worst case has moved."""
        if quantity not in self._objectives.quantities:
            return ()
        objective = self._objectives.largest_of(quantity, case)
        is_moved = [case.values[each.name] != each.neutral for each in self._parameters]
        strengths = self._interactions.strengths[:, objective] * is_moved
        order = np.argsort(-strengths, kind="stable")[:_MAX_DRIVERS]
        strong = order[strengths[order] > _DRIVER_FRACTION * strengths.max()]
        return tuple(self._parameters[place].name for place in strong)
