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
from lisactl.verdicts.axes import NEGLIGIBLE_EFFECT, SeparableModel
from lisactl.verdicts.cases import Case
from lisactl.verdicts.interactions import HIDDEN_PEAK, Interactions, second_sweep, seeded_vertices
from lisactl.verdicts.objectives import Objectives, Quantity
from lisactl.verdicts.requirement import Requirement
from lisactl.verdicts.special_values import SpecialValues, with_sharpest_resonances

_ALLOWANCE = 0.01  # of an objective, for errors of the separable model that no sweep has shown
_TIGHT = 0.9  # stage 3 raises every objective that may pass this fraction of its limit,
_MAX_OTHER_ASCENTS = 8  # and this many others
_NEAR_LIMIT = 0.02  # an objective that then passes by less than this has a thorough ascent
_MAX_PASSES = 4  # of a thorough ascent
_LEAST_LOBE = 0.4  # a lobe that stays below this height in stage 1 is not followed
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

    # Stage 1 sets these.
    _special: SpecialValues
    _scales: Array  # by which the objectives are divided, (n_objectives,)
    _model: SeparableModel
    _interactions: Interactions

    def __init__(
        self, parameters: Sequence[Parameter], requirements: Sequence[Requirement]
    ) -> None:
        self._parameters, self._requirements = parameters, requirements
        self.cases: dict[Point, Case] = {}
        self._objectives = Objectives([], [])
        self._ratios: dict[Point, Array] = {}  # the cache of `_ratios_at`

    def rounds(
        self, loop: LoopModel, full: bool, margins: Sequence[Quantity] = ()
    ) -> Iterator[list[Point]]:
        """Yield the points of each round. Their cases must be in `cases` before the next.

        Stage 3 is left out once a case is unstable, since the ratios then have no maximum.

        Args:
            loop: the part's nominal one.
            full: whether to measure the interactions, and to run stage 3.
            margins: quantities to maximise besides the requirements.
        """
        self._special = SpecialValues(loop, self._parameters)
        yield from self._screen(full, margins)
        shared = self._model.shared_points(self._served(), self._interactions.strengths, TOLERANCE)
        yield [tuple(within_ranges(self._parameters, point).tolist()) for point in shared]
        if full:
            lobes = self._lobes_to_raise()  # first, since a margin may jump where one is highest
            yield from self._ascents(lobes)
            self._interactions.test_at([self._worst_point(lobe) for lobe in lobes])
            yield from self._ascents(self._to_raise())

    def _ascents(self, objectives: Sequence[int]) -> Iterator[list[Point]]:
        """Stage 3, with the ascents of some objectives side by side."""
        if all(case.stable for case in self.cases.values()):
            for steps in itertools.zip_longest(*map(self._ascent, objectives), fillvalue=()):
                yield [point for step in steps for point in step]

    def _screen(
        self, with_interactions: bool, margins: Sequence[Quantity]
    ) -> Iterator[list[Point]]:
        """Stage 1, which has one round."""
        parameters, special = self._parameters, self._special
        base = with_sharpest_resonances(parameters, neutral_point(parameters))
        samples = [self._samples(base, place) for place in range(len(base))]
        axes = [[moved(base, place, x) for x in values] for place, values in enumerate(samples)]
        moves = second_sweep(parameters, special) if with_interactions else []
        vertices = seeded_vertices(parameters) if with_interactions else []
        yield list(itertools.chain(*axes, *((move.start, move.end) for move in moves), vertices))

        lobes = [Quantity("lobe", name) for name in _lobes_near_one(list(self.cases.values()))]
        self._objectives, self._ratios = Objectives(self._requirements, [*margins, *lobes]), {}
        effects = [np.array([self._change(base, point) for point in axis]) for axis in axes]
        predicted = np.nan_to_num(self._ratios_at(base)) + sum(e.max(axis=0) for e in effects)
        worst = self._objectives.largest_branch(np.fmax(predicted, self._largest_ratios()))
        self._scales = scales = np.maximum(worst, _LEAST_SCALE)
        self._model = SeparableModel(
            parameters, np.array(base), samples, [effect / scales for effect in effects]
        )
        is_scanned = [special.is_scanned(place) for place in range(len(base))]
        self._interactions = Interactions(
            self._model, moves, is_scanned, lambda *ends: self._change(*ends) / scales
        )
        self._interactions.test_at(vertices)

    def _samples(self, point: Point, place: int) -> Array:
        """A parameter's ends, its value at a point and its special values there, in order."""
        each = self._parameters[place]
        return np.unique([each.low, point[place], each.high, *self._special.at(point, place)])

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

    def _served(self) -> list[int]:
        """The objectives of stage 2, the tightest first: each branch that may be the largest."""
        gains = self._model.gains.sum(axis=0)
        predicted = np.nan_to_num(self._ratios_at(tuple(self._model.base))) / self._scales + gains
        # Effects that multiply, where the model adds them, give about this much more.
        compounding = gains**2 / np.maximum(np.abs(predicted), gains + NEGLIGIBLE_EFFECT)
        possible = predicted + compounding + self._interactions.total_potentials + _ALLOWANCE
        served = np.flatnonzero(possible > self._objectives.largest_branch(predicted)).tolist()
        ratios = [float(f"{ratio:.4g}") for ratio in predicted * self._scales]
        return sorted(served, key=lambda objective: -ratios[objective])

    def _lobes_to_raise(self) -> list[int]:
        """The objectives of the lobes that may reach 0 dB."""
        possible = self._largest_ratios() + self._interactions.total_potentials * self._scales
        return np.flatnonzero(self._objectives.are_of("lobe") & (possible > _TIGHT)).tolist()

    def _to_raise(self) -> list[int]:
        """The objectives of stage 3: all that may be tight, and a few others that may rise most."""
        ratios = self._largest_ratios()
        possible = ratios / self._scales + self._interactions.total_potentials
        rises = possible - self._objectives.largest_branch(ratios) / self._scales
        limits = self._objectives.limits(ratios) / self._scales
        is_tight = (possible > _TIGHT * limits) & (rises > -_ALLOWANCE)
        is_tight &= ~self._objectives.are_of("lobe")
        others = np.flatnonzero(self._objectives.are_of("ratio") & ~is_tight & (rises > TOLERANCE))
        others = others[np.argsort(-rises[others].round(4), kind="stable")]
        return np.flatnonzero(is_tight).tolist() + others[:_MAX_OTHER_ASCENTS].tolist()

    def _ascent(self, objective: int) -> Iterator[list[Point]]:
        """One pass over the parameters in doubt, and more over all if a verdict may turn."""
        value_at = functools.partial(self._value, objective)
        ascend = functools.partial(coordinate_ascent, value_at, self._parameters)
        before = self._worst_point(objective)
        if places := self._in_doubt(objective):
            yield [start := self._start(objective, before, places)]
            if value_at(start) < value_at(before) - HIDDEN_PEAK:  # the model has left the peak
                start = before
            yield from ascend(start, [self._line(objective, start, k) for k in places], 1)
        after = self._worst_point(objective)
        ratio = self._ratios_at(after)[objective]
        gain = ratio - self._ratios_at(before)[objective]  # as much again may remain
        is_near = ratio + gain > 1 - _NEAR_LIMIT and not is_miss(ratio)
        if is_near and self._objectives.quantities[objective].has_limit:
            has_effect = self._interactions.strengths[:, objective] >= NEGLIGIBLE_EFFECT
            lines = [self._line(objective, after, place, in_full=True) for place in places] + [
                self._line(objective, after, place)
                for place in range(len(after))
                if place not in places and (has_effect[place] or self._special.is_scanned(place))
            ]
            yield from ascend(after, lines, _MAX_PASSES)

    def _in_doubt(self, objective: int) -> list[int]:
        """The places of the parameters that have potential, with the largest first."""
        potentials = self._interactions.potentials[:, objective]
        order = np.argsort(-potentials.round(5), kind="stable")
        return order[potentials[order] > TOLERANCE].tolist()

    def _start(self, objective: int, worst: Point, places: Sequence[int]) -> Point:
        """The model's maximum, with the parameters at some places taken from the worst point.

        Those go to their nearer ends, unless they peak inside: the base is a saddle point of a
        product of two parameters, which no single move would leave. The worst point itself serves
        if it is as good, since that is evaluated already.
        """
        model, values = self._model, self._model.maximum(objective, TOLERANCE / 2)
        for place in places:
            each, value = self._parameters[place], worst[place]
            if self._special.is_scanned(place) or model.peaks_inside[place, objective]:
                values[place] = value
            elif each.partner:
                values[place] = value or each.high
            else:
                values[place] = each.low if value - each.low < each.high - value else each.high
        start = tuple(within_ranges(self._parameters, values).tolist())
        gain = (model.effect_of(start) - model.effect_of(worst))[objective]
        return start if gain > TOLERANCE or any(start[k] != worst[k] for k in places) else worst

    def _line(self, objective: int, point: Point, place: int, in_full: bool = False) -> Line:
        """A parameter's line through a point.

        It tries the ends, or the samples around a peak of the model, or `in_full` all samples. It
        also tries any special value that the model lacks. A scan is repeated whole.
        """
        if self._special.is_scanned(place):
            return Line(place, self._samples(point, place).tolist(), may_be_narrow=True)
        samples, effects = self._model.samples[place], self._model.effects[place][:, objective]
        new = [value for value in self._special.at(point, place) if value not in samples]
        if not in_full:
            near_peak = three_around(np.argmax(effects), len(effects))
            is_inside = self._model.peaks_inside[place, objective]
            samples = samples[near_peak] if is_inside else samples[[0, -1]]
        return Line(place, samples.tolist() + new, may_be_narrow=False)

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


def _lobes_near_one(cases: Sequence[Case]) -> list[str]:
    """The lobes that are below 0 dB in some of the cases, and not far below it in all."""
    heights: dict[str, list[float]] = {}
    for case in cases:
        for name, height in case.lobes.items():
            heights.setdefault(name, []).append(height)
    return [name for name, each in heights.items() if min(each) < 1 and max(each) > _LEAST_LOBE]
