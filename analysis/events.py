"""A micrometeoroid and a glitch: the loops' recovery, and the trace that each leaves in TDI."""

import numpy as np
from common import options, save
from matplotlib import pyplot

import lisactl

asked = options(__doc__)
design = lisactl.load_design("realistic")
EVENTS = {
    "Impact of 50 µN s on spacecraft 1": lisactl.Impact(
        [-4e-5, 3e-5, 0], [1.0, 0.5, 0.3], time=200
    ),
    "Glitch of 2 pN s on its test mass 1": lisactl.Glitch(1, 2e-12, time=200, duration=10),
}

figure, axes = pyplot.subplots(3, 2, figsize=(10, 7), layout="constrained", sharex=True)
for (title, event), (position, thrust, trace) in zip(EVENTS.items(), axes.T, strict=True):
    outputs = ["x1", "x2", "command_sc_fx", "command_sc_fy"]
    run = lisactl.simulate(design, 400, noise=False, outputs=outputs, injections=[event]).between(
        180, 320
    )
    beats = lisactl.simulate_constellation(design, 400, noise=False, injections={1: [event]})
    combinations = lisactl.tdi(beats).between(180, 320)
    for panel, source, names, label in (
        (position, run, outputs[:2], "Test masses (m)"),
        (thrust, run, outputs[2:], "Thrust (N)"),
        (trace, combinations, "XYZ", "TDI (fractional frequency)"),
    ):
        for name in names:
            panel.plot(source.time, source[name], label=name, linewidth=1)
        panel.set_ylabel(label)
        panel.legend(fontsize=8, loc="upper right")
    position.set_title(title, pad=16)
    trace.set_xlabel("Time (s)")
    excursion = np.abs(run["x1"])
    settled = run.time[excursion > 0.01 * excursion.max()][-1] - event.time
    print(
        f"{title}: x1 peaks at {excursion.max():.2g} m and is within 1% of that after "
        f"{settled:.0f} s."
    )
    print(
        f"  X peaks at {np.abs(combinations['X']).max():.2g}, the long arm at "
        f"{np.abs(beats['sci_12'] - beats['sci_12'][0]).max():.2g}."
    )
save(figure, asked.out / "events.png")
