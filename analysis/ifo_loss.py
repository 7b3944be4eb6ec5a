"""The interferometers go dark, and the loops fall back to the GRS: the cost in acceleration."""

import warnings

import numpy as np
from common import options, save
from matplotlib import pyplot

import lisactl

asked = options(__doc__)
design = lisactl.load_design("detailed")
warnings.filterwarnings("ignore", "From t = 200 s")  # without a sensor, the loop is unstable
FALLBACK = {"loops.drag_free.sensor": "grs", "loops.suspension.sensor": "grs"}
changes = [lisactl.Change(200, {"sensors.ifo.gain": 0}), lisactl.Change(260, FALLBACK)]
duration = 2e4 if asked.quick else 2e5
run = lisactl.simulate(design, duration, injections=changes, outputs=["x1", "acceleration_x1"])

frequencies = np.geomspace(1e-4, 1, 200)
before, after = (
    lisactl.noise_budget(each, "acceleration_x1", frequencies)
    for each in (design, design.override(FALLBACK))
)
print(f"Through the loss and the fallback, x1 stays within {1e9 * run.peaks['x1']:.0f} nm.")
for frequency in (1e-3, 3e-3, 1e-2):
    levels = [np.interp(frequency, frequencies, each) for each in (before.total, after.total)]
    print(f"At {1e3 * frequency:g} mHz: {levels[0]:.2g} becomes {levels[1]:.2g} m/s²/√Hz.")
verdict = lisactl.check(design.override(FALLBACK))
print("Missed:", ", ".join(f"{miss.name} ({miss.ratio:.2f})" for miss in verdict.misses))

figure, (drift, spectra) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
early = run.between(100, 500)
drift.plot(early.time, 1e9 * early["x1"], linewidth=0.8)
drift.axvspan(200, 260, color="#eeeeee", label="no sensor")
drift.set(xlabel="Time (s)", ylabel="x1 (nm)")
spectra.loglog(*run.between(5e3).asd("acceleration_x1", duration / 20), "#aab2bd", label="the run")
spectra.loglog(frequencies, after.total, label="on the GRS")
spectra.loglog(frequencies, before.total, label="on the IFO")
spectra.loglog(frequencies, before.requirement, "k--", label="requirement")
spectra.set(
    xlabel="Frequency (Hz)",
    ylabel="acceleration_x1 (m/s²/√Hz)",
    xlim=(1e-4, 0.1),
    ylim=(1e-15, 1e-13),
)
for panel in (drift, spectra):
    panel.legend(fontsize=8)
save(figure, asked.out / "ifo_loss.png")
