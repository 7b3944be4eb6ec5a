"""The experiments of Heisenberg, Inchauspé, Nam, Sauter, Waibel and Wass, "LISA Dynamics & Control:
Closed-loop Simulation and Numerical Demonstration of Time Delay Interferometry".
"""

import numpy as np
from common import options, save
from matplotlib import pyplot

import lisactl
from lisactl import Sine

asked = options(__doc__)
DURATION, SETTLE = (6e3, 2e3) if asked.quick else (3e4, 1e4)
TONES = {"sc_eta": 1e-3, "x1": 5e-3, "x2": 1e-2}
fixed = lisactl.freeze(lisactl.load_design("baseline"))  # the same controllers in orbit
orbiting = fixed.override({"orbit.source": "keplerian"})


def guided(tones: dict[str, float], duration: float = DURATION) -> lisactl.Run:
    sines = [Sine(f"guidance_{loop}", 1e-5, frequency) for loop, frequency in tones.items()]
    return lisactl.simulate(orbiting, duration, injections=sines).between(SETTLE)


def line(run: lisactl.Run, name: str, frequency: float) -> float:
    """A tone's amplitude, over a whole number of its cycles."""
    window = np.hanning(run.samples)
    return (
        2
        * abs(np.sum(window * run[name] * np.exp(2j * np.pi * frequency * run.time)))
        / window.sum()
    )


print("Guidance of 10 urad on sc_eta and 10 um on x1 and x2; nonlinear, with noise, in orbit")
run = guided(TONES)
slow = guided({"sc_eta": 1e-4}, SETTLE + 2e4)
print(f"  eta1 at 1 mHz:   {1e6 * line(run, 'eta1', 1e-3):.3f} urad")
print(f"  eta1 at 0.1 mHz: {1e6 * line(slow, 'eta1', 1e-4):.4f} urad")
print(f"  theta1 at 1 mHz: {1e6 * line(run, 'theta1', 1e-3):.3f} urad")
print(
    f"  y1 at 5 and 10 mHz: {1e6 * line(run, 'y1', 5e-3):.3f} and "
    f"{1e6 * line(run, 'y1', 1e-2):.3f} um"
)
quiet = guided({})
for name in ("sc_theta", "sc_phi", "z1"):
    print(
        f"  {name}: deviation {run[name].std():.3g} guided, {quiet[name].std():.3g} "
        "from noise alone"
    )

figure, axes = pyplot.subplots(4, 2, figsize=(10, 8), layout="constrained", sharex="col")
shown = run.between(SETTLE, SETTLE + 2000)
for name, (left, right) in zip(("sc_eta", "eta1", "x1", "y1"), axes, strict=True):
    left.plot(shown.time - SETTLE, 1e6 * shown[name], linewidth=0.9)
    left.set_ylabel(f"{name} (µ{run.units[name]})")
    right.loglog(*run.asd(name, segment=DURATION - SETTLE), linewidth=0.6)
    right.set(ylabel=f"{run.units[name]}/√Hz", xlim=(3e-4, 0.1), ylim=(1e-12, 1e-2))
axes[-1, 0].set_xlabel(f"Time after {SETTLE:g} s (s)")
axes[-1, 1].set_xlabel("Frequency (Hz)")
figure.suptitle("Guidance on sc_eta at 1 mHz, x1 at 5 mHz and x2 at 10 mHz")
save(figure, asked.out / "paper_guidance.png")

print("\nNonlinear on the Keplerian orbit, against linear at 60 degrees")
amplitudes = [1e-5, 1e-3] if asked.quick else np.logspace(-8, -1, 8)
ladder = lisactl.validate(
    orbiting, amplitudes, TONES, duration=DURATION, settle=SETTLE, reference=fixed
)
print(ladder)
lines = [rung.harmonics[2e-3] for rung in ladder.rungs]
slope = np.polyfit(np.log(amplitudes), np.log(lines), 1)[0]
print(f"The 2 mHz line is {np.median(lines / np.square(amplitudes)):.3g} m/rad^2 x A^{slope:.3f}")
save(ladder.plot(), asked.out / "paper_ladder.png")

skewed = fixed.override({"orbit.opening": "60.6 deg"})
(rung,) = lisactl.validate(
    skewed, 1e-5, TONES, duration=DURATION, settle=SETTLE, reference=fixed
).rungs
print(f"With the opening 0.6 degrees off, the residual at 5 mHz is {rung.residuals['x1']:.2g}")

print("\nThe constellation")
cases = lisactl.tdi_cases(orbiting, 2e3 if asked.quick else 1e5)
print(cases)
for low, high in ((0.3e-3, 0.6e-3), (0.6e-3, 1e-3), (1e-3, 2e-3)):
    print(
        f"  no_tmi from {1e3 * low:g} to {1e3 * high:g} mHz: {cases.ratio('no_tmi', low, high):.2f}"
    )
save(cases.plot(), asked.out / "paper_tdi.png")
