"""Narrow worst cases. Each design passes at the ends and at evenly spaced points of its ranges."""

import pytest

import lisactl
from lisactl import check
from lisactl.design.dispersion import dispersed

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


@pytest.mark.parametrize(
    ("changes", "name", "miss"),
    [
        (SINE, "scenarios.shake.peak.sc_eta", {"f": 1.65}),
        (BAND_EDGE, "transfers.shake", {"f": 1.337}),
        (TWO_DELAYS, "authority.command_sc_fz", {"lag": 1.2, "extra_delay": 0.011}),
    ],
)
def test_a_narrow_miss_is_found(realistic, changes, name, miss):
    design = realistic.override({"uncertainty": None}).override(changes)
    known = check(dispersed(lisactl.freeze(design), miss))[name].ratio
    result = check(design, robust=True)
    assert check(design).passed and result.proven and not result.passed
    assert result[name].ratio >= known * (1 - 1e-3) > 1
