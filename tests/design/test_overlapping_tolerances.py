"""Tolerances that meet on one number, against values that are multiplied out by hand."""

import itertools

import pytest

import lisactl
from lisactl.campaign.plan import Plan
from lisactl.design.dispersion import dispersed, in_mode, uncertain_parameters
from lisactl.design.model import apply_changes
from lisactl.design.scenarios import changed_keys
from lisactl.noise.spectrum import spectrum_of

RANGE, UNIT_RANGE = "actuators.thrusters.range", "actuators.thrusters.units.t1.range"
WIDE, NARROW = "noise.ifo.scale", "noise.ifo_x.scale"


def only(design, **tolerances):
    return design.override({"uncertainty": None}).override({"uncertainty.parameters": tolerances})


def at_upper_ends(design):
    return dispersed(design, {each.name: each.high for each in uncertain_parameters(design)})


def loudness(design, source="ifo_x1"):
    """A source's level over that of `realistic`, in which it is 1 pm/√Hz."""
    return spectrum_of(design, source).level / 1e-12


def test_a_range_compounds_with_an_inherited_offset(realistic):
    latency = {"key": "dfacs.delay", "range": [0.25, 0.36]}
    design = realistic.override({"uncertainty.parameters.latency": latency})
    assert at_upper_ends(design).dfacs.delay == pytest.approx(0.36 + 0.1)


def test_a_range_does_not_hide_an_unstable_factor_from_the_proof(realistic):
    key = "actuators.thrusters.gain.2"
    design = only(
        realistic, a={"key": key, "factor": [1, 6]}, b={"key": key, "range": [0.98, 1.02]}
    )
    result = lisactl.check(design, robust=True)
    assert not result.proven and not lisactl.close_loop(result.design_of("stability")).stable


def test_two_ranges_on_one_number_are_refused(realistic):
    both = {"key": "test_mass.mass", "range": [1.8, 2.0]}
    design = only(realistic, both=both, second={"key": "test_mass.mass2", "range": [1.9, 1.95]})
    with pytest.raises(lisactl.DesignError, match=r"both and second .* test_mass\.mass2"):
        lisactl.check(design, robust=True)


@pytest.mark.parametrize("order", list(itertools.permutations(["range", "factor", "offset"])))
def test_the_order_of_tolerances_does_not_matter(realistic, order):
    ends = {"range": [0.1, 0.2], "factor": [1, 3], "offset": [0, 0.05]}
    tolerances = {f"p{k}": {"key": "dfacs.delay", kind: ends[kind]} for k, kind in enumerate(order)}
    assert at_upper_ends(only(realistic, **tolerances)).dfacs.delay == pytest.approx(0.65)


@pytest.mark.parametrize("order", list(itertools.permutations(["all", "ifo", "ifo_x1"])))
def test_factors_on_wider_and_narrower_noises_compound(realistic, order):
    ends = {"all": 2, "ifo": 3, "ifo_x1": 5}
    tolerances = {k: {"key": f"noise.{k}.scale", "factor": [1, ends[k]]} for k in order}
    moved = at_upper_ends(only(realistic, **tolerances))
    assert loudness(moved) == pytest.approx(30)
    assert loudness(moved, "ifo_x2") == pytest.approx(6)


def test_factors_on_all_thrusters_and_on_one_compound(detailed):
    wide, narrow = ({"key": f"{key}.1", "factor": [1, 2]} for key in (RANGE, UNIT_RANGE))
    thrusters = at_upper_ends(only(detailed, wide=wide, narrow=narrow)).actuators.thrusters
    assert thrusters.range_of("t1") == pytest.approx((1e-6, 400e-6))
    assert thrusters.range_of("t2") == pytest.approx((1e-6, 200e-6))


@pytest.mark.parametrize(("kind", "expected"), [("factor", 14), ("offset", 9), ("range", 7)])
def test_all_but_a_range_move_a_narrower_key_that_is_stated(realistic, kind, expected):
    tolerance = {"key": WIDE, kind: [1, 2]}
    assert loudness(
        at_upper_ends(only(realistic.override({NARROW: 7}), p=tolerance))
    ) == pytest.approx(expected)
    moved = at_upper_ends(only(realistic.override({f"modes.m.{NARROW}": 7}), p=tolerance))
    assert loudness(moved.in_mode("m")) == pytest.approx(expected)


def test_a_wildcard_moves_each_noise_once(realistic):
    design = realistic.override({WIDE: 3})
    design = only(design, p={"key": "noise.*.scale", "factor": [1, 2], "together": True})
    assert loudness(at_upper_ends(design)) == pytest.approx(6)


@pytest.mark.parametrize(("kind", "expected"), [("factor", 2000), ("range", 1000)])
def test_a_tolerance_on_a_narrower_key_keeps_a_modes_wider_key(realistic, kind, expected):
    design = only(realistic.override({f"modes.m.{WIDE}": 1000}), p={"key": NARROW, kind: [1, 2]})
    assert loudness(at_upper_ends(design).in_mode("m")) == pytest.approx(expected)
    acting = in_mode(uncertain_parameters(design), design, "m")
    assert loudness(dispersed(design.in_mode("m"), {"p": 2}, acting)) == pytest.approx(expected)


def test_each_change_of_a_scenario_is_dispersed_on_what_came_before(realistic):
    inject = [f"change:1 min,{WIDE}=5", f"change:20,{WIDE}=3000", f"change:40,{NARROW}=7"]
    design = realistic.override({"scenarios.s": {"duration": 100, "inject": inject}})
    present = at_upper_ends(only(design, p={"key": NARROW, "factor": [1, 2]}))
    texts, levels = present.scenarios["s"].inject, []
    for place in (1, 2, 0):
        present = apply_changes(present, changed_keys(texts[place]))
        levels.append(loudness(present))
    assert levels == pytest.approx([6000, 14, 14])


def test_a_change_of_all_thrusters_reaches_a_unit_with_its_own_tolerance(detailed):
    scenario = {"duration": 100, "inject": [f"change:20,{RANGE}=[1e-6,2e-5]"]}
    tolerance = {"key": f"{UNIT_RANGE}.1", "factor": [1, 1.5]}
    moved = at_upper_ends(only(detailed.override({"scenarios.s": scenario}), p=tolerance))
    changed = apply_changes(moved, changed_keys(moved.scenarios["s"].inject[0]))
    assert changed.actuators.thrusters.range_of("t1") == pytest.approx((1e-6, 3e-5))


def test_a_change_of_both_test_masses_keeps_an_earlier_change_of_the_second(realistic):
    inject = ["change:10,test_mass.stiffness2.1=1.2e-5", "change:20,test_mass.stiffness.2=4e-6"]
    present = at_upper_ends(realistic.override({"scenarios.s": {"duration": 50, "inject": inject}}))
    for text in present.scenarios["s"].inject:
        present = apply_changes(present, changed_keys(text))
    assert present.test_mass.stiffnesses[1][1] == pytest.approx(1.5 * 1.2e-5)


def test_a_mode_that_removes_a_table_keeps_the_offsets_on_it(realistic):
    design = realistic.override({"modes.m.forces": "none", "modes.m.noise": "none"})
    push, hiss = {"key": "forces.sc_fz", "offset": [0, 1e-6]}, {"key": WIDE, "factor": [1, 2]}
    in_m = at_upper_ends(only(design, push=push, hiss=hiss)).in_mode("m")
    assert dict(in_m.forces) == {"sc_fz": 1e-6}
    assert loudness(in_m) == 0


def test_a_tolerance_leaves_out_what_it_excludes(realistic):
    both = {"key": "test_mass.mass", "range": [1.8, 2.0], "excluding": ["test_mass.mass2"]}
    assert at_upper_ends(only(realistic, both=both)).test_mass.masses == (2.0, 1.92)
    with pytest.raises(lisactl.DesignError, match="no part of"):
        only(realistic, both=both | {"excluding": ["spacecraft.mass"]})


@pytest.mark.parametrize("own", [{"gain": [0.5] * 6}, {"gain.2": 0.5}])
def test_a_range_leaves_a_modes_value_in_the_design_of_that_mode(realistic, own):
    design = realistic.override({f"modes.m.actuators.thrusters.{k}": v for k, v in own.items()})
    design = only(design, p={"key": "actuators.thrusters.gain", "range": [0.9, 1.1]})
    alone = lisactl.load_design(design.in_mode("m").save("m.toml"))
    gains = at_upper_ends(alone).actuators.thrusters.gain
    assert gains[2] == 0.5
    assert gains == at_upper_ends(design).in_mode("m").actuators.thrusters.gain


def test_a_range_that_only_some_modes_inherit_is_refused_beside_another_tolerance(realistic):
    design = realistic.override({NARROW: 1, f"modes.m.{NARROW}": "none"})
    wide, narrow = {"key": WIDE, "range": [1, 1000]}, {"key": NARROW, "factor": [0.99, 1.01]}
    assert loudness(at_upper_ends(only(design, wide=wide)).in_mode("m")) == pytest.approx(1000)
    with pytest.raises(lisactl.DesignError, match="some modes only"):
        at_upper_ends(only(design, wide=wide, narrow=narrow))


def switching(design, change, **safe):
    """A design whose scenario makes a change, and then enters a mode that sets some keys."""
    changes = {f"modes.safe.{key}": value for key, value in safe.items()}
    changes["modes.science.leave"] = [{"to": "safe", "after": 20}]
    return design.override({**changes, "scenarios.s": {"duration": 50, "inject": [change]}})


def test_a_change_that_would_undo_a_later_mode_is_refused(realistic):
    design = switching(realistic, f"change:5,{WIDE}=2", **{NARROW: 100})
    with pytest.raises(lisactl.DesignError, match=r"modes state noise\.ifo_x\.scale"):
        at_upper_ends(only(design, p={"key": WIDE, "factor": [1, 3]}))


def test_a_change_of_one_element_leaves_the_others_to_a_later_mode(realistic):
    change, own = "change:5,test_mass.stiffness.0=2e-6", {"test_mass.stiffness": [2e-5] * 6}
    moved = at_upper_ends(switching(realistic, change, **own))
    changed = apply_changes(moved.in_mode("safe"), changed_keys(moved.scenarios["s"].inject[0]))
    assert changed.test_mass.stiffnesses[1] == pytest.approx([3e-6, *[3e-5] * 5])


def first_case(design, vary):
    plan = Plan(lisactl.freeze(design), vary, cases=1)
    return plan.values_of(0), plan.design_of(0)


def test_a_range_leaves_the_value_that_monte_carlo_picks(realistic):
    design = realistic.override({"uncertainty.extra_delay": None})
    design = design.override({"uncertainty.parameters.p": {"key": "dfacs.delay", "range": [0, 1]}})
    values, case = first_case(design, {"dfacs.delay": [5.0], "orbit.opening": [0.6]})
    assert (case.dfacs.delay, case.orbit.opening) == (5.0, 0.6)
    assert not {"p", "opening"} & values.keys()


def test_monte_carlo_draws_from_the_design_with_its_picks(baseline):
    vary = {"uncertainty.mass": [[0.5, 0.6]], "test_mass.stiffness.0": [1e-6]}
    values, case = first_case(baseline, vary)
    assert 0.5 < values["mass"] < 0.6
    assert case.spacecraft.mass == pytest.approx(values["mass"] * baseline.spacecraft.mass)
    assert case.test_mass.stiffness[0] == pytest.approx(values["stiffness"] * 1e-6)


def test_a_draw_never_takes_the_column_of_a_pick(realistic):
    design = only(realistic, forces={"key": "forces.*", "factor": [0.9, 1.1]})
    values, case = first_case(design, {"forces.sc_fz": [3e-5]})
    assert values["forces.sc_fz"] == 3e-5
    assert case.forces["sc_fz"] == pytest.approx(3e-5 * values["parameters.forces.sc_fz"])
