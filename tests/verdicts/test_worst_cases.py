import itertools

import numpy as np
import pytest

import lisactl
from lisactl import check
from lisactl.design.dispersion import dispersed, uncertain_parameters


def with_ranges(design, **ranges):
    return design.override({"uncertainty": None}).override({"uncertainty": ranges})


@pytest.mark.parametrize("name", ["baseline", "realistic"])
def test_the_shipped_designs_pass_robustly(name):
    result = check(lisactl.load_design(name), robust=True)
    assert result.passed and result.proven and f"worst of {result.cases} cases" in result.verdict


def test_each_requirement_is_at_least_as_bad_as_at_any_corner(realistic):
    ranges = {"mass": [0.9, 1.1], "thruster_gain": [0.8, 1.2], "extra_delay": [0, 0.2]}
    design = with_ranges(realistic, **ranges)
    result, frozen = check(design, robust=True), lisactl.freeze(design)
    for mass, gain, delay in itertools.product(*ranges.values()):
        keys = ("spacecraft.mass", "actuators.thrusters.gain", "dfacs.delay")
        corner = frozen.override(dict(zip(keys, (1415 * mass, gain, 0.25 + delay), strict=True)))
        assert all(result[r.name].ratio >= r.ratio * (1 - 1e-3) for r in check(corner))
    assert check(design).passed and not result.passed
    for name in ("spectra.x1", "authority.command_sc_fz", "margins.x1.phase_margin"):
        assert check(result.design_of(name))[name].ratio == pytest.approx(result[name].ratio)
    worst = {"mass": 1.1, "thruster_gain": 0.8, "thruster_gain.sc_fx": 0.8, "extra_delay": 0.2}
    assert worst.items() <= result["spectra.x1"].case.items()
    assert "×0.8" in str(result) and result.to_dict()["requirements"]["spectra.x1"]["case"]


def test_a_worst_case_that_misses_only_on_noise_is_flagged(realistic):
    design = with_ranges(realistic, stiffness=[1, 1.6], electrostatic_gain=[1, 1.1])
    design = design.override({"requirements.spectra.acceleration_x1.limit": 2.6e-15})
    result = lisactl.robustness(design, samples=0)
    assert check(design).passed and result.stable and not result.short_of and not result.passed
    assert "spectra.acceleration_x1" in result.to_dict()["misses"] and "MISS" in str(result)


def test_an_unstable_case_fails_with_its_values(baseline):
    result = check(with_ranges(baseline, thruster_gain=[1, 30]), robust=True)
    assert not result.stable and not result and not result.proven
    assert "UNSTABLE with thruster_gain.sc_" in str(result) and "×30" in str(result)
    assert result.unstable_cases[0]["thruster_gain"] == 30
    assert "may be far worse" in str(result)


def test_without_ranges_the_verdict_stays_nominal(baseline):
    result = check(baseline.override({"uncertainty": None}), robust=True)
    assert result.passed and not result.robust and "states no uncertainty" in result.verdict


def test_sensitivity_against_closed_forms_and_reruns(realistic):
    result = lisactl.sensitivity(realistic)
    nominal, frozen = result.check, lisactl.freeze(realistic)
    assert result["authority.command_sc_fz"]["actuators.thrusters.force_limit"] == pytest.approx(-1)
    margin = nominal.margins["x1"]
    lost = 360 * margin.crossover * 0.25 / margin.phase_margin
    assert result["margins.x1.phase_margin"]["dfacs.delay"] == pytest.approx(lost, rel=0.01)

    effects = result["spectra.x1"]
    assert list(effects)[:2] == ["actuators.thrusters.gain", "noise_sc_fx"]
    assert sum(v for k, v in effects.items() if k.startswith("noise_")) == pytest.approx(
        1, abs=1e-3
    )
    for cause, key in (("noise_sc_fx", "noise.sc_fx.scale"), *[("actuators.thrusters.gain",) * 2]):
        moved = (
            check(frozen.override({key: 1.005}))["spectra.x1"].ratio / nominal["spectra.x1"].ratio
        )
        assert effects[cause] == pytest.approx(np.log(moved) / np.log(1.005), rel=0.01)
    assert "noise_grs_z1" in str(result) and result.plot().axes


def test_sensitivity_ranks_the_noises_of_every_mode(baseline):
    design = baseline.override({"modes.noisy.noise.grs.scale": 30})
    name, frozen = "modes.noisy.spectra.x1", lisactl.freeze(design)
    effects = lisactl.sensitivity(design)[name]
    shares = {cause: effect for cause, effect in effects.items() if cause.startswith("noise_")}
    assert sum(shares.values()) == pytest.approx(1, abs=1e-3)
    louder = frozen.override({"noise.sc_fx.scale": 1.001})
    rerun = np.log(check(louder)[name].ratio / check(frozen)[name].ratio) / np.log(1.001)
    assert shares["noise_sc_fx"] == pytest.approx(rerun, rel=0.01)


@pytest.mark.parametrize("mode_keys", [{"stiffness": [3e-6] * 6}, {"stiffness.0": 3e-6}])
def test_a_modes_own_value_is_dispersed_though_science_mode_has_zero(baseline, mode_keys):
    changes = {f"modes.other.test_mass.{key}": value for key, value in mode_keys.items()}
    design = baseline.override({"uncertainty": None})
    design = design.override({"uncertainty.stiffness": [1, 10], **changes})
    assert [each.name for each in uncertain_parameters(design)] == ["stiffness"]
    moved = dispersed(design, {"stiffness": 10}).in_mode("other")
    assert moved.test_mass.stiffness[0] == pytest.approx(3e-5)


def test_round_off_does_not_steer_the_search(realistic):
    few = {"inertia": [0.9, 1.1], "stiffness": [0.5, 1.5], "electrostatic_gain": [0.95, 1.05]}
    design = realistic.override({"uncertainty": None}).override({"uncertainty": few})
    nudged = design.override({"spacecraft.mass": design.spacecraft.mass * (1 + 1e-13)})
    first, second = (lisactl.check(variant, robust=True) for variant in (design, nudged))
    assert first.cases == second.cases


@pytest.mark.parametrize(("name", "size"), [("baseline", 0.35), ("realistic", 0.1)])
def test_cross_talk_that_acts_only_as_a_product_is_found(name, size):
    key, design = "actuators.electrostatic.cross_talk", lisactl.load_design(name)
    tolerances = {f"p{i}": {"key": f"{key}.{i}.{9 - i}", "offset": [-size, size]} for i in (4, 5)}
    design = with_ranges(design, mass=[0.95, 1.05], parameters=tolerances)
    result, frozen = check(design, robust=True), lisactl.freeze(design)
    for first, second in itertools.product((-size, size), repeat=2):
        corner = check(dispersed(frozen, {"p4": first, "p5": second}))
        worst = corner.families["margins.suspension.phase_margin"].ratio
        assert result.families["margins.suspension.phase_margin"].ratio >= worst * (1 - 1e-3)


def at_corners(design, name):
    """A requirement's largest ratio over all corners of a design's ranges."""
    frozen, parameters = lisactl.freeze(design), uncertain_parameters(design)
    ends = [[(each.name, each.low), (each.name, each.high)] for each in parameters]
    corners = (dispersed(frozen, dict(corner)) for corner in itertools.product(*ends))
    return max(check(corner)[name].ratio for corner in corners)


def test_a_gain_that_matters_only_where_the_test_masses_differ_is_found(realistic):
    cube = {"key": "test_mass.mass", "factor": [0.98, 1.02]}
    gains = {
        f"gain{axis}": {"key": f"actuators.electrostatic.gain.{axis}", "factor": [0.9, 1.1]}
        for axis in (2, 8)
    }
    design = with_ranges(realistic, parameters={"cube": cube, **gains})
    design = design.override({"forces.fz1": 1e-9, "forces.fz2": 1e-9})
    name = "authority.command_fz2"
    assert check(design, robust=True)[name].ratio == pytest.approx(at_corners(design, name), 1e-3)


def test_the_unit_that_is_worst_after_a_loss_may_change_within_the_ranges(detailed):
    units, name = "actuators.thrusters.units", "authority.without_t4"
    tolerances = {u: {"key": f"{units}.{u}.direction", "cone": "2 deg"} for u in ("t2", "t3")}
    tolerances["gain"] = {"key": f"{units}.t1.gain", "factor": [0.95, 1.05]}
    design = with_ranges(detailed.override({"modes": None}), parameters=tolerances)
    # The slopes at the nominal design lead to another unit, whose ratio is 0.9% lower.
    case = {"t2.u": -0.0208, "t2.v": -0.028, "t3.u": 0.0338, "t3.v": 0.0084, "gain": 1.05}
    known = check(dispersed(lisactl.freeze(design), case))[name].ratio
    assert check(design, robust=True)[name].ratio >= known * (1 - 1e-3) > 1.015


def test_a_resonance_that_hides_behind_the_rigid_gain_margin_is_found(realistic):
    panel = {"mass": 50, "position": [1.5, -0.67, 0.4], "axis": [0, 1, 0], "frequency": 1.19}
    design = with_ranges(
        realistic.override({"spacecraft.resonances.panel": {**panel, "damping": 0.0047}}),
        resonance_frequency=[0.8, 1.2],
        resonance_damping=[0.4, 2],
    )
    name, frozen = "margins.sc_phi.gain_margin_up", lisactl.freeze(design)
    low = {"resonance_frequency": 0.8, "resonance_damping": 0.4}
    for parameter, value in low.items():  # alone, neither moves the margin
        alone = check(dispersed(frozen, {parameter: value}))
        assert alone[name].ratio == pytest.approx(check(design)[name].ratio, rel=0.02)
    result = check(design, robust=True)
    assert result.proven and not result.passed
    assert result[name].ratio >= check(dispersed(frozen, low))[name].ratio * (1 - 1e-3) > 1
