import control as ct
import numpy as np
import pytest
from helpers import phasor, solved
from scipy.integrate import solve_ivp

import lisactl
from lisactl import STATES, Sine, Step, close_loop, simulate

EXACT = {"noise": False, "output_rate": 16}


@pytest.mark.parametrize("solver", ["zoh", "foh", "rk4", "rkf45"])
def test_injected_sines_match_the_transfer_functions(realistic, solver):
    closed = close_loop(realistic)
    cases = [
        ("guidance_x1", 1e-7, 5e-3, "y1"),
        ("guidance_sc_eta", 1e-8, 0.08, "eta1"),
        ("disturbance_fy2", 1e-12, 2e-3, "y2"),
    ]
    sines = [Sine(*case[:3]) for case in cases]
    run = simulate(closed, 2e4, solver=solver, noise=False, injections=sines).between(1e4)
    for source, amplitude, frequency, target in cases:
        expected = solved(closed.transfer(source, target), frequency)[0, 0, 0]
        assert phasor(run.time, run[target], frequency) / amplitude == pytest.approx(
            expected, rel=0.01
        )


def test_the_linear_run_is_the_sampled_system(realistic):
    design = realistic.override({"orbit.source": "static", "forces": None, "dfacs.delay": 0.2})
    names = [*lisactl.CLOSED_LOOP_INPUTS, *lisactl.CLOSED_LOOP_OUTPUTS]
    injections = [
        Step("guidance_z2", 1e-7, 3),
        Sine("disturbance_sc_tx", 1e-6, 0.3),
        Step("disturbance_mosa1_torque", 1e-9),
    ]
    run = simulate(
        design, 300, model="linear", outputs=names, output_rate=16, injections=injections
    )
    inputs = [run[name] for name in lisactl.CLOSED_LOOP_INPUTS]
    expected = ct.forced_response(close_loop(design, sampled=True).system, run.time, inputs).outputs
    for name, values in zip(lisactl.CLOSED_LOOP_OUTPUTS, expected, strict=True):
        np.testing.assert_allclose(
            run[name], values, rtol=0, atol=1e-8 * np.abs(values).max(), err_msg=name
        )


@pytest.mark.filterwarnings("ignore::lisactl.LisactlWarning")
@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("rk4", 4), ("rkf45", 4)])
def test_order_of_convergence_on_a_tumbling_spacecraft(baseline, solver, order):
    free = lisactl.freeze(baseline).override(
        {"dfacs.rate": 2, **{f"loops.{g}.gain": 0 for g in lisactl.GROUPS}}
    )
    start, plant = np.random.default_rng(0).uniform(-0.2, 0.2, 34), lisactl.nonlinear_plant(free)
    truth = solve_ivp(
        lambda t, x: plant.dynamics(t, x, np.zeros(26)),
        (0, 2),
        start,
        "DOP853",
        rtol=1e-13,
        atol=1e-15,
    )
    runs = [
        simulate(
            free, 2.5, solver=solver, noise=False, output_rate=2, initial_state=start, substeps=n
        )
        for n in (4, 8)
    ]
    errors = [np.linalg.norm([run[name][-1] for name in STATES] - truth.y[:, -1]) for run in runs]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    if solver == "rkf45":  # the estimate is of one step's error, which is of one order more
        estimates = [np.linalg.norm(list(run.error_estimate.values())) for run in runs]
        assert np.log2(estimates[0] / estimates[1]) == pytest.approx(5, abs=0.15)
        assert estimates[0] < errors[0] < 32 * estimates[0]
    else:
        assert not runs[0].error_estimate


@pytest.mark.parametrize(("solver", "order"), [("zoh", 1), ("foh", 2)])
def test_order_of_the_holds_on_the_free_common_mode(baseline, solver, order):
    torques, errors = [Sine(f"disturbance_mosa{k}_torque", 1e-6, 0.1) for k in (1, 2)], []
    for rate in (8, 16):
        run = simulate(
            baseline.override({"dfacs.rate": rate}),
            13,
            solver=solver,
            noise=False,
            output_rate=rate,
            injections=torques,
        )
        omega = 0.2 * np.pi
        exact = 2e-6 / 17 * (run.time / omega - np.sin(omega * run.time) / omega**2)
        errors.append(np.abs(run["mosa1"] + run["mosa2"] - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_a_seed_gives_each_source_the_same_samples(baseline):
    def samples(design=baseline, duration=300, outputs=("noise_sc_fx", "noise_fx1"), **options):
        run = simulate(design, duration, outputs=outputs, output_rate=16, **{"seed": 4, **options})
        return np.array([run["noise_sc_fx"][:4500], run["noise_fx1"][:4500]])

    expected = samples()
    for options in (
        {"model": "linear"},
        {"solver": "rkf45", "duration": 700},
        {"outputs": ["x2", "noise_fx1", "noise_sc_fx"]},
        {"noise": ["thrusters", "test_mass"]},
        {"design": baseline.override({"noise.grs.enabled": False, "noise.mosa.asd": 1e-9})},
    ):
        np.testing.assert_array_equal(samples(**options), expected)
    assert abs(np.corrcoef(samples(seed=5)[0], expected[0])[0, 1]) < 0.1


def test_linear_less_nonlinear_is_the_models_error_alone(realistic):
    linear, nonlinear = (simulate(realistic, 3e3, model=model) for model in ("linear", "nonlinear"))
    for name in STATES:
        assert np.abs(linear[name] - nonlinear[name]).max() < 1e-3 * linear[name].std(), name


@pytest.mark.parametrize("model", ["linear", "nonlinear"])
def test_a_run_starts_in_trim_and_follows_the_orbit(realistic, model):
    design = realistic.override({"orbit.start": 4e6, "orbit.spacecraft": 2})
    outputs = ["x1", "y1", "z1", "z2", "sc_phi", "mosa1", "mosa2", "applied_sc_fz", "command_fy1"]
    run = simulate(design, 2e4, model=model, noise=False, outputs=outputs)
    # Off trim these would swing by micrometres. What is left follows the orbit's third derivative.
    assert max(np.abs(run[name]).max() for name in outputs[:5]) < 1e-12
    target = (
        lisactl.load_orbit("keplerian").target_frame(2, 4e6 + run.time[::4000]).opening - np.pi / 3
    ) / 2
    assert np.ptp(target) > 1e-6
    np.testing.assert_allclose(
        [run["mosa1"][::4000], -run["mosa2"][::4000]], [target, target], atol=1e-11, rtol=0
    )
    # The spacecraft falls with the test masses' self-gravity, and the thrusters cancel the Sun.
    np.testing.assert_allclose(run["applied_sc_fz"], 1415 * 0.2e-9 / 1.92, rtol=5e-3)
    np.testing.assert_allclose(run["command_fy1"], -0.2e-9, rtol=5e-3)


def test_limits_clip_and_integrators_do_not_wind_up(baseline):
    limited = baseline.override({"actuators.thrusters.force_limit": "100 µN"})
    push = [Step("disturbance_sc_fz", 1.02e-4, 10, 210)]
    with pytest.warns(lisactl.LisactlWarning, match="at their limits"):
        run = simulate(limited, 900, outputs=["z1", "command_sc_fz"], injections=push, **EXACT)
    assert np.abs(run["command_sc_fz"]).max() == 1e-4 and run.saturated > 190
    assert np.abs(run.between(700)["z1"]).max() < 1e-9  # wound up, it would swing ever wider
    linear = simulate(
        limited, 900, model="linear", outputs="command_sc_fz", injections=push, **EXACT
    )
    assert np.abs(linear["command_sc_fz"]).max() > 1.2e-4


def test_a_diverging_run_stops_with_the_time_and_the_signal(unstable):
    with (
        pytest.warns(lisactl.LisactlWarning),
        pytest.raises(lisactl.DivergenceError, match=r"t = [\d.]+ s, where v?[xy][12] "),
    ):
        simulate(unstable, 1e3)


def test_leaving_the_gap_warns_once_for_each_test_mass(baseline):
    with pytest.warns(lisactl.LisactlWarning, match="left its gap") as caught:
        run = simulate(baseline, 1e3, injections=[Sine("guidance_x1", 0.01, 5e-3)], outputs="x1")
    assert len(caught) == 2 and run["x1"].max() > 0.0099


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": -1}, "duration must be positive"),
        ({"duration": np.nan}, "finite"),
        ({"duration": 3e9}, "Give a file"),
        ({"model": "linear", "solver": "rk4"}, "zoh, foh"),
        ({"outputs": ["x3"]}, "Did you mean"),
        ({"output_rate": 5}, "5.333333 or 4 Hz"),
        ({"seed": -1}, "seed"),
        ({"injections": [Sine("guidance_x1", 1, 10)]}, "alias"),
        ({"injections": ["sine"]}, "lisactl.Sine"),
        ({"initial_state": [0] * 3}, "34 numbers"),
        ({"file": "nowhere/run.h5"}, "does not exist"),
    ],
    ids=str,
)
def test_bad_arguments(baseline, options, message):
    with pytest.raises(lisactl.LisactlError, match=message):
        simulate(baseline, **options)
