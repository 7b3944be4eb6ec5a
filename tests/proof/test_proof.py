"""The proof of robust stability, against the eigenvalues of dispersed designs."""

import control as ct
import numpy as np
import pytest
from proof.edge_designs import edge_design, unstable_point
from scipy.optimize import brentq

import lisactl
from lisactl.design.dispersion import dispersed, uncertain_parameters, within_ranges
from lisactl.dfacs.model import build_model
from lisactl.numerics.intervals import Interval
from lisactl.proof import lft
from lisactl.proof.branching import Box, prove_mode, whole_box

UNITS, PANEL = "actuators.thrusters.units.*", "spacecraft.resonances.panel"
SLOSH = {"mass": 17, "position": [0, 0, 0], "axis": [0, 0, 1], "frequency": 0.125, "damping": 1e-4}


def only(design, **tolerances):
    return design.override({"uncertainty": None}).override({"uncertainty.parameters": tolerances})


@pytest.mark.parametrize(
    "table",
    [
        {"key": "spacecraft.mass", "factor": [0.8, 1.2]},
        {"key": "spacecraft.inertia", "offset": [-150, 150]},
        {"key": "test_mass.mass", "factor": [0.7, 1.3]},
        {"key": "test_mass.side", "factor": [0.9, 1.1]},
        {"key": "test_mass.stiffness", "factor": [0, 2]},
        {"key": "mosa.inertia", "factor": [0.7, 1.3]},
        {"key": "mosa.mass", "factor": [0.5, 1.5]},
        {"key": "mosa.centre_of_mass", "offset": [-0.1, 0.1]},
        {"key": "mosa.pivot1", "offset": [-0.3, 0.3]},
        {"key": "mosa.housing_offset2", "offset": [-0.3, 0.3]},
        {"key": "orbit.opening", "range": ["45 deg", "75 deg"]},
        {"key": "sensors.*.gain", "factor": [0.8, 1.2]},
        {"key": "sensors.*.cross_talk", "offset": [-0.05, 0.05]},
        {"key": "sensors.ldws.time_constant", "range": [0, 0.3]},
        {"key": "actuators.*.gain", "factor": [0.8, 1.2]},
        {"key": "actuators.*.cross_talk", "offset": [-0.05, 0.05]},
        {"key": "actuators.thrusters.time_constant", "factor": [0.2, 4]},
        {"key": f"{UNITS}.gain", "factor": [0.7, 1.3]},
        {"key": f"{UNITS}.direction", "cone": "10 deg"},
        {"key": f"{UNITS}.position", "offset": [-0.2, 0.2]},
        {"key": f"{PANEL}.frequency", "factor": [0.8, 1.2]},
        {"key": f"{PANEL}.damping", "factor": [0.2, 3]},
        {"key": f"{PANEL}.mass", "factor": [0.5, 1.5]},
        {"key": f"{PANEL}.position", "offset": [-0.4, 0.4]},
        {"key": f"{PANEL}.axis", "cone": "20 deg"},
    ],
    ids=lambda table: table["key"],
)
def test_each_design_in_a_box_is_the_lft_with_some_delta(detailed, table, monkeypatch):
    monkeypatch.setattr(lft._LoopWriter, "_step_parts", lambda self: (1, 1.0))  # no widening
    changes = {"modes": None, "release": None, "mosa.moving_mass": True, "dfacs.delay": 0}
    changes |= {f"{PANEL}.frequency": 0.4, "sensors.ldws.cross_talk": 0.1, "mosa.pivot2.2": 0.3}
    changes |= {"sensors.ifo.delay": 0, "sensors.grs.time_constant": 0}  # no states out of the loop
    design = lisactl.freeze(only(detailed.override(changes), p=table))
    parameters = uncertain_parameters(design)
    box = Box(build_model(design), parameters, whole_box(parameters))
    loop = lft.uncertain_loop(box.model, box.enclosure, box.enclose(Interval(box.point)))
    point = within_ranges(parameters, np.random.default_rng(1).uniform(box.ends.low, box.ends.high))
    deltas = box.deltas(box.enclose(Interval(point)), loop.channels)
    assert np.abs(deltas).max() <= 1

    a, b, c, d = loop.system

    def poles_with(deltas):
        closed = a + b * deltas @ np.linalg.solve(np.eye(len(d)) - d * deltas, c)
        return 1 + np.linalg.eigvals(closed) / 16

    def log_characteristic(poles):  # it needs no matching of poles, and sees each one's movement
        frequencies = np.geomspace(1e-4, 1, 60)
        # A sharp pole's movement is seen from further off, where the logarithm is nearly linear.
        z = (1.5 if PANEL in table["key"] else 1) * np.exp(2j * np.pi * frequencies / 16)[:, None]
        return np.log(np.abs(z - poles)).sum(axis=1)

    true, centre = (np.exp(m.poles / 16) for m in (box.model_at(point), box.model))
    error = np.abs(log_characteristic(poles_with(deltas)) - log_characteristic(true)).max()
    # Each channel of a resonance is weakened alone, and their movements can partly cancel.
    moved = map(poles_with, np.diag(deltas)) if PANEL in table["key"] else [true]
    movement = sum(np.abs(log_characteristic(centre) - log_characteristic(p)).max() for p in moved)
    weakening = np.tan(np.pi * 0.5 / 16) / (np.pi * 0.5 / 16) - 1  # for a resonance below 0.5 Hz
    assert error < weakening * movement + 1e-6


def test_a_resonance_that_meets_a_narrow_notch_fails(realistic):
    loop = {
        "bandwidth": 0.08,
        "phase_margin": 53,
        "notches": [{"frequency": 0.125, "width": 0.002}],
    }
    changes = {"spacecraft.resonances.slosh": SLOSH, "loops.z1": loop}
    design = realistic.override(changes | {"uncertainty.resonance_frequency": [0.6, 1.3]})
    result = lisactl.check(design, robust=True)
    assert not result.passed and not result.proven
    case = lisactl.load_design(result.design_of("stability").save("case.toml"))
    assert not lisactl.close_loop(case).stable
    assert case.spacecraft.resonances.slosh.frequency == pytest.approx(0.124, abs=1e-3)
    frozen = lisactl.freeze(design)  # the proof finds it too, without the search's help
    assert prove_mode(build_model(frozen), uncertain_parameters(frozen)).outcome == "unstable"


def test_a_block_that_needs_equal_electrodes_fails(realistic):
    own = lisactl.close_loop(realistic).controllers
    mix = np.eye(4) + 10 * np.array([[0, 0, 1, 1], [0, 0, 1, 1], [1, -1, 0, 0], [-1, 1, 0, 0]])
    block = ct.append(*[ct.ss(own[name]) for name in ("eta1", "eta1", "phi1", "phi1")]) * mix
    design = realistic.with_controller(["eta1", "eta2", "phi1", "phi2"], block)
    result = lisactl.check(design, robust=True)
    assert not result.passed and not lisactl.close_loop(result.design_of("stability")).stable


@pytest.mark.parametrize("name", ["detailed", "review"])
def test_the_shipped_designs_are_proven_in_every_mode(name):
    frozen = lisactl.freeze(lisactl.load_design(name))
    parameters = uncertain_parameters(frozen)
    assert len(parameters) >= (60 if name == "review" else 25)
    for mode in ("science", "capture", "drag_free"):
        model = build_model(frozen.in_mode(mode).override({"modes": None, "scenarios": None}))
        assert prove_mode(model, parameters).outcome == "proven"


@pytest.mark.parametrize(
    ("key", "kind", "margin_name"),
    [
        ("actuators.thrusters.gain.2", "factor", "gain_margin_up"),
        ("dfacs.delay", "offset", "delay_margin"),
    ],
)
def test_the_proof_ends_at_the_classical_margin(realistic, key, kind, margin_name):
    margins = lisactl.margins(realistic)
    if kind == "factor":
        start, edge = 1, 10 ** (margins["z1"].gain_margin_up / 20)
    else:
        start, edge = 0, min(loop.delay_margin for loop in margins.values())
    for share, outcome in ((0.98, "proven"), (1.02, "unstable")):
        design = lisactl.freeze(only(realistic, p={"key": key, kind: [start, share * edge]}))
        assert prove_mode(build_model(design), uncertain_parameters(design)).outcome == outcome


def test_the_growth_of_a_gains_range_brackets_its_margin(realistic):
    design = only(realistic, p={"key": "actuators.thrusters.gain.2", "factor": [1, 2]})
    true = 10 ** (lisactl.margins(design)["z1"].gain_margin_up / 20) - 1
    result = lisactl.robustness(design, samples=0)
    lower, upper = result.growth
    assert 0.7 * true < lower <= true <= upper < 1.02 * true
    assert len(result.plot().axes) == 4


def test_growth_finds_an_instability_just_before_a_damping_turns_negative(realistic):
    panel = {"mass": 20, "position": [1.5, 0, 0.4], "axis": [0, 0, 1], "frequency": 0.9}
    design = realistic.override({PANEL: {**panel, "damping": 0.005}})
    frozen = lisactl.freeze(design)

    def growth_rate(damping):
        return lisactl.close_loop(frozen.override({f"{PANEL}.damping": damping})).poles.real.max()

    true = (1 - brentq(growth_rate, 0, 0.005) / 0.005) / 0.5
    design = only(design, p={"key": f"{PANEL}.damping", "factor": [0.5, 1]})
    lower, upper = lisactl.robustness(design, samples=0).growth
    assert 1 <= lower <= true <= upper < 1.01 * true


@pytest.mark.parametrize("seed", range(6))
def test_no_scan_finds_an_unstable_point_in_a_proven_design(seed):
    model, parameters = edge_design(seed)
    proof = prove_mode(model, parameters)
    if proof.outcome == "proven":
        assert unstable_point(model, parameters, np.random.default_rng(seed), 40) is None
    else:
        assert not lisactl.close_loop(dispersed(model.design, proof.values, parameters)).stable


def test_what_cannot_be_bounded_is_named_in_a_warning_and_is_not_green(realistic):
    design = only(realistic, epoch={"key": "orbit.start", "range": [0, 1e7]})
    with pytest.warns(lisactl.UnprovenWarning, match="orbit.start"):
        result = lisactl.check(design, robust=True)
    assert result.passed and not result.proven and "NOT PROVEN" in result.verdict
    with pytest.raises(lisactl.DesignError, match="no unstable case"):
        result.design_of("stability")
    assert "not shown: proof of stability" in lisactl.write_report(design).read_text("utf-8")


def test_the_proof_returns_at_its_time_limit(realistic):
    frozen = lisactl.freeze(realistic)
    proof = prove_mode(build_model(frozen), uncertain_parameters(frozen), seconds=0)
    assert proof.outcome == "unproven" and "time limit" in proof.obstacle


def test_an_unstable_case_in_another_mode_is_found(baseline):
    design = only(baseline, p={"key": "actuators.thrusters.gain.2", "factor": [1, 3]})
    result = lisactl.check(design.override({"modes.fast.loops.z1.gain": 8}), robust=True)
    assert not result.stable and "Mode fast is UNSTABLE" in result.verdict
    assert not lisactl.close_loop(result.design_of("stability")).stable


def test_a_lever_arm_on_a_resonance_near_the_nyquist_frequency_is_not_proven(realistic):
    resonance = {"mass": 20, "position": [0, 0, 1.5], "axis": [1, 0, 0], "frequency": 0.8}
    changes = {"dfacs.rate": 2, "spacecraft.resonances.p": resonance | {"damping": 1.46e-4}}
    pivots = {f"p{k}": {"key": f"mosa.pivot{k}.2", "offset": [-0.05, 0.05]} for k in (1, 2)}
    design = lisactl.freeze(only(realistic.override(changes), **pivots))
    assert prove_mode(build_model(design), uncertain_parameters(design)).outcome == "unstable"


def test_a_range_holds_in_a_mode_that_sets_another_element(realistic):
    key = "actuators.thrusters.gain"
    changes = {key: [1.0] * 6, f"modes.m.{key}.0": 0.9, "modes.m.loops.z1.gain": 4.5}
    design = only(realistic.override(changes), p={"key": f"{key}.2", "range": [0.9, 1.1]})
    assert "Mode m is UNSTABLE" in lisactl.check(design, robust=True).verdict
