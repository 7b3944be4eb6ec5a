"""The largest release velocity that is captured, with the masses flying apart on every axis."""

import warnings

import numpy as np
from common import options, save
from matplotlib import pyplot

import lisactl

asked = options(__doc__)
design = lisactl.load_design("detailed")
warnings.simplefilter("ignore", lisactl.LisactlWarning)
tried = {}


def is_captured(velocity: float) -> bool:
    tried[velocity] = lisactl.release(design.override({"release.velocity": velocity}), 6e3)
    return tried[velocity].captured


low, high = 5e-6, 80e-6
for velocity in np.linspace(low, 40e-6, 2 if asked.quick else 8):
    is_captured(velocity)
for _ in range(1 if asked.quick else 9):
    middle = (low + high) / 2
    low, high = (middle, high) if is_captured(middle) else (low, middle)

force, gap = (
    design.in_mode("capture").actuators.electrostatic.force_limit,
    min(design.test_mass.gaps),
)
bound = np.sqrt(2 * force / design.test_mass.mass * (gap - design.release.position))
print(f"Captured up to {1e6 * low:.1f} µm/s on each axis, and not at {1e6 * high:.1f}.")
print(f"Full force from the start would stop one mass along y from {1e6 * bound:.1f} µm/s.")

figure, panel = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
velocities = np.array(sorted(velocity for velocity in tried if velocity < 1.2 * high))
panel.plot(
    1e6 * velocities, [1e3 * max(tried[v].closest, 0) for v in velocities], "o-", markersize=4
)
panel.axvline(1e6 * design.release.velocity, color="grey", linestyle=":", label="requirement")
panel.axvline(1e6 * bound, color="grey", linestyle="--", label="one mass, at full force")
panel.set(xlabel="Release velocity on each axis (µm/s)", ylabel="Closest approach to a wall (mm)")
panel.legend()
save(figure, asked.out / "release_velocity.png")
