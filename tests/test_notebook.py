"""The manual's notebook runs in a real kernel, and ends with a design that holds."""

import json

import nbclient
import nbformat
import pytest
from helpers import ROOT

import lisactl

NOTEBOOK = ROOT / "docs" / "tuning.ipynb"
FINDINGS = """
import json

ratio = (simulated / predicted)[(frequencies > 1e-2) & (frequencies < 0.3)]
print(json.dumps({
    "misses": [each.name for each in before.misses],
    "robust": tuning.worst_cases.robust and tuning.worst_cases.passed,
    "holds_up_to": validation.holds_up_to,
    "power": (ratio**2).mean(),
}))
"""


def test_it_is_stored_without_outputs():
    cells = nbformat.read(NOTEBOOK, as_version=4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


def test_it_tunes_and_validates_a_design():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(FINDINGS))
    nbclient.execute(notebook, timeout=300)
    *shown, last = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    assert sum("image/png" in output.get("data", {}) for output in shown) == 3
    assert not any("LisactlWarning" in output.get("text", "") for output in shown)

    assert json.loads(last.text) == {
        "misses": ["spectra.acceleration_x1", "spectra.acceleration_x2"],
        "robust": True,
        "holds_up_to": 1e-5,
        "power": pytest.approx(1, abs=0.1),
    }
    tuned = lisactl.load_design("tuned.toml")
    assert 0.5e-3 < tuned.loop("y1").bandwidth < 2e-3
    assert lisactl.check(tuned).passed
