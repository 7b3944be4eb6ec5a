import math

import pytest

from lisactl.support import units


@pytest.mark.parametrize(
    ("text", "factor"), [("0 decibel", 1), ("20 decibels", 10), ("-20dB", 0.1), ("1 Np", math.e)]
)
def test_levels_are_amplitude_ratios(baseline, text, factor):
    assert baseline.override({"loops.x1.gain": text}).loop("x1").gain == pytest.approx(factor)


@pytest.mark.parametrize("written", ["octave", "decade", "oct", "dBm", "dB*m", "m*Np", "decibel"])
@pytest.mark.parametrize("unit", ["", "m", "W"])
def test_no_logarithmic_unit_counts_as_a_factor(written, unit):
    with pytest.raises(ValueError, match=r"logarithmic|does not convert"):
        units.to_unit(f"2 {written}", unit)


def test_a_failure_to_load_pint_is_not_blamed_on_the_unit(monkeypatch):
    def broken():
        raise ImportError("pint")

    monkeypatch.setattr(units, "_registry", broken)
    with pytest.raises(ImportError):
        units.to_unit("1 furlong", "m")
