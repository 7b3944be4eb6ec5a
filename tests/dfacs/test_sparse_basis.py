"""Responses with many resonances, which are solved in modal form, against python-control's."""

import numpy as np
import pytest

import lisactl
from lisactl.dfacs.model import build_model
from lisactl.dfacs.sparse_basis import in_sparse_basis

SPREAD = [(frequency, 0.01) for frequency in np.geomspace(0.7, 20, 10)]
REPEATED = [(2.0, 1e-4)] * 10
CRITICALLY_DAMPED = [(2.0, 1.0)] * 10  # the modes that exert no net force are defective


def with_resonances(design, modes):
    resonances = {
        f"r{k}": {
            "mass": 3.0,
            "position": [1.5 * np.cos(k), 1.5 * np.sin(k), 0.4],
            "axis": [0.3, k % 2, 1],
            "frequency": frequency,
            "damping": damping,
        }
        for k, (frequency, damping) in enumerate(modes)
    }
    return design.override({"spacecraft.resonances": resonances})


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("modes", [SPREAD, REPEATED, CRITICALLY_DAMPED])
def test_responses_equal_those_of_the_state_space(realistic, modes, sampled):
    closed = lisactl.close_loop(with_resonances(realistic, modes), sampled)
    frequencies = np.array([1e-3, 0.1, 0.7, 2.0, 2.003, 7.0])
    s = 2j * np.pi * frequencies
    for source, target in [
        ("disturbance_sc_fz", "z1"),
        ("noise_ifo_x1", "command_sc_fx"),
        ("disturbance_sc_tx", "resonance_r3"),
    ]:
        expected = closed.transfer(source, target)(np.exp(s / 16) if sampled else s)
        np.testing.assert_allclose(closed.response(source, target, frequencies), expected, 1e-7)


def test_each_resonance_is_coupled_to_no_other(realistic):
    wiring = build_model(with_resonances(realistic, SPREAD)).wiring
    flexible = in_sparse_basis(wiring, sampled=True).a[:20, :20]
    assert np.count_nonzero(flexible) == 4 * len(SPREAD)


def test_defective_modes_keep_a_well_conditioned_basis(realistic):
    wiring = build_model(with_resonances(realistic, CRITICALLY_DAMPED)).wiring
    assert np.linalg.cond(in_sparse_basis(wiring, sampled=False).basis) == pytest.approx(1)
