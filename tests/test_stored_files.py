"""Files that format 1 wrote. They are never regenerated: every release must open them whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import lisactl

STORED = Path(__file__).with_name("stored")


def test_a_frozen_design():
    design = lisactl.load_design(STORED / "design_1.toml")
    assert (design.name, design.dfacs.delay, design.dfacs.nominal.spacecraft_mass) == (
        "realistic",
        0.25,
        1415,
    )
    loop = lisactl.margins(design)["x1"]
    assert (loop.crossover, loop.phase_margin) == pytest.approx((0.1, 45))


def test_a_run():
    run = lisactl.load_run(STORED / "run_1.h5")
    assert run.design == lisactl.load_design(STORED / "design_1.toml")
    assert (run.seed, run.version, run.complete, run.settings["solver"]) == (
        7,
        "1.0.0",
        True,
        "rkf45",
    )
    assert run.units == {"guidance_x1": "m", "x1": "m"} and len(run.error_estimate) == 34
    np.testing.assert_allclose(
        run["guidance_x1"], 1e-8 * np.sin(0.2 * np.pi * run.time), atol=1e-12
    )
    again = lisactl.simulate(
        run.design, 20, seed=7, solver="rkf45", injections=[lisactl.Sine("guidance_x1", 1e-8, 0.1)]
    )
    np.testing.assert_allclose(again["x1"], run["x1"], atol=1e-15)  # a seed keeps its meaning


def test_a_campaign_opens_and_is_still_known_for_what_it_is():
    shutil.copy(STORED / "campaign_1.journal.jsonl", ".")
    stored = lisactl.load_campaign("campaign_1.csv")
    assert stored.complete and len(stored) == 2
    assert stored["x1.phase_margin"][1] == pytest.approx(
        lisactl.margins(stored.design_of(1))["x1"].phase_margin
    )
    assert lisactl.montecarlo(stored.design, 2, seed=3, file="campaign_1.csv").table.equals(
        stored.table
    )


def test_a_half_done_campaign_resumes_with_more_columns():
    header, first, _ = (STORED / "campaign_1.journal.jsonl").read_text().splitlines(keepends=True)
    Path("half.journal.jsonl").write_text(header + first)
    half = lisactl.load_campaign("half.csv")
    whole = lisactl.montecarlo(half.design, 2, seed=3, file="half.csv", workers=1)
    old = int(half["point"][0])
    assert whole.complete and whole["x1.phase_margin"][old] == half["x1.phase_margin"][0]
    assert np.isnan(whole["ratio.authority.command_sc_fz"]).tolist() == [old == 0, old == 1]
    assert "1 rows were made by lisactl 1.0" in str(whole)


def test_a_campaigns_default_file_keeps_its_name(realistic):
    # An interrupted campaign is found again by this name.
    result = lisactl.sweep(realistic, {"dfacs.delay": [0.25]}, file=".", workers=1)
    assert result.file.name == "sweep-8fade630.csv"
