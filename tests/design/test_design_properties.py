import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lisactl


def logarithmic(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


KEYS = {
    "name": st.text(max_size=20),
    "spacecraft.mass": logarithmic(300, 1e4),
    "test_mass.mass": logarithmic(0.1, 10),
    "test_mass.stiffness": st.lists(st.floats(-1e-5, 1e-5), min_size=6, max_size=6),
    "mosa.housing_offset1": st.lists(st.floats(-0.5, 0.5), min_size=3, max_size=3),
    "mosa.moving_mass": st.booleans(),
    "orbit.opening": st.floats(0.9, 1.2),
    "dfacs.rate": logarithmic(0.5, 200),
    "dfacs.delay": st.floats(0, 2),
    "dfacs.isolation": st.booleans(),
    "sensors.grs.cross_talk": st.floats(-0.1, 0.1),
    "actuators.mosa.cross_talk": st.just([[0.1, 0], [0.02, -0.1]]),
    "actuators.thrusters.time_constant": st.floats(0, 1),
    "noise.grs.knees": st.just([{"frequency": 1e-3, "slope": -2}]),
    "loops.drag_free.bandwidth": logarithmic(1e-3, 3),
    "loops.attitude.phase_margin": st.floats(5, 100),
    "loops.suspension.bandwidth": logarithmic(1e-5, 0.1),
    "loops.suspension.integrators": st.integers(0, 3),
    "loops.x2.gain": st.floats(0, 30),
    "loops.z1.leads": st.integers(1, 3),
    "loops.y1.roll_off_order": st.integers(0, 4),
    "loops.sc_phi.notches": st.lists(
        st.fixed_dictionaries({"frequency": logarithmic(1e-3, 3)}), max_size=2
    ),
}
CHANGES = st.fixed_dictionaries({}, optional=KEYS)


@settings(max_examples=60)
@given(CHANGES)
def test_any_design_survives_save_and_load(baseline, changes):
    design = baseline.override(changes)
    assert lisactl.load_design(design.save("saved.toml")) == design


@settings(max_examples=120)
@given(CHANGES)
def test_any_design_closes_as_asked_or_is_refused_by_name(baseline, changes):
    design = baseline.override(changes)
    try:
        closed = lisactl.close_loop(design)
    except lisactl.DesignError as refusal:
        assert str(refusal).startswith("loops.")
        return
    found = lisactl.margins(closed)
    for name, loop in found.items():
        asked = design.loop(name)
        if not closed.stable:
            assert math.isnan(loop.phase_margin)
        elif design.loop("x2").gain == 1:
            wanted = (asked.bandwidth, asked.phase_margin)
            assert any(
                np.allclose(crossing, wanted, rtol=1e-4, atol=0) for crossing in loop.gain_crossings
            )


@pytest.mark.parametrize(
    "unit", ["m", "s", "N", "Hz", "rad", "N m", "m/s", "m/s²/√Hz", "N m/√Hz", "m²", "kg", "min"]
)
def test_a_prefix_read_without_pint_means_what_it_does_with_it(unit, monkeypatch):
    from lisactl.support import units

    def read():
        units._scale.cache_clear()
        found = [units.to_unit("60 deg", "rad")]
        for prefix in "kmµμunpx":
            try:
                found.append(units.to_unit(f"1.7 {prefix}{unit}", unit))
            except ValueError:
                found.append(None)
        return found

    quick = read()
    monkeypatch.setattr(units, "_plain_scale", lambda written, unit: None)
    assert read() == quick
