"""What each coupling of the realistic design adds to TDI, as a share of the closed form."""

import numpy as np
from common import options, save
from matplotlib import pyplot

import lisactl

asked = options(__doc__)
duration = 2e3 if asked.quick else 5e4
realistic = lisactl.load_design("realistic")
OFF = {
    "stiffness": {"test_mass.stiffness": [0] * 6},
    "actuation cross-talk": {
        f"actuators.{k}.cross_talk": 0 for k in ("thrusters", "electrostatic")
    },
    "sensing cross-talk": {f"sensors.{k}.cross_talk": 0 for k in ("ifo", "grs", "ldws")},
    "tilt-to-length": {"constellation.tilt_to_length": None},
}


def michelson(kept: str | None) -> lisactl.Run:
    changes = {
        key: value for name, off in OFF.items() if name != kept for key, value in off.items()
    }
    return lisactl.tdi(lisactl.simulate_constellation(realistic.override(changes), duration))


def added(run: lisactl.Run, without: lisactl.Run) -> tuple[np.ndarray, np.ndarray]:
    """Both runs have the same noise samples, so their difference is the coupling alone."""
    from scipy.signal import welch

    frequencies, power = welch(
        run["X"] - without["X"], run.rate, ("kaiser", 14), run.samples // 5, detrend="linear"
    )
    kept = (frequencies >= 5 * frequencies[1]) & (frequencies < 0.11)
    return frequencies[kept], np.sqrt(power[kept])


ideal = michelson(None)
figure, panel = pyplot.subplots(figsize=(8, 4.8), layout="constrained")
print(f"{'':22}  2-8 mHz  8-25 mHz  36-54 mHz")
for name in list(OFF)[: 1 if asked.quick else None]:
    frequencies, density = added(michelson(name), ideal)
    floor = lisactl.tdi_floor(realistic, frequencies)
    panel.loglog(frequencies, density, linewidth=0.8, label=name)
    bands = [
        (frequencies > low) & (frequencies < high)
        for low, high in ((0.002, 0.008), (0.008, 0.025), (0.036, 0.054))
    ]
    shares = [np.sqrt(np.sum((density / floor)[band] ** 2) / max(band.sum(), 1)) for band in bands]
    print(f"{name:22}" + "".join(f"{share:10.3f}" for share in shares))
panel.loglog(frequencies, floor, "k--", linewidth=1, label="closed form")
panel.set(
    xlabel="Frequency (Hz)",
    ylabel="X (1/√Hz)",
    ylim=(1e-26, None),
    title="What each coupling adds to TDI",
)
panel.legend(fontsize=8, loc="upper left")
save(figure, asked.out / "couplings_in_tdi.png")
