"""Narrow worst cases. Each design passes at the ends and at evenly spaced points of its ranges."""

import numpy as np
import pytest

import lisactl
from lisactl import check
from lisactl.design.dispersion import dispersed
from lisactl.dfacs.model import build_model
from lisactl.verdicts.lobes import lobe_heights

PANEL = {"position": [1.5, 0, 0.4], "axis": [0, 0, 1]}
FREQUENCY = "spacecraft.resonances.panel.frequency"
SINE = {
    "spacecraft.resonances.panel": {**PANEL, "mass": 20, "frequency": 1.5, "damping": 0.005},
    "uncertainty.parameters.f": {"key": FREQUENCY, "range": [1.2, 1.8]},
    "scenarios.shake": {
        "duration": 200,
        "noise": False,
        "peak": {"sc_eta": 1.8e-9},
        "inject": [
            "step:guidance_sc_eta,1e-9,start=5",  # its peak hides the sine's, away from resonance
            "step:guidance_sc_eta,-1e-9,start=30",
            "sine:disturbance_sc_fz,3e-4,1.68,start=100",
        ],
    },
}
BAND_EDGE = {
    "spacecraft.resonances.other": {**PANEL, "mass": 8, "frequency": 1.9, "damping": 0.002},
    "spacecraft.resonances.panel": {**PANEL, "mass": 10, "frequency": 2.4, "damping": 0.003},
    "uncertainty.parameters.f": {"key": FREQUENCY, "range": [1.2, 3.6]},
    "requirements.transfers.shake": {
        "from": "disturbance_sc_fz",
        "to": "z1",
        "limit": 1.55e-5,
        "band": [1.35, 2.1],
    },
}
TWO_DELAYS = {  # only together do they reach two samples, or 0.125 s
    "dfacs.delay": 0.095,
    "actuators.thrusters.force_limit": "72 µN",
    "uncertainty.extra_delay": [0, 0.022],
    "uncertainty.parameters.lag": {"key": "dfacs.delay", "factor": [1, 1.23]},
}
NEW_CROSSOVER = {  # more delay is worse for the rigid body, and better at the resonance
    "spacecraft.resonances.panel": {**PANEL, "mass": 20, "frequency": 1.5, "damping": 3.7e-4},
    "uncertainty": {
        "inertia": [0.9, 1.1],
        "thruster_gain": [0.95, 1.05],
        "extra_delay": [0, 0.1],
        "resonance_frequency": [0.95, 1.05],
        "resonance_damping": [0.5, 2],
        "parameters.x": {"key": "spacecraft.resonances.panel.position.0", "offset": [-0.1, 0.1]},
    },
    "requirements.margins.sc_eta.delay_margin": 0.75,
}
AT_HIGHEST_PEAK = {"inertia": 0.9, "thruster_gain": 1.05, "x": 0.1}
AT_HIGHEST_PEAK |= {"resonance_frequency": 0.95, "resonance_damping": 0.5}


@pytest.mark.parametrize(
    ("changes", "name", "miss"),
    [
        (SINE, "scenarios.shake.peak.sc_eta", {"f": 1.65}),
        (BAND_EDGE, "transfers.shake", {"f": 1.337}),
        (TWO_DELAYS, "authority.command_sc_fz", {"lag": 1.2, "extra_delay": 0.011}),
        (NEW_CROSSOVER, "margins.sc_eta.delay_margin", AT_HIGHEST_PEAK),
    ],
)
def test_a_narrow_miss_is_found(realistic, changes, name, miss):
    design = realistic.override({"uncertainty": None}).override(changes)
    known = check(dispersed(lisactl.freeze(design), miss))[name].ratio
    result = check(design, robust=True)
    assert check(design).passed and result.proven and not result.passed
    assert result[name].ratio >= known * (1 - 1e-3) > 1


def test_a_year_of_epochs_is_searched_between_its_ends(realistic):
    epoch = {"key": "orbit.start", "range": [0, "365.25 day"]}
    design = realistic.override({"uncertainty": None}).override({"uncertainty.parameters.t": epoch})
    name = "margins.sc_theta.gain_margin_up"
    known = check(lisactl.freeze(design).override({"orbit.start": "180 day"}))[name].ratio
    with pytest.warns(lisactl.UnprovenWarning):
        assert check(design, robust=True)[name].ratio >= known > 1.003 * check(design)[name].ratio


def test_lobe_heights_are_the_extrema_of_the_loop_gain(realistic):
    slosh = {"mass": 30, "position": [0, 0, 0], "axis": [0, 0, 1], "frequency": 0.03}
    design = realistic.override({"spacecraft.resonances.slosh": {**slosh, "damping": 0.002}})
    frequencies = np.linspace(0.029, 0.032, 3001)
    gains = np.abs(lisactl.close_loop(design, sampled=True).loop_gain("z1", frequencies))
    heights = lobe_heights(build_model(design))
    assert heights["z1.slosh.peak"] == pytest.approx(gains.max(), rel=0.02)
    assert heights["z1.slosh.dip"] == pytest.approx(1 / gains.min(), rel=0.02)
