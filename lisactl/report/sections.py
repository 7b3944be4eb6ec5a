"""What the report says, section by section."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lisactl.dfacs.closed_loop import ClosedLoop, as_sampled
from lisactl.errors import DivergenceError, LisactlWarning
from lisactl.frequency import plots
from lisactl.frequency.budget import noise_budget
from lisactl.injections.kinds import Sine
from lisactl.orbit import load_orbit
from lisactl.signals import UNITS
from lisactl.simulation.simulate import simulate
from lisactl.support import plotting
from lisactl.support.table import Table, hertz, number
from lisactl.tuning.comparison import default_outputs
from lisactl.validation.ladder import TONES
from lisactl.validation.lines import rate_for
from lisactl.verdicts.check import Check
from lisactl.verdicts.robustness import robustness

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DURATION = 1e4
_AMPLITUDE = 1e-6
_COMPARED = ("x1", "y1", "sc_eta", "eta1")


class Picture(NamedTuple):
    figure: Figure
    caption: str


Part = Table | Picture | str


class Section(NamedTuple):
    title: str
    parts: Iterator[Part]  # made one at a time, so that few figures are open at once


class Finding(NamedTuple):
    """One line of the summary."""

    topic: str
    good: bool
    text: str
    fatal: bool = False  # the design cannot fly


def sections(checked: Check, findings: list[Finding], search: bool) -> list[Section]:
    """Reading the sections' parts adds to `findings`."""
    closed = checked.margins.closed
    findings.append(Finding("Stability", closed.stable, closed.verdict, not closed.stable))
    first = Section("Margins", _margins(checked))
    loops = Section("Loops", _loops(closed))
    if not closed.stable:
        return [first, loops]
    findings.append(Finding("Requirements", checked.passed, checked.verdict))
    return [
        first,
        Section("Requirements", iter(checked.tables())),
        loops,
        Section("Noise budgets", _budgets(closed)),
        *([Section("Robustness", _robustness(closed, findings))] if search else []),
        Section("Linear against nonlinear", _agreement(closed, findings)),
    ]


def working_point(closed: ClosedLoop) -> str:
    design = closed.design
    orbit = load_orbit(design.orbit.source)
    opening = (
        design.orbit.opening
        or orbit.target_frame(design.orbit.spacecraft, design.orbit.start).opening
    )
    return (
        f"Orbit {orbit.name}, spacecraft {design.orbit.spacecraft}, day "
        f"{design.orbit.start / 86400:.4g}, "
        f"opening {math.degrees(opening):.3f}°. Control at {hertz(design.dfacs.rate)}, delay "
        f"{design.dfacs.delay:g} s."
    )


def _margins(checked: Check) -> Iterator[Part]:
    (table,) = checked.margins.tables()
    yield Table("", table.columns, table.rows, table.notes[1:], table.labels)
    if checked.stable:
        yield (
            "Each loop is broken with the other 15 closed, and with the hold, the delay and the "
            "actuator lag counted. The loops are conditionally stable, so gain has a "
            "margin both up and down. Disk is the size of the balanced disk, 1 / max |S − ½|."
        )


def _loops(closed: ClosedLoop) -> Iterator[Part]:
    yield Picture(
        plots.plot_bode(closed), "Dots mark unit gain. Loops that coincide share a curve."
    )
    yield Picture(plots.plot_nyquist(closed), "Positive frequencies, near the critical point.")
    yield Picture(
        plots.plot_nichols(closed), "A curve outside the dotted contour has |S| below 6 dB."
    )
    yield Picture(
        plots.plot_sensitivity(closed), "Guidance to error (S) and to the measured coordinate (T)."
    )
    yield Picture(plots.plot_singular_values(closed), "All 16 loops together.")
    yield Picture(plots.plot_coupling(closed), "The diagonal is each loop's peak sensitivity.")
    yield Picture(closed.plot(), "The verdict comes from these eigenvalues.")
    if closed.stable:
        yield Picture(plots.plot_steps(closed), "The linear model, without actuator limits.")


def _budgets(closed: ClosedLoop) -> Iterator[Part]:
    for output in default_outputs(closed.design):
        budget = noise_budget(as_sampled(closed), output)
        yield Picture(budget.plot(), "")
        yield from budget.tables()


def _robustness(closed: ClosedLoop, findings: list[Finding]) -> Iterator[Part]:
    result = robustness(closed, progress=False)
    disk = min(result.disk.values(), key=lambda margin: margin.size)
    text = (
        f"All channels together may vary by ±{disk.gain_margin:.1f} dB or "
        f"±{disk.phase_margin:.0f}° (a bound)."
    )
    if result.unstable_cases:
        text += (
            f" {result.unstable_cases} of {result.cases} cases in the uncertainty ranges "
            "are UNSTABLE."
        )
    elif result.cases:
        worst = result.worst["phase_margin"]
        text += (
            f" The least phase margin in {result.cases} dispersed cases is {worst.value:.1f}°, in "
            f"{worst.loop} (a search)."
        )
    findings.append(
        Finding(
            "Robustness",
            result.stable and not result.short_of,
            text + f" Below its requirement: {', '.join(result.short_of)}." * bool(result.short_of),
        )
    )
    yield from result.tables()
    yield Picture(result.plot(), "")


def _agreement(closed: ClosedLoop, findings: list[Finding]) -> Iterator[Part]:
    design, topic = closed.design, "Nonlinear check"
    tones = {loop: f for loop, f in TONES.items() if f < design.dfacs.rate / 4}
    left = load_orbit(design.orbit.source).duration - design.orbit.start
    duration = min(_DURATION, left, 5e6 / design.dfacs.rate)
    if duration < 200 or duration * design.dfacs.rate < 200:
        yield "The orbit ends too soon after the design's epoch for a run."
        return
    sines = [
        Sine(f"guidance_{loop}", _AMPLITUDE, f, fade=duration / 10) for loop, f in tones.items()
    ]
    guided = ", ".join(f"{loop} at {hertz(f)}" for loop, f in tones.items())
    yield (
        f"Guidance of {_AMPLITUDE:g} m or rad on {guided}. Both models get the same noise "
        "samples, so their difference is the linear model's error alone."
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LisactlWarning)  # saturation is reported below
            full, ideal = (
                simulate(
                    closed,
                    duration,
                    model=model,
                    injections=sines,
                    outputs=_COMPARED,
                    output_rate=rate_for(closed, 0.25),
                    progress=False,
                )
                for model in ("nonlinear", "linear")
            )
    except DivergenceError as error:
        findings.append(Finding(topic, False, str(error), fatal=True))
        yield str(error)
        return

    figure, axes = plotting.panels(len(_COMPARED), 2, size=(10, 7.5), sharex=True)
    rows, shares = [], []
    for name, (signal, residue) in zip(_COMPARED, axes, strict=True):
        difference = full[name] - ideal[name]
        signal.plot(full.time, full[name], linewidth=1.2, label="nonlinear")
        signal.plot(full.time, ideal[name], "--", linewidth=0.8, label="linear")
        residue.plot(full.time, difference, color=plotting.INK, linewidth=0.6)
        signal.set_ylabel(f"{name} ({UNITS[name]})")
        sizes = [math.sqrt(np.mean(values**2)) for values in (ideal[name], difference)]
        shares.append(sizes[1] / sizes[0] if sizes[0] else 0.0)
        rows.append([name, UNITS[name], *map(number, sizes), number(shares[-1], ".1e")])
    axes[0, 1].set_title("Nonlinear less linear", fontsize=10)
    plotting.legend(axes[0, 0], ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    for panel in axes[-1]:
        panel.set_xlabel(plotting.TIME)
    text = (
        f"The two models differ by at most {max(shares):.1e} of the signal in a guided run of "
        f"{duration:g} s."
    )
    text += f" Commands were at their limits for {full.saturated:g} s." * (full.saturated > 0)
    findings.append(Finding(topic, max(shares) < 0.01, text))
    yield Table("", ("Signal", "Unit", "RMS", "RMS difference", "Ratio"), rows, labels=2)
    yield Picture(figure, "")
