"""The size of what a fixed mass distribution neglects, over a year and a range of MOSAs."""

import itertools

import numpy as np
from common import options, save
from matplotlib import pyplot

import lisactl

asked = options(__doc__)
YEAR = 365.25 * 86400
MASSES, OFFSETS = ([71], [0.1]) if asked.quick else ([40, 71, 120], [0.0, 0.1, 0.3])
EPOCHS = np.linspace(0, YEAR, 2 if asked.quick else 13)
BAND = np.geomspace(1e-4, 1, 81)
MOVING = {"mosa.moving_mass": True}
# The baseline's hinges are noiseless, and would hide their reaction on the platform.
NOISY_HINGES = {"noise.mosa.asd": "1e-10 N m/√Hz"}
realistic = lisactl.load_design("realistic")


def with_mosa(mass: float, offset: float) -> lisactl.Design:
    """Frozen on the fixed-mass model. The MOSA keeps the baseline's radius of gyration."""
    inertia = mass * (realistic.mosa.central_moment / realistic.mosa.mass + offset**2)
    changes = {"mosa.mass": mass, "mosa.centre_of_mass": [offset, 0, 0], "mosa.inertia": inertia}
    return lisactl.freeze(realistic.override(changes))


def figures(design: lisactl.Design) -> list[np.ndarray]:
    closed = lisactl.close_loop(design)
    loops = lisactl.margins(closed).values()
    jitter = [
        lisactl.noise_budget(closed, name, BAND).total
        for name in ("x1", "sc_phi", "acceleration_x1")
    ]
    return [
        np.array([loop.phase_margin for loop in loops]),
        np.array([(loop.gain_margin_up, loop.gain_margin_down) for loop in loops]),
        100 * np.log(jitter),
    ]


print("Largest change over the year, in any loop and at any frequency, when the masses move")
print("mass (kg)  offset (m)  phase (deg)  gain (dB)  jitter (%)  platform per hinge")
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for mass, offset in itertools.product(MASSES, OFFSETS):
    design, changes = with_mosa(mass, offset), []
    for epoch in EPOCHS:
        rigid = design.override({"orbit.start": epoch})
        pairs = zip(figures(rigid), figures(rigid.override(MOVING)), strict=True)
        changes.append([np.abs(a - b).max() for a, b in pairs])
    plant = lisactl.linear_plant(design.override(MOVING))
    common = plant.B[:, -2:].sum(axis=1)  # the same torque on both hinges
    reaction = common[lisactl.STATES.index("sc_wz")] / common[lisactl.STATES.index("mosa1_rate")]
    print(
        "{:9g} {:11g} {:12.4f} {:10.4f} {:11.3f} {:19.4f}".format(
            mass, offset, *np.max(changes, axis=0), reaction
        )
    )
    if mass == 71:
        left.plot(
            EPOCHS / 86400,
            np.array(changes)[:, 0],
            "o-",
            markersize=3,
            label=f"offset {offset:g} m",
        )
left.set(xlabel="Day", ylabel="Largest change of a phase margin (deg)", title="MOSAs of 71 kg")
left.margins(y=0.15)
left.legend(fontsize=8, ncols=3, loc="upper center")

heaviest = with_mosa(MASSES[-1], OFFSETS[-1])
for label, design in (("default", with_mosa(71, 0.1)), ("heaviest", heaviest)):
    pair = design, design.override(MOVING)
    ideal = {
        "orbit.source": "static",
        "sensors": None,
        "actuators": None,
    }  # no other path to thrust
    paths = [
        np.abs(
            lisactl.close_loop(d.override(ideal)).response(
                "guidance_opening", "command_sc_fx", BAND
            )
        )
        for d in pair
    ]
    right.loglog(BAND, paths[1], label=f"{label} MOSA")
    print(
        f"\n{label}: opening guidance takes a thrust of up to {paths[0].max():.1e} N/rad, or "
        f"{paths[1].max():.1e} with moving masses"
    )
    fixed, moving = (figures(d.override(NOISY_HINGES))[2] for d in pair)
    print(f"  noisy hinges: the jitter changes by at most {np.abs(moving - fixed).max():.2f}%")

    for hinges, extra in (("quiet", {}), ("noisy", NOISY_HINGES)):
        worst = 0.0
        for epoch in EPOCHS[:-1:3]:
            rigid = design.override({"orbit.start": epoch, **extra})
            a, b = (
                lisactl.tdi(lisactl.simulate_constellation(d, 1e3 if asked.quick else 5e3))
                for d in (rigid, rigid.override(MOVING))
            )
            spectra = [
                np.abs(np.fft.rfft(x * np.kaiser(len(x), 14))) for x in (b["X"] - a["X"], a["X"])
            ]
            frequencies = np.fft.rfftfreq(a.samples, 1 / a.rate)
            for low, high in ((0.002, 0.008), (0.008, 0.11)):
                band = (frequencies > low) & (frequencies < high)
                worst = max(
                    worst, np.linalg.norm(spectra[0][band]) / np.linalg.norm(spectra[1][band])
                )
        print(f"  TDI X, {hinges} hinges: the difference is at most {worst:.1e} of the noise")
span = 2e3 if asked.quick else YEAR
unhurried = heaviest.override({"dfacs.rate": 2})  # eight times fewer steps
for label, design in (("fixed", unhurried), ("moving", unhurried.override(MOVING))):
    names = ["mosa1", "mosa2", "sc_phi"]
    run = lisactl.simulate(design, span, noise=False, outputs=names, output_rate=1 / 64)
    common, yaw = np.abs(run["mosa1"] + run["mosa2"]).max(), np.abs(run["sc_phi"]).max()
    print(
        f"{span / 86400:.3g} days, {label} masses: |mosa1 + mosa2| <= {common:.1e}, |sc_phi| <= "
        f"{yaw:.1e} rad"
    )
right.set(
    xlabel="Frequency (Hz)",
    ylabel="Thrust along x (N/rad)",
    title="Thrust that guidance on the opening takes",
)
right.legend(fontsize=8)
save(figure, asked.out / "moving_mass.png")
