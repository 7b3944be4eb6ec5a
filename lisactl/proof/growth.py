"""Bounds on the factor by which the uncertainty ranges could grow before a mode is unstable.

With the factor k, each range [low, high] becomes n + k ([low, high] − n), where n is its point
nearest to the design's own value. The largest stable k is the *robust stability margin*.

- The lower bound is a k for which `branching.py` proves stability. The peak of μ suggests it.
- The upper bound is a k at which a case is unstable. It is sought along rays from n: towards the
  perturbation that is worst at that peak, and towards points that the caller supplies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lisactl.design.dispersion import neutral_point
from lisactl.design.parameters import Parameter
from lisactl.dfacs.model import LoopModel
from lisactl.errors import DesignError
from lisactl.proof.branching import SETUP_ERRORS, Box, Slopes, prove_mode, suspects, whole_box
from lisactl.support.arrays import Array
from lisactl.support.libraries import one_blas_thread

MAX_FACTOR = 20.0  # no larger one is tried
_RAY_STEP = 1.5  # the ratio of successive factors along a ray
_BISECTIONS = 6
_ATTEMPTS = 4  # at a proof, each for a smaller factor
_FIRST_TRY, _SHRINKING = 0.9, 0.75  # of the factor that μ suggests; of each attempt to the last
_BOXES_PER_ATTEMPT = 3


class Growth(NamedTuple):
    """One mode's bounds on the factor, and the bound on μ over its stated ranges.

    Attributes:
        lower: 0 if stability is proven for no factor.
        upper: inf if no unstable case was found.
        frequencies: in Hz, (n_frequencies,). They are empty if the ranges have no stable LFT.
        mu: an upper bound at each of them, which is optimised only near its peak.
    """

    lower: float
    upper: float
    frequencies: Array
    mu: Array


def grown(parameters: Sequence[Parameter], factor: float) -> list[Parameter]:
    """The parameters with their ranges scaled by a factor."""
    return [
        each._replace(low=n + factor * (each.low - n), high=n + factor * (each.high - n))
        for each, n in zip(parameters, neutral_point(parameters).tolist(), strict=True)
    ]


def growth_bounds(
    model: LoopModel, parameters: Sequence[Parameter], is_proven: bool, points: Sequence[Array]
) -> Growth:
    """Bound the factor for one mode.

    Args:
        model: of the frozen design in that mode.
        is_proven: whether stability is proven for the factor 1.
        points: within the ranges, that are known to be bad.
    """
    with one_blas_thread():
        box = Box(model, parameters, whole_box(parameters))
        frequencies, mu, worst_points = _mu_curve(box)
        upper = math.inf
        for point in (*points, *worst_points):
            upper = min(upper, _first_unstable(box, point, float(is_proven), upper))
    peak = mu.max(initial=0.0) if len(mu) else 1.0
    factor = _FIRST_TRY * min(1 / (peak or 1e-9), upper, MAX_FACTOR)
    for _ in range(_ATTEMPTS):
        if is_proven and factor <= 1:
            break
        proof = prove_mode(model, grown(parameters, factor), max_boxes=_BOXES_PER_ATTEMPT)
        if proof.outcome == "proven":
            return Growth(factor, upper, frequencies, mu)
        if proof.outcome == "unstable":
            upper = min(upper, factor)
        factor *= _SHRINKING
    return Growth(float(is_proven), upper, frequencies, mu)


def _mu_curve(box: Box) -> tuple[Array, Array, list[Array]]:
    """Frequencies in Hz, the bound on μ there, and the points that are suspect at its peak."""
    try:
        parts = box.subsystems()
    except SETUP_ERRORS:
        parts = None
    if not parts:
        return np.zeros(0), np.zeros(0), []
    curves = [part.curve() for part, _ in parts]
    omegas = np.unique(np.concatenate([omegas for omegas, _, _ in curves]))
    each = [np.interp(np.log(omegas), np.log(own), bounds, 0, 0) for own, bounds, _ in curves]
    highest = int(np.argmax([peak.bound.value for _, _, peak in curves]))
    peak, channels = curves[highest][2], parts[highest][1]
    points = suspects(box, peak, channels, Slopes(box).within(box, channels))
    return box.frequency_of(omegas), np.max(each, axis=0), list(points)[:2]


def _first_unstable(box: Box, point: Array, stable_factor: float, limit: float) -> float:
    """About the least factor below `limit` at which the ray through a point is unstable, or inf.

    A ray may leave the valid designs, as where a damping ratio turns negative. The bisection then
    closes in on that edge, since the designs just inside it may be unstable.
    """
    start = neutral_point(box.parameters)
    unstable_factors = [math.inf]

    def is_stable(factor: float) -> bool:
        """Whether the design at a factor is valid and stable. An unstable one is recorded."""
        try:
            stable = box.model_at(start + factor * (point - start)).stable
        except DesignError:
            return False
        if not stable:
            unstable_factors.append(factor)
        return stable

    # A ray that is stable just short of the best limit so far is not followed.
    if math.isfinite(limit) and is_stable(0.95 * limit):
        return math.inf
    low, high = stable_factor, max(_RAY_STEP * stable_factor, 1.0)
    while is_stable(high):
        low, high = high, _RAY_STEP * high
        if low > min(limit, MAX_FACTOR):
            return min(unstable_factors)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return min(unstable_factors)
