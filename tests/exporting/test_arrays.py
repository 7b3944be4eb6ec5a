import control as ct
import numpy as np
from helpers import PID, low_pass, solved
from scipy import signal
from scipy.io import loadmat

import lisactl


def test_the_sampled_controllers_are_those_that_fly(baseline):
    discrete, filtered = ct.c2d(PID, 1 / 16, "zoh"), PID * low_pass(5, 3)
    block = ct.append(ct.ss(PID), ct.ss(PID)) * np.array([[1, 0.1], [0, 1]])
    design = baseline.with_controller("x1", discrete).with_controller("x2", filtered)
    lisactl.export(design.with_controller(["sc_phi", "sc_eta"], block), "a.mat")
    arrays = loadmat("a.mat")
    assert all(arrays[f"{name}_dt"].dtype == float for name in ("plant", "closed", "sampled"))

    frequencies = np.geomspace(1e-4, 7, 20)
    warped = 32j * np.tan(np.pi * frequencies / 16)
    slow = lisactl.close_loop(baseline).controllers["y1"]
    expected = {
        "x1": discrete(np.exp(2j * np.pi * frequencies / 16)),
        "x2": filtered(warped),
        "y1": slow(warped),
        "sc_phi": block(warped).transpose(2, 0, 1),
    }
    for name, response in expected.items():
        system = ct.ss(*(arrays[f"sampled_{name}_{key}"] for key in "ABCD"), 1 / 16)
        np.testing.assert_allclose(solved(system, frequencies).squeeze(), response, 1e-7, 1e-12)
        if name != "sc_phi":
            sections = np.ascontiguousarray(arrays[f"sampled_{name}_sos"])
            np.testing.assert_allclose(
                signal.sosfreqz(sections, frequencies, fs=16)[1], response, 1e-6
            )
    assert [cell.item() for cell in arrays["controller_sc_phi_loops"][0]] == ["sc_phi", "sc_eta"]
