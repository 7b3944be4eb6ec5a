import numpy as np
import pytest
from helpers import band_ratio
from scipy import signal, stats

from lisactl.noise.spectrum import NoiseSpectrum, spectrum_of
from lisactl.noise.stream import NoiseStream

SHAPES = {
    "white": ({}, lambda f: 1 + 0 * f),
    "knee": ({"knees": [{"frequency": 0.02}]}, lambda f: np.sqrt(1 + (0.02 / f) ** 2)),
    "steep": (
        {"knees": [{"frequency": 0.02, "slope": -2}]},
        lambda f: np.sqrt(1 + (0.02 / f) ** 4),
    ),
    "roots": (
        {"zeros": [-0.01], "poles": [[-0.02, 0.1]]},
        lambda f: np.abs((1 + 1j * f / 0.01) * 0.0104 / ((1j * f + 0.02) ** 2 + 0.01)),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_curve_and_samples_match_the_closed_form(baseline, shape):
    keys, closed_form = SHAPES[shape]
    spectrum = spectrum_of(baseline.override({"noise.fy1": {"asd": 3e-15, **keys}}), "fy1")
    samples = NoiseStream(spectrum, 16, 0, 1, "fy1").take(2**22)
    frequencies, power = (
        v[1:] for v in signal.welch(samples, 16, ("kaiser", 14), 2**16, detrend="linear")
    )
    expected = 3e-15 * closed_form(frequencies)
    np.testing.assert_allclose(spectrum.asd(frequencies), expected, rtol=1e-12)
    for band in ((0.005, 0.03), (0.03, 0.15), (0.15, 1)):
        assert band_ratio(frequencies, np.sqrt(power), expected, *band) == pytest.approx(
            1, abs=0.03
        )


def test_samples_are_the_normal_quantiles_of_numpy_bits():
    samples = NoiseStream(NoiseSpectrum(1.0), 2, 7, 1, "a").take(10**6)
    bits = np.random.SFC64(np.random.SeedSequence(7, spawn_key=(1, ord("a")))).random_raw(500_000)
    centred = bits.view(np.int32) + 0.5
    np.testing.assert_allclose(
        samples, np.sign(centred) * stats.norm.isf(np.abs(centred) / 2**32), atol=2e-5
    )
    assert stats.kstest(samples, "norm").pvalue > 0.01


def test_blocks_of_any_length_give_what_scipy_filters(baseline):
    spectrum = spectrum_of(baseline, "long_arm1")
    white = NoiseStream(NoiseSpectrum(spectrum.level), 16, 3, 1, "a").take(1000)
    stream = NoiseStream(spectrum, 16, 3, 1, "a")
    pieces = np.concatenate([stream.take(count) for count in (1, 1, 7, 0, 500, 491)])
    np.testing.assert_allclose(
        pieces, signal.sosfilt(spectrum.sections(16), white), atol=1e-9 * white.std()
    )


def test_seed_spacecraft_and_name_each_give_independent_samples():
    keys = [(0, 1, "a"), (1, 1, "a"), (0, 2, "a"), (0, 1, "b")]
    samples = [NoiseStream(NoiseSpectrum(1.0), 2, *key).take(10**5) for key in keys]
    assert np.abs(np.corrcoef(samples) - np.eye(4)).max() < 0.015


def test_switching_off_by_group_and_by_name(baseline):
    design = baseline.override(
        {
            "noise.thrusters.enabled": False,
            "noise.sc_fz.enabled": True,
            "noise.ifo_x1.enabled": False,
        }
    )
    levels = [
        spectrum_of(design, name).level for name in ("sc_fx", "sc_fz", "ifo_x1", "ifo_x2", "fx1")
    ]
    assert levels == [0, 3.6e-7, 0, 1e-12, 2.4e-15 * 1.92]


@pytest.mark.parametrize(
    "shape",
    [
        {"knees": [{"frequency": 4e-4}]},
        {"knees": [{"frequency": 2e-3, "slope": -2}]},
        {"knees": [{"frequency": 3e-3}], "poles": [-0.7]},
        {"knees": [], "zeros": [-0.02], "poles": [[-0.01, 0.3]]},
        {"knees": [], "poles": [-1.5]},
    ],
)
def test_a_single_section_is_scipys_to_the_last_digit(baseline, shape):
    """So a seed keeps its samples."""
    spectrum = spectrum_of(baseline.override({"noise.grs_x1": shape}), "grs_x1")
    for rate in (16.0, 10.0, 0.7):
        sampled = signal.bilinear_zpk(spectrum.zeros, spectrum.poles, spectrum.gain, rate)
        np.testing.assert_array_equal(spectrum.sections(rate), signal.zpk2sos(*sampled))
