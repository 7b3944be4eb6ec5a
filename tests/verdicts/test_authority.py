"""What passes can fly: verdicts against nonlinear runs."""

import numpy as np
import pytest

import lisactl
from lisactl import check, noise_budget, simulate

SATURATES = pytest.mark.filterwarnings("ignore:Commands were at their limits")


def test_authority_is_a_runs_mean_and_standard_deviation(realistic):
    result, outputs = check(realistic), ["command_sc_fz", "command_sc_fx", "command_fy1", "x1"]
    run = simulate(realistic, 2e4, outputs=outputs, output_rate=16)
    steady = simulate(realistic, 10, noise=False, outputs=outputs)
    for name in outputs:
        needed = abs(steady[name][0]) + 4 * run[name].std()
        assert result[f"authority.{name}"].value == pytest.approx(needed, rel=0.03)
    assert (
        result["authority.command_sc_fz"].limit == 1e-4 and result["authority.y2"].limit == 2.9e-3
    )
    assert "authority.command_sc_tx" not in result.requirements  # it has no limit
    assert "nominal" in result.verdict and not result.robust

    stricter = check(realistic.override({"requirements.authority_factor": 5}))
    (miss,) = stricter.misses
    assert miss.value - result[miss.name].value == pytest.approx(miss.whole_band)


@SATURATES
@pytest.mark.parametrize(
    "changes",
    [
        {"loops.drag_free": {"bandwidth": "200 mHz", "phase_margin": 42}},
        {"actuators.thrusters.force_limit": "25 µN"},
    ],
)
def test_a_design_that_saturates_fails(realistic, changes):
    design = realistic.override(changes)
    assert "authority.command_sc_fz" in [miss.name for miss in check(design).misses]
    assert simulate(design, 2000).saturated > 1000


def test_a_test_mass_that_sits_outside_its_gap_fails(realistic):
    soft = {"loops.y1.integrators": 0, "test_mass.gaps": [4e-3, 1e-5, 3.5e-3], "forces.fy1": 8e-10}
    design = realistic.override(soft)
    with pytest.warns(lisactl.LisactlWarning, match="left its gap"):
        offset = simulate(design, 100, noise=False)["y1"][-1]
    requirement = check(design)["authority.y1"]
    assert not requirement.passed and requirement.value == pytest.approx(offset, rel=0.01)


@SATURATES
def test_no_random_design_that_passes_saturates(realistic):
    random, passed, failed = np.random.default_rng(4), 0, 0
    while passed < 12:
        changes = {
            "loops.drag_free.bandwidth": random.uniform(0.07, 0.14),
            "loops.drag_free.phase_margin": random.uniform(40, 50),
            "loops.drag_free.roll_off_ratio": random.uniform(10, 40),
            "loops.attitude.bandwidth": random.uniform(0.03, 0.12),
            "actuators.thrusters.force_limit": random.uniform(50e-6, 200e-6),
            "actuators.thrusters.torque_limit": random.uniform(2e-6, 20e-6),
            "actuators.electrostatic.force_limit": random.uniform(0.2e-9, 0.3e-9),
            "forces.sc_fz": random.uniform(-30e-6, 30e-6),
        }
        design = realistic.override(changes)
        if check(design).passed:
            passed += 1
            assert simulate(design, 1e4, seed=passed, outputs="x1").saturated < 10, changes
        else:
            failed += 1
    assert failed > 5


def test_an_rms_that_misses_most_of_the_power_says_so(realistic):
    with pytest.warns(lisactl.LisactlWarning, match=r"7\.6\de-06 N.*1\.84e-05 N over the whole"):
        result = check(realistic.override({"requirements.rms.command_sc_fz.limit": "10 µN"}))
    requirement, budget = result["rms.command_sc_fz"], noise_budget(realistic, "command_sc_fz")
    assert requirement.passed and "1.84e-05" in str(result) and "1.84e-05" in str(budget)
    flown = simulate(realistic, 5e3, outputs="command_sc_fz", output_rate=16)["command_sc_fz"].std()
    assert (requirement.whole_band, budget.whole_band_rms) == pytest.approx(
        (flown, flown), rel=0.01
    )
    with pytest.warns(lisactl.LisactlWarning, match="over the whole band"):
        assert budget.rms() == pytest.approx(requirement.value)
    assert budget.rms(1e-4, 1) == pytest.approx(requirement.value)


def test_the_beam_angles_can_be_budgeted_and_limited(realistic):
    design = realistic.override({"requirements.rms.beam_eta1.limit": "0.1 nrad"})
    flown = simulate(design, 2e4, outputs="beam_eta1")["beam_eta1"].std()
    assert check(design)["rms.beam_eta1"].value == pytest.approx(flown, rel=0.05)
    closed, frequencies = lisactl.close_loop(design), np.array([1e-3, 0.1])
    np.testing.assert_allclose(
        closed.transfer("noise_sc_tz", "beam_phi2")(2j * np.pi * frequencies),
        closed.response("noise_sc_tz", "beam_phi2", frequencies),
        rtol=1e-7,
    )
    assert noise_budget(closed, "beam_phi2").unit == "rad"


def test_every_table_allows_the_same_round_off(baseline):
    exact = baseline.override({"requirements.margins.all.phase_margin": 45, "uncertainty": None})
    for least, met in ((45, True), (45.001, False)):
        design = exact.override({"requirements.margins.all.phase_margin": least})
        design = design.override({"uncertainty.extra_delay": [0, 0]})
        assert check(design).passed == met
        assert ("Below its requirement" in str(lisactl.margins(design))) != met
        assert ("MISS" in str(lisactl.robustness(design, 0))) != met


def test_each_ratio_is_the_largest_of_its_branches():
    requirements = [each for each in check(lisactl.load_design("review")) if each.branches]
    assert {each.kind for each in requirements} == {"authority", "multi_loop", "tdi", "scenarios"}
    for each in requirements:
        assert max(each.branches) == pytest.approx(each.ratio, rel=1e-12), each.name
