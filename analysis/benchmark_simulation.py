"""The five solvers beside python-control on one core; then time and memory against duration."""

import tempfile
from pathlib import Path

import control as ct
import numpy as np
from common import best_times, in_fresh_process, machine, options

import lisactl

quick = options(__doc__).quick
design = lisactl.load_design("baseline")
moving = design.override({"mosa.moving_mass": True})
shipped = {
    name: lisactl.close_loop(lisactl.load_design(name)) for name in ("realistic", "detailed")
}
duration = 200.0 if quick else 1e4
steps = round(duration * design.dfacs.rate)
np.random.seed(0)
peer, inputs = ct.drss(100, 34, 36), np.random.randn(36, steps)


def nonlinear_loop() -> ct.NonlinearIOSystem:
    """The nonlinear plant under continuous controllers and linear sensors, without noise."""
    with tempfile.TemporaryDirectory() as folder:
        parts = dict(np.load(lisactl.export(design, Path(folder) / "loop.npz")))
    controllers = ct.append(*map(ct.ss, lisactl.close_loop(design).controllers.values()))
    errors = np.hstack([np.eye(16), -parts["coordinates"] @ parts["sensing"]])
    guidance = [f"guidance_{loop}" for loop in lisactl.LOOPS]
    a, b, c, d = ct.ssdata(controllers)
    names = {"inputs": [*guidance, *lisactl.STATES], "outputs": list(lisactl.INPUTS)}
    law = ct.ss(a, b @ errors, parts["decoupling"] @ c, parts["decoupling"] @ d @ errors, **names)
    systems = [lisactl.nonlinear_plant(design), law]
    return ct.interconnect(systems, inputs="guidance_x1", outputs="x1", check_unused=False)


loop, times = nonlinear_loop(), np.arange(0, 2 if quick else 100, 1 / 16)
jobs = {
    "control.forced_response": lambda: ct.forced_response(peer, U=inputs),
    **{
        solver: lambda solver=solver: lisactl.simulate(
            design, duration, solver=solver, progress=False
        )
        for solver in ("zoh", "foh", "euler", "rk4", "rkf45")
    },
    "rk4, moving masses": lambda: lisactl.simulate(moving, duration, progress=False),
    **{
        f"rk4, {name}": lambda own=own: lisactl.simulate(own, duration, progress=False)
        for name, own in shipped.items()
    },
}
for job in jobs.values():
    job()  # compile, or load from the cache
per_step = {name: t / steps for name, t in best_times(jobs, 1 if quick else 15).items()}
tolerances = {"rtol": 1e-6, "atol": 1e-15}
slow = {
    "control.input_output_response": lambda: ct.input_output_response(
        loop, times, 1e-6 * np.sin(0.03 * times), solve_ivp_kwargs=tolerances
    )
}
per_step |= {name: t / len(times) for name, t in best_times(slow, 1 if quick else 3).items()}

print(f"{machine()}; {steps} steps, all noise on, 34 states recorded at 4 Hz")
for name, seconds in per_step.items():
    ratio, real_time = per_step["control.forced_response"] / seconds, 1 / (16 * seconds)
    print(
        f"{name:30} {1e6 * seconds:8.3f} us a step {ratio:7.2f} x the peer "
        f"{real_time:9.0f} x real time"
    )

print("RK4 to a file, in a fresh process:")
for span in (3e2,) if quick else (3e5, 3e6):
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "run.h5")
        seconds, megabytes = in_fresh_process(
            "lisactl.simulate(design, 10); start = time.perf_counter()\n"
            f"str(lisactl.simulate(design, {span}, file={file!r}))"
        )
    print(f"  {span:.0e} s: {seconds:.1f} s, peak {megabytes:.0f} MB")
