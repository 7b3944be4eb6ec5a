import control as ct
import numpy as np
import pytest
from helpers import band_ratio
from scipy.integrate import quad

import lisactl
from lisactl import close_loop, noise_budget


def test_the_baseline_jitter_has_its_known_values(baseline):
    budget = noise_budget(close_loop(baseline), "x1", [1e-3, 1e-2, 3e-2, 0.1])
    np.testing.assert_allclose(budget.total, [0.057e-9, 0.49e-9, 0.86e-9, 0.48e-9], rtol=0.01)
    np.testing.assert_allclose(
        np.linalg.norm(list(budget.contributions.values()), axis=0), budget.total
    )
    assert list(budget.requirement) == [2e-9] * 4


def test_free_fall_in_the_ideal_instrument_is_the_test_masses_own_noise(baseline):
    budget = noise_budget(baseline, "acceleration_x1")
    f = budget.frequencies
    np.testing.assert_allclose(budget.total, 2.4e-15 * np.sqrt(1 + (4e-4 / f) ** 2))
    np.testing.assert_allclose(
        budget.requirement, 3e-15 * np.sqrt((1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4))
    )
    assert {decade["leader"] for decade in budget.decades} == {"noise_fx1"}
    assert budget.rms() == pytest.approx(
        2.4e-15 * np.sqrt(1 - 1e-4 + 1.6e-7 * (1e4 - 1)), rel=1e-3, abs=0
    )


@pytest.mark.parametrize("margin", [45, 1.5])
def test_the_rms_resolves_a_resonance_whatever_the_grid(baseline, margin):
    closed = close_loop(baseline.override({"loops.drag_free.phase_margin": margin}))
    budget = noise_budget(closed, "x1", [1e-4, 1.0])
    power = quad(
        lambda f: (1e9 * noise_budget(closed, "x1", f).total[0]) ** 2,
        1e-4,
        1,
        points=[0.1],
        epsrel=1e-4,
    )[0]
    assert 1e9 * budget.rms() == pytest.approx(np.sqrt(power), rel=2e-3)


def test_a_nonlinear_run_of_the_realistic_design_has_the_budgets_spectra(realistic):
    outputs = [
        "x1",
        "y1",
        "z2",
        "eta1",
        "sc_theta",
        "sc_eta",
        "sc_phi",
        "command_sc_fx",
        "command_sc_tz",
        "command_fy1",
        "acceleration_x1",
    ]
    closed = close_loop(realistic)
    run = lisactl.simulate(closed, 2e5, outputs=outputs, output_rate=1)
    for name in outputs:
        frequencies, density = run.asd(name, segment=1e4)
        expected = noise_budget(closed, name, frequencies).total
        for band in ((0.002, 0.006), (0.006, 0.02), (0.02, 0.08), (0.08, 0.3)):
            assert band_ratio(frequencies, density, expected, *band) == pytest.approx(1, abs=0.1), (
                name,
                band,
            )


def test_an_unstable_loop_has_no_budget(unstable):
    with pytest.raises(lisactl.UnstableError, match="UNSTABLE"):
        noise_budget(unstable, "x1")


def test_the_step_plot_shows_python_controls_step_response(baseline):
    closed = close_loop(baseline)
    time, drawn = lisactl.plot_steps(closed).axes[0].lines[0].get_data()
    np.testing.assert_allclose(
        drawn, ct.step_response(closed.transfer("guidance_x1", "x1"), time).outputs, atol=1e-8
    )
