"""A separable model of the requirements over the uncertainty ranges, from samples along each axis.

An *objective* is a ratio that is to be maximised. Each parameter is moved alone, from the base
point to both ends of its range and to any special values. Its *effect* e_j(p_j) is the change of
the objective, interpolated linearly between those samples. The model is

    f(p) ≈ f(base) + Σ_j e_j(p_j),

whose maximum takes each parameter at its worst sample. It costs two evaluations for a parameter,
where the corners of the ranges would cost 2ⁿ.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lisactl.design.dispersion import cone_pairs
from lisactl.design.parameters import Parameter
from lisactl.support.arrays import Array
from lisactl.verdicts.ascent import Point

NEGLIGIBLE_EFFECT = 1e-5
# A parameter is *curved* if its second difference is over this fraction of its first.
_CURVATURE = 0.2


class SeparableModel:
    """The effects of all parameters on some objectives.

    Args:
        base: the point from which each parameter was moved, (n_parameters,).
        samples: for each parameter, its rising values with the base's among them, (n_samples,).
        effects: for each parameter, the change of each objective there, (n_samples, n_objectives).

    Attributes:
        worst: each parameter's worst value for each objective, (n_parameters, n_objectives).
        gains: its effect at that value, of the same shape.
        spreads: the difference between its largest and its least effect, of the same shape.
        losses: the difference between its effects at its two ends, of the same shape. For a cone
            those lie along the gradient.
        peaks_inside: whether its worst value may lie between its ends, of the same shape.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        base: Array,
        samples: Sequence[Array],
        effects: Sequence[Array],
    ) -> None:
        self.base, self.samples = base, samples
        # Rounding keeps round-off from deciding between equal effects.
        self.effects = [
            np.round(effect / NEGLIGIBLE_EFFECT) * NEGLIGIBLE_EFFECT for effect in effects
        ]
        self.gains = np.array([effect.max(axis=0) for effect in self.effects])
        self.spreads = np.array([np.ptp(effect, axis=0) for effect in self.effects])
        worst = [values[e.argmax(axis=0)] for values, e in zip(samples, self.effects, strict=True)]
        self.worst = np.where(self.gains > 0, worst, base[:, None])
        self._slopes = np.array([(effect[-1] - effect[0]) / 2 for effect in self.effects])
        self._curvatures = np.array([(effect[-1] + effect[0]) / 2 for effect in self.effects])
        self._has_both_sides = np.array([len(values) > 2 for values in samples])
        self.losses = 2 * np.abs(self._slopes)
        at_ends = self._curvatures + self.losses / 2
        is_concave = self._has_both_sides[:, None] & (-self._curvatures > self.losses / 4)
        self.peaks_inside = is_concave | (self.gains > at_ends + NEGLIGIBLE_EFFECT / 2)
        self._pairs = cone_pairs(parameters)
        for pair in self._pairs:  # a cone is worst at its rim, in the direction of the gradient
            slopes = self._slopes[pair]
            direction = slopes / (np.hypot(*slopes) + 1e-300)
            self.worst[pair] = parameters[pair[0]].high * direction
            self.gains[pair] = slopes * direction
            self.losses[pair] = 2 * np.hypot(*slopes)

    def effect_at(self, place: int, value: float) -> Array:
        """One parameter's effect on every objective, (n_objectives,)."""
        values, effects = self.samples[place], self.effects[place]
        position = np.interp(value, values, np.arange(len(values)))
        below = min(int(position), max(len(values) - 2, 0))
        above = min(below + 1, len(values) - 1)
        return effects[below] + (position - below) * (effects[above] - effects[below])

    def effect_of(self, point: Point) -> Array:
        """The sum of all parameters' effects at a point, (n_objectives,)."""
        return np.sum([self.effect_at(place, value) for place, value in enumerate(point)], axis=0)

    def maximum(self, objective: int, tolerance: float) -> Array:
        """An objective's worst point, to within a tolerance, with the fewest parameters moved."""
        point, needed = self.base.copy(), self._needed(self.gains[:, objective], tolerance)
        point[needed] = self.worst[needed, objective]
        return point

    def targets(self, objective: int) -> Iterator[Array]:
        """The points, (n_parameters,), at which an objective may be largest.

        The first is the model's maximum. An objective such as a phase margin also worsens whichever
        way a gain moves, and the model cannot tell which way is worse once the other parameters
        have moved. So the second point has the curved parameters at their other ends.
        """
        worst = self.worst[:, objective]
        yield worst
        slopes, curvatures = np.abs(self._slopes[:, objective]), self._curvatures[:, objective]
        is_curved = self._has_both_sides & (curvatures > np.maximum(_CURVATURE * slopes, 0))
        is_curved[[place for pair in self._pairs for place in pair]] = False
        if np.sqrt(curvatures[is_curved]).sum() ** 2 > 10 * NEGLIGIBLE_EFFECT:
            ends = np.array([values[[0, -1]] for values in self.samples])
            yield np.where(is_curved, np.where(worst < self.base, ends[:, 1], ends[:, 0]), worst)

    def shared_points(
        self, objectives: Sequence[int], strengths: Array, tolerance: float
    ) -> list[Array]:
        """Few points that hold the `targets` of some objectives, each to within a tolerance.

        An objective depends on few parameters. It joins the first point whose values so far cost it
        less than the tolerance, and fixes there the other parameters that it needs.

        Args:
            strengths: how far each parameter can move each objective, such as `spreads`.
        """
        points: list[Array] = []  # NaN marks a parameter that is still free
        effects: list[Array] = []  # of each point's fixed values, (n_parameters, n_objectives)
        for objective in objectives:
            spreads = strengths[:, objective]
            for target in self.targets(objective):
                wanted = np.array([self.effect_at(*item)[objective] for item in enumerate(target)])
                for point, effect in zip(points, effects, strict=True):
                    is_fixed = ~np.isnan(point)
                    # A difference in either direction is a loss, or a second target would join the
                    # first.
                    losses = np.abs(wanted - effect[:, objective])
                    crossed = (point - self.base) * (target - self.base) < 0
                    loss = np.where(crossed, np.maximum(losses, spreads / 2), losses)[
                        is_fixed
                    ].sum()
                    if loss <= tolerance:
                        break
                else:
                    points.append(point := np.full(len(target), np.nan))
                    effects.append(effect := np.zeros_like(self.gains))
                    loss = 0.0
                for place in self._needed(np.isnan(point) * spreads, tolerance - loss):
                    point[place], effect[place] = (
                        target[place],
                        self.effect_at(place, target[place]),
                    )
        return [np.where(np.isnan(point), self.base, point) for point in points]

    def _needed(self, strengths: Array, allowance: float) -> list[int]:
        """All parameters but the weakest, whose strengths add up to less than an allowance."""
        order = np.argsort(strengths, kind="stable")
        needed = set(order[np.cumsum(strengths[order]) > allowance].tolist())
        return list(needed.union(*(pair for pair in self._pairs if needed.intersection(pair))))
