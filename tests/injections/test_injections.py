from pathlib import Path

import numpy as np
import pytest

import lisactl
from lisactl import Chirp, Glitch, Impact, Impulse, Sine, Step, TimeSeries, simulate

PORT = "disturbance_sc_fx"


@pytest.mark.parametrize(
    ("injection", "expected"),
    [
        (
            Sine(PORT, "2 µN", "100 mHz", phase="90 deg", start=5),
            lambda t: 2e-6 * np.cos(0.2 * np.pi * (t - 5)) * (t >= 5),
        ),
        (Step(PORT, 1e-6, 2, stop=3), lambda t: 1e-6 * (t >= 2) * (t < 3)),
        (
            Chirp(PORT, 1e-6, 0.1, 0.5, 20, method="linear"),
            lambda t: 1e-6 * np.sin(2 * np.pi * (0.1 * t + 0.01 * t**2)) * (t < 20),
        ),
        (
            Chirp(PORT, 1e-6, 0.1, 0.1 * np.e, 40),
            lambda t: 1e-6 * np.sin(8 * np.pi * np.expm1(t / 40)),
        ),
        (Impulse(PORT, "1 µN s", 7.01), lambda t: 16e-6 * (t == 7)),
        (
            TimeSeries(PORT, [1, 2, 6], [0, 4e-6, 2e-6]),
            lambda t: np.interp(t, [1, 2, 6], [0, 4e-6, 2e-6]),
        ),
    ],
    ids=["sine", "step", "linear chirp", "logarithmic chirp", "impulse", "series"],
)
def test_waveforms(baseline, injection, expected):
    run = simulate(baseline, 30, noise=False, outputs=PORT, output_rate=16, injections=[injection])
    np.testing.assert_allclose(run[PORT], expected(run.time), atol=1e-18)


def test_the_loops_take_up_an_impacts_momentum_and_follow_a_glitch(baseline):
    momentum, point = np.array([3e-5, -1e-5, 2e-5]), np.array([0.5, 1.0, -0.3])
    commands = [f"command_sc_{axis}" for axis in ("fx", "fy", "fz", "tx", "ty", "tz")]
    options = {"noise": False, "output_rate": 16, "outputs": [*commands, "acceleration_x2"]}
    run = simulate(
        baseline, 2e4, injections=[Impact(momentum, point, 256)], **options
    )  # on a block's edge
    taken = [run[name].sum() / 16 for name in commands]
    np.testing.assert_allclose(taken, [*-momentum, *-np.cross(point, momentum)], rtol=1e-4)
    run = simulate(baseline, 600, injections=[Glitch(2, 1e-12, 250.3, duration=17.7)], **options)
    assert run["acceleration_x2"].sum() / 16 == pytest.approx(1e-12 / 1.92, rel=1e-12, abs=0)
    assert run["command_sc_fx"].sum() / 16 == pytest.approx(
        1415 * 1e-12 / 1.92 / np.sqrt(3), rel=1e-3, abs=0
    )


FILES = {
    "plain": "time,force\n0,0\n1.5,2.5e-6\n4,-1e-6\n",
    "no header": "0,0\n1.5,2.5e-6\n4,-1e-6",
    "semicolons and decimal commas": "Zeit;Kraft\n0;0\n1,5;2,5E-06\n4;-0,000001\n",
    "tabs and units": "t [ms]\tF (µN)\n0\t0\n1500\t2,5\n4000\t−1\n",
    "spaces": "# time [s]  force [uN]\n  0   0\n  1.5 2.5\n  4  -1\n",
    "title and empty rows": "Test, run 2\n\ntime / s,force / µN\n0,0\n,\n\n1.5,2.5\n4,-1\n,,\n",
    "a row of units": "time;force\ns;µN\n0;0\n1,5;2,5\n4;-1\n",
    "units in names": "time_s,force_uN\n0,0\n1.5,2.5\n4,-1\n",
    "quoted": 'sep=,\n"time","force"\n"0","0"\n"1,5","2,5e-6"\n"4","-1e-6"\n',
    "index and swapped": ",force,time\n0,0,0\n1,2.5e-6,1.5\n2,-1e-6,4\n",
    "named after the port": f"time,other,{PORT}\n0,9,0\n1.5,9,2.5e-6\n4,9,-1e-6\n",
    "both marks": "time;force\n0;0\n1,5;2.5e-6\n4;-1e-6\n",
    "a nameless time": ",force\n0,0\n1.5,2.5e-6\n4,-1e-6\n",
    "a unit for the value alone": "t,force\n,uN\n0,0\n1.5,2.5\n4,-1\n",
    "an empty column of notes": "t [ms],F [uN],note\n0,0,\n1500,2.5,\n4000,-1,\n",
    "a comment below the names": "t [ms],F [uN]\n# rig B, today\n0,0\n1500,2.5\n4000,-1\n",
    "a rule below the names": "t [ms],F [uN]\n---,---\n0,0\n1500,2.5\n4000,-1\n",
    "units spelt out": "time,force\nsec,micronewtons\n0,0\n1.5,2.5\n4,-1\n",
    "capitals and a dash": "TIME [MS],F [uN]\nms,-\n0,0\n1500,2.5\n4000,-1\n",
    "capitals": "TIME [S],F [uN]\n0,0\n1.5,2.5\n4,-1\n",
    "microseconds": "time,force\nus,nN\n0,0\n1.5e6,2500\n4e6,-1000\n",
    "units alone": "ms,uN\n0,0\n1500,2.5\n4000,-1\n",
    "words after the unit": "time ms,F [uN] filtered\n0,0\n1500,2.5\n4000,-1\n",
    "a unit after a comma": '"Time, ms",F_μN_raw\n0,0\n1500,2.5\n4000,-1\n',
    "a quantity in the title": "Step of 5 uN, min to max, 3 ms\nt,F\n0,0\n1.5,2.5e-6\n4,-1e-6\n",
    "comma and space": "time, force\n0, 0\n1.5, 2.5e-6\n4, -1e-6\n",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_csv_files_as_people_save_them(name, encoding):
    Path("a.csv").write_bytes(FILES[name].replace("\n", "\r\n").encode(encoding))
    series = TimeSeries.from_csv(PORT, "a.csv")
    np.testing.assert_allclose(
        [series.time, series.values], [[0, 1.5, 4], [0, 2.5e-6, -1e-6]], rtol=1e-15
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,f\n0,0\n1,NaN\n", "line 3.*NaN"),
        ("t,f\n0,0\n1,1\n2", "line 4.*cut off"),
        ("t,f\n0,0\n2,1\n1,1\n", "line 4: the time does not increase"),
        ("t,f\n0,oops\n1,1\n2,1\n", "line 2: 'oops' is not a number"),
        ("t,f\nn/a,0\n1,1\n2,1\n", "line 2: 'n/a' is not a number"),
        ("t,f\n0,\n1,1\n2,1\n", "line 2: it has 1 cells"),
        ("t,f\n0,0\n1,1\n#DIV/0!,1\n3,1\n", "line 4: '#DIV/0!' is not a number"),
        ("t,f [m]\n0,0\n1,1\n", "'m' does not convert to N"),
        ("t,a,b\n0,0,0\n1,1,1\n", "name one with `column`"),
        ("0,0,1,5\n0,5,2,5\n", "decimal mark"),
        ("t;f\n0.5;1\n1,000;2\n", "mixes decimal points and commas"),
        ("Time  Push on x [uN]\n0 0\n1 1\n", "names the unit 'uN', but not clearly"),
        ("# all times in ms\nt,f\n0,0\n1,1\n", "names the unit 'ms', but not clearly"),
        ("t,f\ns,furlong\n0,0\n1,1\n", "does not convert to N"),
        ("t,f\n", "two or more rows"),
    ],
)
def test_a_doubtful_csv_is_refused(text, message):
    Path("a.csv").write_text(text)
    with pytest.raises(lisactl.FileError, match=message):
        TimeSeries.from_csv(PORT, "a.csv")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sine("x1", 1, 1), "Unknown closed-loop input"),
        (lambda: Sine("guidance_x1", "1 N", 1), "amplitude.*does not convert to m"),
        (lambda: Sine("guidance_x1", 1, 0), "frequency must be positive"),
        (lambda: Step("guidance_x1", np.nan), "NaN"),
        (lambda: TimeSeries(PORT, [0, 0], [1, 2]), "must increase"),
        (lambda: Impact([1, 2]), "three components"),
        (lambda: Glitch(3, 1e-12), "1 or 2"),
    ],
)
def test_a_bad_injection_is_refused(make, message):
    with pytest.raises(lisactl.LisactlError, match=message):
        make()


@pytest.mark.parametrize(
    ("header", "port", "last"),
    [
        ("time_hours,x_fm", "guidance_x1", (3600, 1e-15)),
        ("t,torque_uNm", "disturbance_sc_tx", (1, 1e-6)),
        ("t,angle_arcsec", "guidance_sc_eta", (1, np.pi / 648_000)),
        ("t,h", "guidance_x1", (1, 1)),
    ],
)
def test_a_unit_at_the_end_of_a_name(header, port, last):
    Path("a.csv").write_text(f"{header}\n0,0\n1,1\n")
    series = TimeSeries.from_csv(port, "a.csv")
    np.testing.assert_allclose((series.time[1], series.values[1]), last)


def test_column_numbers_that_pass_for_a_sample_give_a_warning():
    Path("a.csv").write_text("0,1\n0.5,1e-6\n1,2e-6\n")
    with pytest.warns(lisactl.LisactlWarning, match="give the columns names"):
        TimeSeries.from_csv(PORT, "a.csv")


@pytest.mark.parametrize(
    "injection",
    [TimeSeries(PORT, [1.7e9, 1.8e9], [1, 2]), Step(PORT, 1, 10), Impact([1, 0, 0], time=60)],
    ids=repr,
)
def test_an_injection_outside_the_run_gives_a_warning(baseline, injection):
    with pytest.warns(lisactl.LisactlWarning, match="outside the run"):
        simulate(baseline, 10, injections=injection, output_rate=16)


@pytest.mark.parametrize("beta", [1e-4, 0.15, 3.0])
def test_a_pathfinder_glitch_is_its_step_in_velocity(beta):
    (pulse,) = Glitch(1, 2e-12, 10.03, beta, shape="pathfinder").waveforms()
    times = np.arange(3200) / 16
    u = np.maximum(times + 1 / 16 - 10.03, 0) / beta
    impulse = np.cumsum(pulse.sample(times, 1 / 16)) / 16
    np.testing.assert_allclose(impulse, 2e-12 * (1 - (1 + u) * np.exp(-u)), atol=1e-24)


@pytest.mark.parametrize("start", [0.0, 10.0, 10.055, 255.99])
def test_a_short_pulse_in_a_series_is_an_impact(baseline, start):
    pulse = TimeSeries(PORT, start + np.array([0, 0.01, 0.02]), [0, 1e-3, 0])
    short, impact = (
        simulate(
            baseline, 300, noise=False, outputs=["x1", PORT], output_rate=16, injections=[each]
        )
        for each in (pulse, Impact([1e-5, 0, 0], time=10))
    )
    assert short[PORT].sum() / 16 == pytest.approx(1e-5, rel=1e-9, abs=0)
    assert short.peaks["x1"] == pytest.approx(impact.peaks["x1"], rel=5e-3, abs=0)


@pytest.mark.parametrize("start", [0.0, 0.03, 0.1, 10.0])
def test_a_short_pulse_keeps_its_impulse_under_a_first_order_hold(baseline, start):
    pulse = TimeSeries(PORT, start + np.array([0, 0.01, 0.02]), [0, 1e-3, 0])
    options = {"model": "linear", "noise": False, "outputs": ["x1", PORT], "output_rate": 16}
    short = simulate(baseline, 100, solver="foh", injections=[pulse], **options)
    impact = simulate(baseline, 100, injections=[Impact([1e-5, 0, 0], time=10)], **options)
    assert np.trapezoid(short[PORT], dx=1 / 16) == pytest.approx(1e-5, rel=1e-9, abs=0)
    assert short.peaks["x1"] == pytest.approx(impact.peaks["x1"], rel=5e-3, abs=0)


def test_fast_force_noise_does_not_alias(baseline):
    values = 1e-6 * np.random.default_rng(0).standard_normal(800_000)  # 1e-7 N/√Hz at 200 Hz
    series = TimeSeries(PORT, np.arange(len(values)) / 200, values)
    run = simulate(baseline, 4e3, noise=False, outputs="x1", injections=[series])
    frequencies, density = run.asd("x1", segment=200)
    expected = 1e-7 * np.abs(lisactl.close_loop(baseline).response(PORT, "x1", frequencies))
    assert np.sqrt(np.mean((density / expected) ** 2)) == pytest.approx(1, abs=0.02)


def test_a_resolved_series_keeps_its_samples_or_changes_as_stated():
    steps = np.arange(2000) / 16
    values = np.random.default_rng(0).standard_normal(len(steps))
    np.testing.assert_array_equal(TimeSeries(PORT, steps, values).sample(steps, 1 / 16), values)
    fine = np.arange(200_000) / 1000
    sampled = TimeSeries(PORT, fine, np.sin(2 * fine)).sample(steps[100:], 1 / 16)
    np.testing.assert_allclose(
        sampled, (1 + (2 / 16) ** 2 / 12) * np.sin(2 * steps[100:]), atol=2e-6
    )


@pytest.mark.parametrize("start", [10, 10 + 1e-6])
def test_a_force_that_starts_with_a_jump_keeps_its_impulse(start):
    series = lisactl.TimeSeries("disturbance_sc_fx", [start, start + 1 / 16], [3.2e-4, 0])
    assert series.sample(np.arange(400) / 16, 1 / 16).sum() / 16 == pytest.approx(1e-5)
