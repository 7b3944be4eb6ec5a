"""Text with a unit works wherever a time or a frequency is asked for."""

import numpy as np
import pytest

import lisactl


def test_frequencies(baseline):
    closed = lisactl.close_loop(baseline)
    for call in (
        lambda f: closed.response("guidance_x1", "y1", f),
        lambda f: closed.loop_gain("x1", f),
        lambda f: lisactl.noise_budget(closed, "x1", f).total,
        lambda f: lisactl.noise_budget(closed, "x1").rms(*f),
        lambda f: lisactl.tdi_floor(baseline, f),
        lambda f: lisactl.plot_coupling(closed, f).axes[0].images[0].get_array(),
    ):
        np.testing.assert_array_equal(call(["1 mHz", 0.5]), call([1e-3, 0.5]))
    assert closed.loop_gain("x1", "100 mHz") == closed.loop_gain("x1", 0.1)
    with pytest.raises(lisactl.DesignError, match="Frequencies: the unit 's' does not convert"):
        closed.loop_gain("x1", "1 s")


def test_times(baseline):
    spoken = lisactl.simulate(
        baseline, "10 min", output_rate="500 mHz", initial_state={"x1": "2 nm"}
    )
    plain = lisactl.simulate(baseline, 600, output_rate=0.5, initial_state={"x1": 2e-9})
    np.testing.assert_array_equal(spoken.asd("x1", "2 min"), plain.asd("x1", 120))
    assert lisactl.random_impacts("30 day") == lisactl.random_impacts(30 * 86400)
    assert lisactl.simulate_constellation(baseline, "5 min").samples == 1200
    orbit = lisactl.load_orbit("keplerian")
    assert orbit.target_frame(1, "2 day").opening == orbit.target_frame(1, 172800).opening
    ladder = lisactl.validate(baseline, ["10 nm"], tones={"x1": "20 mHz"}, duration="15 min")
    assert ladder.holds_up_to == 1e-8
