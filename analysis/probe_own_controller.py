"""Put a PID controller of your own in one loop, and look at it with python-control."""

import control as ct
from common import options, save

import lisactl

asked = options(__doc__)
s = ct.tf("s")  # rad/s, as always in python-control
pid = 0.12 + 0.01 / s + 0.5 * s / (1 + s / 8)  # from the error in m to an acceleration in m/s²
closed = lisactl.close_loop(lisactl.load_design("baseline").with_controller("x1", pid))

print(lisactl.margins(closed)["x1"])
_, phase_margin, *_ = ct.stability_margins(closed.open_loop("x1"))
print(f"python-control finds {phase_margin:.1f} degrees")
print(lisactl.noise_budget(closed, "x1"))
save(lisactl.plot_bode(closed, ["x1", "x2"]), asked.out / "own_controller.png")
