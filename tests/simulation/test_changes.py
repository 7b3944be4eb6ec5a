"""The design changes during a run, and the state carries over."""

import control as ct
import numpy as np
import pytest
from helpers import PID, phasor

import lisactl
from lisactl import Change, DesignError, check, close_loop, simulate

EVERY_STEP = {"output_rate": 16}


@pytest.mark.parametrize("solver", ["rk4", "foh"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"spacecraft.mass": "1415 kg", "dfacs.delay": 0.25, "noise.grs.scale": 1},
        {"loops.drag_free.bandwidth": 0.1, "actuators.thrusters.units.t3.enabled": True},
    ],
    ids=["empty", "plant", "control"],
)
def test_a_change_that_changes_nothing_leaves_the_samples(detailed, solver, changes):
    sine = lisactl.Sine("disturbance_sc_fx", 1e-6, 0.05)
    options = {"solver": solver, "outputs": ["x1", "eta2", "thrust_t3", "measured_grs_z1"]}
    plain = simulate(detailed, 600, injections=[sine], **options)
    run = simulate(
        detailed, 600, injections=[Change(t, changes) for t in (0, 100.03, 256)] + [sine], **options
    )
    assert [event.time for event in run.events] == [0, 100.0625, 256]
    for name in plain:
        np.testing.assert_array_equal(run[name], plain[name])


@pytest.mark.parametrize(
    ("changes", "frozen"),
    [
        ({"actuators.thrusters.gain": 1.6, "dfacs.delay": 0.4, "sensors.ifo.delay": 0.1}, True),
        ({"spacecraft.mass": 2500}, True),
        ({"loops.drag_free": {"bandwidth": 0.05, "sensor": "grs"}}, False),
    ],
)
def test_afterwards_the_loop_is_that_of_the_changed_design(realistic, changes, frozen):
    injections = [lisactl.Sine("guidance_x1", 1e-8, 0.1), Change(200, changes)]
    run = simulate(realistic, 1500, noise=False, injections=injections, outputs="x1").between(900)
    design = (lisactl.freeze(realistic) if frozen else realistic).override(changes)
    expected = close_loop(design, sampled=True).response("guidance_x1", "x1", 0.1)[0]
    assert phasor(run.time, run["x1"], 0.1) / 1e-8 == pytest.approx(expected, rel=1e-4)


def test_the_control_system_never_learns_of_a_change_to_the_plant(realistic):
    weak, slower = {"actuators.thrusters.gain": 0.7}, {"loops.x1.bandwidth": 0.06}
    injections = [lisactl.Sine("guidance_x1", 1e-8, 0.1), Change(50, weak), Change(100, slower)]
    run = simulate(realistic, 1200, noise=False, injections=injections, outputs="x1").between(700)
    design = lisactl.freeze(realistic.override(slower)).override(weak)
    expected = close_loop(design, sampled=True).response("guidance_x1", "x1", 0.1)[0]
    assert phasor(run.time, run["x1"], 0.1) / 1e-8 == pytest.approx(expected, rel=1e-4)


BLOCK = ct.append(*[ct.ss(PID + 1e-4 / ct.tf("s") ** 2)] * 3) * np.array(
    [[1, 0, 0.1], [0, 1, 0], [0.2, 0, 1]]
)


@pytest.mark.parametrize(
    "changes",
    [
        {"loops.z1.bandwidth": 0.03},
        {"loops.z1.gain": 2},
        {"loops.z1.integrators": 0},
        {"loops.drag_free.controller": dict(zip("abcd", ct.ssdata(BLOCK), strict=True))},
    ],
    ids=["bandwidth", "gain", "no integrator", "block"],
)
def test_a_controller_takes_over_without_a_jump(realistic, changes):
    injections = [lisactl.Sine("guidance_z1", 1e-6, 0.01), Change(330, changes)]
    run = simulate(
        realistic, 400, noise=False, injections=injections, outputs="command_sc_fz", **EVERY_STEP
    )
    steps = np.abs(np.diff(run["command_sc_fz"]))
    assert steps[330 * 16 + 3] < 1e-12  # the new controller's first command, past the delay
    if "loops.z1.integrators" not in changes:
        assert steps[330 * 16 :].max() < 3 * steps[200 * 16 : 330 * 16].max()


def test_noise_follows_a_change(baseline):
    changes = {"noise.grs_z1.scale": 10, "noise.sc_fx.enabled": False, "noise.mosa.asd": 1e-9}
    outputs = ["noise_grs_z1", "noise_sc_fx", "noise_mosa1_torque"]
    plain, run = (
        simulate(baseline, 600, injections=each, outputs=outputs, **EVERY_STEP)
        for each in ([], [Change(100, changes)])
    )
    later = run.time >= 100
    np.testing.assert_allclose(run["noise_grs_z1"], plain["noise_grs_z1"] * np.where(later, 10, 1))
    np.testing.assert_array_equal(run["noise_sc_fx"], plain["noise_sc_fx"] * ~later)
    assert not run["noise_mosa1_torque"][~later].any()
    assert run["noise_mosa1_torque"][later].std() == pytest.approx(1e-9 * np.sqrt(8), rel=0.05)


def test_each_kind_of_condition_and_the_stored_events(baseline):
    modes = {
        "slow": {
            "loops.drag_free.bandwidth": 0.02,
            "leave": [{"to": "calm", "within": {"x1": "10 nm"}, "hold": 50}],
        },
        "calm": {"leave": [{"to": "science", "after": "2 min"}]},
        "science": {"leave": [{"to": "fallback", "event": "ifo"}]},
        "fallback": {"loops.drag_free.sensor": "grs"},
    }
    design = baseline.override({"modes": modes, "sensors.ifo.range": "5 µm"})
    options = {"mode": "slow", "initial_state": {"x1": 1e-6}, "outputs": "x1", "file": "a.h5"}
    with pytest.warns(lisactl.LisactlWarning, match="ifo_x1 passed its range"):
        run = simulate(
            design,
            900,
            injections=[lisactl.Step("guidance_x1", 8e-6, 700)],
            **options,
            **EVERY_STEP,
        )
    calm, science, out, fallback = run.events[:4]
    last_outside = run.time[(np.abs(run["x1"]) > 1e-8) & (run.time < 600)][-1]
    assert calm == (last_outside + 50 + 1 / 16, "mode", "calm")
    assert science == (calm.time + 120, "mode", "science")
    assert (out.kind, out.name, fallback) == ("range", "ifo_x1", (out.time, "mode", "fallback"))
    assert run["x1"][-1] == pytest.approx(8e-6, rel=1e-2)

    assert lisactl.load_run("a.h5").events == run.events and run.settings["mode"] == "slow"
    assert run.between(0, 650).events == (calm, science) and "fallback" in str(run)
    assert run.to_dict()["events"][0] == calm._asdict()
    assert "to science" in [line.get_label() for line in run.plot().axes[0].lines]


def test_touching_a_wall_is_an_event(baseline):
    with pytest.warns(lisactl.LisactlWarning, match="left its gap"):
        run = simulate(baseline, 400, initial_state={"vy1": 1e-4}, outputs="y1", **EVERY_STEP)
    assert run.events[0] == (run.time[run["y1"] > 2.9e-3][0], "contact", "y1")


def test_a_mode_is_a_design_for_any_analysis(detailed):
    capture = detailed.in_mode("capture")
    assert detailed.in_mode("science") == detailed and not capture.modes
    assert capture.sensors.grs.range is None and not capture.requirements.spectra
    assert lisactl.load_design(detailed.save("a.toml")).in_mode("capture") == capture
    own = detailed.with_controller("x1", PID).override({"loops.z1.bandwidth": 0.05})
    for design in (detailed, own, lisactl.freeze(own)):
        found = lisactl.margins(design.in_mode("capture"))
        assert (found["x1"].crossover, found["z1"].crossover) == pytest.approx((8e-3, 8e-3))
    heavier = lisactl.freeze(detailed).override({"test_mass.mass": 3}).in_mode("capture")
    assert lisactl.margins(heavier)["x1"].crossover < 6e-3


def test_a_check_covers_every_mode(detailed):
    weak = detailed.override({"modes.capture.actuators.electrostatic.force_limit": "1 nN"})
    assert check(weak)["modes.capture.authority.command_fz1"].ratio > 27
    wild = check(detailed.override({"modes.drag_free.loops.x1.gain": 100}))
    assert not wild.stable and [miss.name for miss in wild.misses] == ["modes.drag_free.stable"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modes.capture.loops.x1.bandwith": 1}, r"modes\.capture\.loops\.x1\.bandwith: unknown"),
        ({"modes.capture.dfacs.rate": 8}, "the same in every mode"),
        ({"modes.capture.actuators.thrusters.units.t1": "none"}, "the same in every mode"),
        ({"modes.capture.leave.0.to": "sience"}, "Did you mean 'science'"),
        ({"modes.capture.leave": [{"to": "science"}]}, "say when"),
        ({"modes.science.dfacs.delay": 0}, "takes only leave"),
    ],
)
def test_a_bad_mode_is_refused(detailed, changes, message):
    with pytest.raises(DesignError, match=message):
        detailed.override(changes)


def test_a_bad_change_is_refused_before_the_run(detailed):
    for changes, message in (
        ({"spacecraft.mas": 1}, "Did you mean 'mass'"),
        ({"dfacs.rate": 8}, "cannot change during a run"),
        ({"spacecraft.resonances": None}, "cannot come or go"),
    ):
        with pytest.raises(lisactl.LisactlError, match=message):
            simulate(
                detailed, 1e9, injections=[Change(1e8, changes)], outputs="x1", output_rate=1e-3
            )
    with pytest.raises(lisactl.SimulationError, match="beat notes cannot follow"):
        lisactl.simulate_constellation(
            detailed, 300, injections={1: [Change(9, {"spacecraft.mass": 2e3})]}
        )
    with pytest.warns(lisactl.LisactlWarning, match="From t = 5 s the loop is UNSTABLE"):
        simulate(detailed, 6, injections=[Change(5, {"actuators.thrusters.gain": 6})], noise=False)
