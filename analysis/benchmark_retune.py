"""A retune beside one frequency response of python-control, and `tune` in retunes."""

import itertools

import control as ct
import numpy as np
from common import best_times, machine, options

import lisactl

quick = options(__doc__).quick
np.random.seed(0)
peer, omega = ct.rss(100, 16, 16), np.logspace(-3, 1, 1000)
bandwidths = itertools.count(0.08, 1e-5)  # never the same twice
designs = {name: lisactl.load_design(name) for name in ("baseline", "realistic")}
POOR = {"loops.drag_free.bandwidth": 0.02, "loops.suspension.bandwidth": 0.005}
POOR |= {f"loops.{group}.phase_margin": 25 for group in lisactl.GROUPS}


def retune(name: str) -> None:
    changed = designs[name].override({"loops.drag_free.bandwidth": next(bandwidths)})
    closed = lisactl.close_loop(changed)
    assert closed.stable and len(lisactl.margins(closed)) == 16


jobs = {name: lambda name=name: retune(name) for name in designs}
times = best_times({"peer": lambda: ct.frequency_response(peer, omega), **jobs}, 2 if quick else 40)
print(machine())
print(f"control.frequency_response, 100 states, 16x16, 1000 points: {1e3 * times['peer']:.1f} ms")
for name, design in designs.items():
    print(
        f"retune {name}: {1e3 * times[name]:.1f} ms, {times[name] / times['peer']:.2f} of the peer"
    )
    job = {
        "tune": lambda d=design: lisactl.tune(d.override(POOR), evaluations=20 if quick else 500)
    }
    seconds = best_times(job, 1 if quick else 3)["tune"]
    print(f"  tune from a poor start: {seconds:.1f} s, or {seconds / times[name]:.0f} retunes")
