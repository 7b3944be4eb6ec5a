"""A run's file while others use it."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import lisactl


def test_no_run_replaces_one_that_is_being_written(baseline):
    short, refusals = lisactl.simulate(baseline, 10), []

    class Meanwhile(lisactl.Step):
        def sample(self, times, period):
            if times[0] > 0 and not refusals:
                for attempt in (
                    lambda: lisactl.simulate(baseline, 10, file="run.h5"),
                    lambda: short.save("run.h5"),
                ):
                    with pytest.raises(lisactl.FileError, match="being written") as refusal:
                        attempt()
                    refusals.append(refusal)
            return super().sample(times, period)

    lisactl.simulate(baseline, 600, injections=[Meanwhile("guidance_x1", 1e-9)], file="run.h5")
    assert len(refusals) == 2 and lisactl.load_run("run.h5").samples == 2400
    assert [path.name for path in Path().iterdir()] == ["run.h5"]


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_run_opens_while_h5py_has_it(baseline, mode):
    lisactl.simulate(baseline, 10, file="run.h5")
    with h5py.File("run.h5", mode) as file:
        assert np.array_equal(lisactl.load_run("run.h5")["x1"], file["signals/x1"])
