"""The intervals of frequency over which scalings hold, against direct evaluation of the bound."""

import numpy as np
import pytest
from scipy.optimize import brentq

import lisactl
from lisactl.design.dispersion import uncertain_parameters
from lisactl.dfacs.model import build_model
from lisactl.numerics import mu, mu_cover
from lisactl.numerics.intervals import Interval
from lisactl.numerics.state_space import siso
from lisactl.proof.branching import Box

LAG = "actuators.mosa.time_constant"


@pytest.fixture
def slow_edge(realistic):
    """A design whose pointing loop turns unstable near 0.8 mHz, at a lag just below 173 s."""
    resonance = {"mass": 33, "position": [-0.4, 0.1, 0.7], "axis": [-0.6, -2, 1.2]}
    changes = {"spacecraft.resonances.r": resonance | {"frequency": 0.19, "damping": 2.6e-4}}
    changes |= {"loops.drag_free.sensor": "grs", "uncertainty": None}
    design = lisactl.freeze(realistic.override(changes))
    return design.override({"uncertainty.parameters.lag": {"key": LAG, "range": [0, 200]}})


def subsystems_over(design, low, high):
    box = Box(build_model(design), uncertain_parameters(design), Interval([low], [high]))
    return [part for part, _ in box.subsystems()]


def test_slow_crossings_are_accurate(slow_edge):
    part = subsystems_over(slow_edge, 163, 174)[0]
    (scales,) = mu.osborne_scales(part.at(5e-3)[None])
    scalings = mu.Scalings(scales, np.zeros_like(scales))

    def excess(omega):
        return mu.upper_bounds(part.at(omega), scalings) - mu_cover._LEVEL

    grid = np.geomspace(3e-3, 8e-3, 100)
    changes = np.flatnonzero(np.diff([excess(omega) > 0 for omega in grid]))
    assert len(changes) == 2
    crossings = np.array(part._crossings(scalings, (0, np.inf)))
    for place in changes:
        assert np.abs(crossings / brentq(excess, *grid[place : place + 2]) - 1).min() < 1e-5


@pytest.mark.parametrize("longest", [173, 173.5, 174, 174.2])
def test_a_box_that_just_passes_a_slow_instability_is_not_proven(slow_edge, longest):
    assert not lisactl.close_loop(slow_edge.override({LAG: longest})).stable
    for width in (5, 11):
        parts = subsystems_over(slow_edge, longest - width, longest)
        assert any(part.obstacle(lambda: None) for part in parts)


def test_a_misplaced_crossing_does_not_enlarge_an_interval():
    # |M| = 2 / √(1 + ω²) falls through 1 at √3 rad/s.
    system = siso(-np.eye(1), np.ones(1), np.full(1, 2.0), 0.0)
    part = mu_cover.Subsystem(system, np.array([False]), np.arange(1))
    gaps = part._uncovered((0, np.inf), mu.Scalings(np.ones(1), np.zeros(1)), [1.72])
    assert any(low < 1.73 < high for low, high in gaps)
