"""A thruster fails, and is taken out of the allocation a minute later. All twelve in turn."""

import warnings

from common import options, save

import lisactl

asked = options(__doc__)
design = lisactl.load_design("detailed")
warnings.simplefilter("ignore", lisactl.LisactlWarning)
units = list(design.actuators.thrusters.units)[: 2 if asked.quick else None]
runs = {}
for unit in units:
    key = f"actuators.thrusters.units.{unit}"
    changes = [
        lisactl.Change(100, {f"{key}.gain": 0}),
        lisactl.Change(160, {f"{key}.enabled": False}),
    ]
    outputs = [
        "x1",
        "z1",
        "measured_ldws_eta1",
        "measured_ldws_phi1",
        f"thrust_{unit}",
        "thrust_t1",
    ]
    run = runs[unit] = lisactl.simulate(design, 400, injections=changes, outputs=outputs)
    pointing = max(run.peaks["measured_ldws_eta1"], run.peaks["measured_ldws_phi1"])
    thrust = lisactl.close_loop(design.override({f"{key}.enabled": False})).mean_thrust
    print(
        f"{unit}: x1 peaks at {1e9 * run.peaks['x1']:.0f} nm and the beam at {1e6 * pointing:.2f} "
        f"µrad; the mean total thrust becomes {1e6 * thrust:.0f} µN."
    )
print(f"With all twelve it is {1e6 * lisactl.close_loop(design).mean_thrust:.0f} µN.")
worst = max(runs, key=lambda unit: runs[unit].peaks["x1"])
shown = ["x1", "measured_ldws_phi1", f"thrust_{worst}", "thrust_t1"]
save(runs[worst].plot(shown), asked.out / "thruster_loss.png")
