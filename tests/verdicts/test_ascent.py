"""Coordinate ascent, on functions whose maxima are known in closed form."""

import math

import pytest

from lisactl.design.parameters import Parameter
from lisactl.verdicts.ascent import Line, coordinate_ascent

FREE = [Parameter(name, name, "offset", -1, 1, 0, "", ()) for name in "ab"]
CONE = [Parameter(name, "tilt", "cone", -2, 2, 0, "", (), other) for name, other in ("uv", "vu")]


def maximise(function, parameters, start, trials=(-1, 1), narrow=False, passes=4):
    """The best point that is yielded. The ascent may read no point that it has not yielded."""
    values = {start: function(*start)}
    lines = [Line(place, trials, narrow) for place in range(len(parameters))]
    for points in coordinate_ascent(values.__getitem__, parameters, start, lines, passes):
        values |= {point: function(*point) for point in points}
    return max(values, key=values.get)


def test_a_maximum_inside_the_ranges_is_found():
    best = maximise(lambda a, b: 1 - (a - 0.3) ** 2 - (b + 0.8) ** 2, FREE, (0.0, 0.0))
    assert best == pytest.approx((0.3, -0.8))


def test_a_second_pass_follows_a_slope_whose_sign_the_first_has_changed():
    def function(a, b):
        return 1 + 0.3 * b + 0.1 * a * b

    assert maximise(function, FREE, (-1.0, -1.0), passes=1) == (-1, 1)
    assert maximise(function, FREE, (-1.0, -1.0)) == (1, 1)


@pytest.mark.parametrize("angle", [0.3, 1.9, -2.8])
def test_a_cone_is_searched_around_its_rim(angle):
    def function(u, v):
        return 1 + 0.05 * (u * math.cos(angle) + v * math.sin(angle))

    best = maximise(function, CONE, (2.0, 0.0))
    assert math.hypot(*best) == pytest.approx(2)
    assert function(*best) == pytest.approx(1.1, abs=4e-4)


def test_a_narrow_peak_between_the_samples_is_resolved():
    def lorentzian(a):
        return 1 / (1 + ((a - 0.137) / 0.03) ** 2)

    best = maximise(lorentzian, FREE[:1], (0.0,), (-1, -0.5, 0.5, 1), narrow=True, passes=1)
    assert lorentzian(*best) > 0.999


def test_an_unstable_trial_does_not_end_the_ascent():
    assert maximise(lambda a, b: -math.inf if a > 0 else b - a, FREE, (0.0, 0.0)) == (-1, 1)


def test_the_higher_peak_is_found_though_its_samples_are_lower():
    def two_peaks(a):
        return 0.8 / (1 + ((a + 0.5) / 0.2) ** 2) + 1 / (1 + ((a - 0.53) / 0.02) ** 2)

    best = maximise(two_peaks, FREE[:1], (0.0,), (-1, -0.5, 0.5, 1), narrow=True, passes=1)
    assert best == pytest.approx((0.53,), abs=1e-3)
