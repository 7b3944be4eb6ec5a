"""Fits to nonlinear runs whose true values are known."""

import numpy as np
import pytest

import lisactl
from lisactl import Chirp, Impact, LisactlWarning, Sine, identify
from lisactl.cli import main

GAIN, DELAY = "actuators.thrusters.gain", "dfacs.delay"
TRUTH = {
    GAIN: 1.03,
    "actuators.electrostatic.gain": 0.96,
    "test_mass.stiffness.1": 3.3e-6,
    DELAY: 0.29,
}
FAST = [Sine("guidance_x1", 2e-7, 0.02, fade=300), Sine("guidance_x1", 3e-8, 0.11, fade=300)]
SLOW = [Sine("guidance_y1", 2e-6, 4e-4, fade=2000), Sine("guidance_y1", 1e-6, 1.5e-3, fade=2000)]
MOSA_TOLERANCE = {"key": "mosa.inertia", "factor": [0.9, 1.1]}
X1 = ["guidance_x1", "measured_ifo_x1"]


def flown(design, truth, injections=FAST, outputs=X1, duration=3e3, **options):
    true = lisactl.freeze(design).override(truth)
    return lisactl.simulate(true, duration, injections=injections, outputs=outputs, **options)


def assert_recovered(fit, truth):
    for key, value in truth.items():
        assert abs(fit.values[key] - value) < 3.5 * fit.errors[key], key
        assert fit.errors[key] < 0.05 * abs(value), key


def test_sines_in_a_csv_file_give_gains_a_stiffness_and_the_delay(realistic):
    run = flown(
        realistic, TRUTH, FAST + SLOW, [*X1, "guidance_y1", "measured_grs_y1"], 2e4, output_rate=1
    )
    fit = identify(realistic, lisactl.load_measurements(run.save("run.csv")), list(TRUTH))
    assert_recovered(fit, TRUTH)
    np.testing.assert_array_less(list(fit.errors.values()), [1.2e-4, 4e-5, 4e-10, 1.6e-4])
    assert fit.reduced_chi_square == pytest.approx(1, abs=0.03)
    assert fit.design.dfacs.delay == fit.values[DELAY]
    assert fit.residuals["measured_ifo_x1"].std() < 1e-9
    assert len(fit.plot().axes) == 6


@pytest.mark.parametrize("start", [0, 437])
def test_the_errors_are_the_scatter_from_rest_or_in_mid_run(realistic, start):
    truth, scores = {GAIN: 1.03, DELAY: 0.29}, []
    for seed in range(8):
        fit = identify(
            realistic,
            flown(realistic, truth, duration=1500, seed=seed, output_rate=1).between(start),
            list(truth),
        )
        scores += [(fit.values[key] - value) / fit.errors[key] for key, value in truth.items()]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.45)


def test_a_chirp_gives_a_cross_talk_and_a_resonances_frequency(detailed):
    truth = {"spacecraft.resonances.panel.frequency": 1.38, "sensors.grs.cross_talk.1.2": 0.03}
    design = detailed.override({"modes": None, "release": None})
    true = lisactl.freeze(design).override(
        {"sensors.grs.cross_talk": 3e-3 * np.kron(np.eye(2), 1 - np.eye(3))}
    )
    chirp = Chirp("disturbance_sc_fz", 2e-5, 0.02, 2.5, 3e3)
    outputs = ["disturbance_sc_fz", "measured_grs_z1", "measured_grs_y1", "measured_ldws_eta1"]
    run = lisactl.simulate(
        true.override(truth), 3e3, injections=[chirp], outputs=outputs, output_rate=8
    )
    assert_recovered(identify(design, run, list(truth)), truth)


def test_an_impact_is_measured_from_a_poor_guess(realistic):
    run = flown(
        realistic,
        {},
        [Impact([3e-5, -1e-5, 0], time=712.5)],
        ["measured_ifo_x1", "measured_ifo_x2"],
        1200,
    )
    keys = ["injections.0.momentum.0", "injections.0.momentum.1", "injections.0.time"]
    fit = identify(realistic, run, keys, injections=[Impact([1e-6, 0, 0], time=100)])
    assert_recovered(fit, dict(zip(keys, [3e-5, -1e-5, 712.5], strict=True)))
    assert fit.injections[0].time == pytest.approx(712.5, abs=0.01)


def test_noise_levels_and_a_bandwidth_are_fitted_too(realistic):
    truth = {"noise.thrusters.scale": 2.5, "noise.ifo_x1.asd": 3e-12}
    true = realistic.override({"loops.x1.bandwidth": 0.07})
    fit = identify(realistic, flown(true, truth), [*truth, "loops.x1.bandwidth"])
    assert_recovered(fit, truth | {"loops.x1.bandwidth": 0.07})


def test_signals_that_follow_from_each_other_and_a_gap_do_no_harm(realistic):
    run = flown(realistic, {GAIN: 1.03}, outputs=[*X1, "error_x1", "command_sc_fx", "x1"])
    run["x1"] = np.where((run.time > 1000) & (run.time < 1100), np.nan, run["x1"])
    fit = identify(realistic, run, GAIN)
    assert_recovered(fit, {GAIN: 1.03})
    assert np.isnan(fit.residuals["x1"][4200])


def test_gain_and_mass_are_named_as_inseparable(baseline):
    with pytest.warns(LisactlWarning, match=f"cannot separate {GAIN} and spacecraft.mass"):
        fit = identify(baseline, flown(baseline, {GAIN: 1.03}), [GAIN, "spacecraft.mass", DELAY])
    assert fit.inseparable == ((GAIN, "spacecraft.mass"),)
    ratio = fit.values[GAIN] / fit.values["spacecraft.mass"] * baseline.spacecraft.mass
    assert ratio == pytest.approx(1.03, abs=1e-3)


def test_a_key_without_effect_has_no_error_bar_and_no_tolerance(realistic):
    with pytest.warns(LisactlWarning, match="do not determine test_mass.gaps.0"):
        fit = identify(realistic, flown(realistic, {}), [GAIN, "test_mass.gaps.0"])
    assert fit.errors["test_mass.gaps.0"] == np.inf
    with pytest.raises(lisactl.DesignError, match="can have no tolerance"):
        fit.with_uncertainty()


def test_a_wrong_model_is_warned_of(realistic):
    with pytest.warns(LisactlWarning, match="does not fit"):
        identify(realistic, flown(realistic, {DELAY: 0.26}), GAIN)


@pytest.mark.filterwarnings(
    "ignore:Commands were at", "ignore:The model does not fit", "ignore:The fit did not"
)
def test_saturation_is_found_without_a_recorded_command(realistic):
    run = flown(realistic, {}, [Sine("guidance_x1", 1.3e-6, 0.04, fade=300)])
    with pytest.warns(LisactlWarning, match="saturated: command_sc_fy"):
        identify(realistic, lisactl.load_measurements(run.save("run.csv")), GAIN)


def test_the_errors_become_tolerances(realistic):
    fit = identify(realistic, flown(realistic, {GAIN: 1.03}), [GAIN, DELAY])
    design = fit.with_uncertainty()
    tolerance = design.uncertainty.parameters["fitted_thrusters_gain"]
    assert tolerance.offset[1] == pytest.approx(3 * fit.errors[GAIN])
    # Only x1 was excited, so the other axes may still differ from it.
    assert design.uncertainty.thruster_gain == realistic.uncertainty.thruster_gain
    assert design.uncertainty.extra_delay is None
    assert design.uncertainty.mass == realistic.uncertainty.mass
    assert lisactl.check(design, robust=True).proven
    assert fit.with_uncertainty(frozen=False).loop("x1").controller is None


@pytest.mark.filterwarnings("ignore::lisactl.LisactlWarning")
def test_each_fitted_key_keeps_a_tolerance_of_its_own(detailed):
    design = detailed.override({"uncertainty": None, "modes": None, "release": None})
    design = design.override({"uncertainty.parameters.fitted_mass": MOSA_TOLERANCE})
    keys = ["spacecraft.mass", "test_mass.mass", "spacecraft.resonances.panel.frequency"]
    fit = identify(design, flown(design, {}, duration=1500), keys)
    tolerances = fit.with_uncertainty().uncertainty.parameters
    assert [each.key for each in tolerances.values()] == [MOSA_TOLERANCE["key"], *keys]


def test_the_command_writes_the_fitted_design(realistic, capsys):
    flown(realistic, {GAIN: 1.03}, duration=1000).save("run.csv")
    with pytest.raises(SystemExit, match="0"):
        main(
            ["identify", "realistic", "run.csv", "--free", GAIN, "--uncertainty", "--plot", "a.png"]
        )
    assert lisactl.load_design("identified.toml").actuators.thrusters.gain == pytest.approx(
        1.03, abs=2e-3
    )
    assert "reduced χ²" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("free", "outputs", "cause"),
    [
        ("dfacs.dealy", X1, "Did you mean 'delay'"),
        ("dfacs.rate", X1, "cannot be fitted"),
        ("loops.x1.leads", X1, "no continuous number"),
        ("injections.0.time", X1, "there are 0 injections"),
        ([], X1, "which keys"),
        (GAIN, ["x1"], "no excitation"),
    ],
)
def test_bad_requests_are_refused(baseline, free, outputs, cause):
    with pytest.raises(lisactl.LisactlError, match=cause):
        identify(baseline, flown(baseline, {}, outputs=outputs, duration=100), free)


def test_an_input_that_was_not_recorded_is_warned_of(realistic):
    sines = [Sine("guidance_x1", "30 nm", 0.1), Sine("disturbance_sc_fx", "1 µN", 0.1)]
    run = lisactl.simulate(realistic, 600, injections=sines, outputs=["guidance_x1", "x1"])
    with pytest.warns(LisactlWarning, match="also driven at disturbance_sc_fx"):
        identify(realistic, run, [GAIN, DELAY])
    fit = identify(realistic, run, [GAIN, DELAY], injections=sines[1:])
    assert fit.values[GAIN] == pytest.approx(1, abs=2e-3)


@pytest.mark.filterwarnings("ignore:The model does not fit", "ignore:The fit did not")
def test_data_from_another_mode_are_warned_of(realistic):
    design = realistic.override({"modes.slow.loops.drag_free.bandwidth": 0.08})
    sine = Sine("guidance_x1", "30 nm", 0.1)
    run = lisactl.simulate(design, 600, mode="slow", injections=[sine], outputs=[sine.port, "x1"])
    with pytest.warns(LisactlWarning, match="began in mode slow"):
        identify(design, run, GAIN)
    assert identify(design.in_mode("slow"), run, GAIN).values[GAIN] == pytest.approx(1, abs=2e-3)


@pytest.mark.filterwarnings("ignore:measured_ifo_x1 has")
def test_gaps_do_not_lower_a_fitted_noise_level(realistic):
    run = lisactl.simulate(realistic, 3000, outputs="measured_ifo_x1")
    values = np.where(np.arange(run.samples) % 200, run["measured_ifo_x1"], np.nan)
    np.savez("gaps.npz", time=run.time, measured_ifo_x1=values)
    fit = identify(realistic, lisactl.load_measurements("gaps.npz"), "noise.thrusters.scale")
    assert fit.estimates[0] == pytest.approx(1, abs=3 * fit.errors["noise.thrusters.scale"])


def test_velocities_beside_their_positions_are_no_misfit(realistic):
    states = ["x1", "vx1", "sc_phi", "sc_wz", "mosa1", "mosa1_rate", "wx2"]
    fit = identify(realistic, flown(realistic, {}, outputs=["guidance_x1", *states]), GAIN)
    assert fit.residuals.names == ("x1", "sc_phi", "mosa1", "wx2")
    assert fit.reduced_chi_square == pytest.approx(1, abs=0.05)
