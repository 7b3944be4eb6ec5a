"""Both models over a ladder of amplitudes: up to where does the linear one hold?"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design
from lisactl.dfacs.closed_loop import ClosedLoop, as_closed, as_sampled, require_stable
from lisactl.errors import DivergenceError, LisactlWarning, SimulationError, require_name
from lisactl.frequency.budget import noise_budget
from lisactl.injections.kinds import Sine
from lisactl.runs.run import Run
from lisactl.signals import LOOPS, STATES, UNITS
from lisactl.simulation.simulate import simulate
from lisactl.support import plotting
from lisactl.support.arrays import positive, positive_array
from lisactl.support.progress import progress_bar
from lisactl.support.table import Flagged, Table, Tabular, hertz, number, plain
from lisactl.validation.lines import phasors, rate_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The experiment of Heisenberg, Inchauspé, Nam, Sauter, Waibel and Wass.
TONES = {"sc_eta": 1e-3, "x1": 5e-3, "x2": 1e-2}
AMPLITUDES = tuple(10.0**power for power in range(-8, 0))
_POSITIONS = [name for name in STATES if UNITS[name] in ("m", "rad")]


@dataclass(frozen=True)
class Rung:
    """Both models at one amplitude. Where the nonlinear one diverged, only `remark` is filled."""

    amplitude: float
    departure: float = math.inf  # the largest RMS difference in a position, over the response
    residuals: Mapping[str, float] = field(default_factory=dict)  # δ_res at each loop's tone
    harmonics: Mapping[float, float] = field(default_factory=dict)  # in the watched output, by Hz
    remark: str = ""


@dataclass(frozen=True, repr=False)
class Validation(Tabular):
    design: Design
    tones: Mapping[str, float]
    output: str  # whose harmonics are measured
    tolerance: float
    rungs: Sequence[Rung]
    noise: Mapping[float, float]  # the amplitude of a line that would equal the noise, by Hz

    @property
    def holds_up_to(self) -> float:
        """The last amplitude before the models depart by more than the tolerance; 0 if none."""
        good = itertools.takewhile(lambda rung: rung.departure <= self.tolerance, self.rungs)
        return max((rung.amplitude for rung in good), default=0.0)

    @property
    def hidden_up_to(self) -> float:
        """The last amplitude before a harmonic stands out of the noise in a run this long."""
        quiet = itertools.takewhile(
            lambda rung: (
                rung.harmonics
                and all(rung.harmonics[f] <= level for f, level in self.noise.items())
            ),
            self.rungs,
        )
        return max((rung.amplitude for rung in quiet), default=0.0)

    def to_dict(self) -> dict[str, Any]:
        about = {
            key: getattr(self, key)
            for key in ("tones", "output", "tolerance", "holds_up_to", "hidden_up_to")
        }
        return plain({**about, "rungs": [vars(rung) for rung in self.rungs]})

    def _strongest(self) -> list[float]:
        """Twice the lowest tone, and the two largest other harmonics where the model holds."""
        measured = [rung for rung in self.rungs if rung.harmonics]
        usable = [rung for rung in measured if rung.amplitude <= self.holds_up_to] or measured[:1]
        ranked = sorted(self.noise, key=lambda f: -usable[-1].harmonics[f] if usable else f)
        first = [f for f in self.noise if math.isclose(f, 2 * min(self.tones.values()))]
        return sorted(list(dict.fromkeys(first + ranked))[:3])

    def tables(self) -> list[Table]:
        shown = self._strongest()
        columns = [
            "Amplitude\n(m, rad)",
            "Departure",
            *(f"δ_res {loop}\n{hertz(f)}" for loop, f in self.tones.items()),
            *(f"{self.output} ({UNITS[self.output]})\n{hertz(f)}" for f in shown),
        ]
        rows = [
            [
                f"{rung.amplitude:.3g}",
                (Flagged if rung.departure > self.tolerance else str)(
                    number(rung.departure, ".1e")
                ),
                *(number(rung.residuals.get(loop, math.nan), ".1e") for loop in self.tones),
                *(number(rung.harmonics.get(f, math.nan), ".2e") for f in shown),
            ]
            for rung in self.rungs
        ]
        notes = [f"At {rung.amplitude:.3g}: {rung.remark}." for rung in self.rungs if rung.remark]
        top = " (the largest tried)" * (self.holds_up_to == self.rungs[-1].amplitude)
        good = [f"{rung.amplitude:.3g}" for rung in self.rungs if rung.departure <= self.tolerance]
        if self.holds_up_to:
            reach = f"up to an amplitude of {self.holds_up_to:.3g}{top}"
        elif good:  # the thrusters' resolution spoils the smallest motions
            reach = f"at {', '.join(good)}, but not at the smallest amplitude"
        else:
            reach = "at none of these amplitudes"
        notes.append(f"The linear model holds to {100 * self.tolerance:g}% {reach}.")
        if self.hidden_up_to:
            notes.append(
                f"The harmonics in {self.output} stay below its noise up to "
                f"{self.hidden_up_to:.3g}."
            )
        return [
            Table(
                f"Nonlinear against linear: '{self.design.name}', without noise",
                columns,
                rows,
                notes,
                0,
            )
        ]

    def plot(self) -> Figure:
        figure, axes = plotting.panels(
            1, 2, size=(11, 4.4), title=f"Nonlinear against linear: {self.design.name}"
        )
        left, right = axes[0]
        amplitudes = [rung.amplitude for rung in self.rungs]

        def draw(panel: Any, values: list[float], label: str, **style: Any) -> None:
            panel.loglog(
                amplitudes,
                [v or math.nan for v in values],
                "o-",
                markersize=4,
                label=label,
                **style,
            )

        draw(left, [rung.departure for rung in self.rungs], "departure", color=plotting.INK)
        for loop, f in self.tones.items():
            draw(
                left,
                [r.residuals.get(loop, math.nan) for r in self.rungs],
                f"δ_res of {loop}, {hertz(f)}",
            )
        left.axhline(self.tolerance, color=plotting.FAULT, linestyle="--", label="tolerance")
        for f, colour in zip(self._strongest(), plotting.COLOURS, strict=False):
            draw(right, [r.harmonics.get(f, math.nan) for r in self.rungs], hertz(f), color=colour)
            right.axhline(self.noise[f], color=colour, linestyle=":", label=f"noise at {hertz(f)}")
        for panel, label in (
            (left, "Relative difference"),
            (right, f"Harmonics in {self.output} ({UNITS[self.output]})"),
        ):
            panel.set(xlabel="Guidance amplitude (m, rad)", ylabel=label)
            plotting.legend(panel)
        return figure


def validate(
    design: Design | ClosedLoop,
    amplitudes: Any = AMPLITUDES,
    tones: Mapping[str, float] = TONES,
    *,
    duration: float = 3e4,
    settle: float | None = None,
    output: str = "x1",
    tolerance: float = 0.01,
    solver: str = "rk4",
    reference: Design | None = None,
    progress: bool | None = None,
) -> Validation:
    """Guide some loops with sines, in the nonlinear model and in the linear one.

    Args:
        tones: the frequency in Hz for each guided loop.
        settle: the seconds to leave out at the start; by default a third of the duration.
        output: the position whose harmonics are measured.
        reference: the design for the linear model, if it is to differ.
    """
    closed = require_stable(as_closed(design), "steady response to validate")
    linear = closed if reference is None else as_closed(reference)
    require_name(output, _POSITIONS, "position")
    tones = {
        require_name(loop, LOOPS, "loop"): positive(f, "A tone's frequency", unit="Hz")
        for loop, f in tones.items()
    }
    ladder = np.unique(positive_array(amplitudes, "Amplitudes", "m")).tolist()
    duration = positive(duration, "duration", unit="s")
    skipped = duration / 3 if settle is None else positive(settle, "settle", unit="s")
    if not tones or (duration - skipped) * min(tones.values()) < 2:
        raise SimulationError(
            "validate needs a tone, and two cycles of the lowest after the settling time."
        )
    driven = sorted(set(tones.values()))
    made = _products(driven, 1.5 / (duration - skipped), 0.4 * closed.design.dfacs.rate)
    options: dict[str, Any] = {"noise": False, "outputs": _POSITIONS, "progress": False}
    options["output_rate"] = rate_for(closed, 2 * driven[-1])

    def rung(amplitude: float) -> Rung:
        sines = [
            Sine(f"guidance_{loop}", amplitude, f, fade=skipped / 4) for loop, f in tones.items()
        ]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LisactlWarning)
            try:
                full = simulate(
                    closed, duration, model="nonlinear", solver=solver, injections=sines, **options
                )
            except DivergenceError:
                return Rung(amplitude, remark="the nonlinear run diverged")
            ideal = simulate(linear, duration, model="linear", injections=sines, **options)
        remarks = ["commands saturate"] * (full.saturated > 0)
        remarks += ["a test mass leaves its gap"] * any("gap" in str(w.message) for w in caught)
        measured = _compared(
            full.between(skipped), ideal.between(skipped), tones, [*driven, *made], output
        )
        departure, residuals, lines = measured
        return Rung(
            amplitude, departure, residuals, {f: lines[f] for f in made}, " and ".join(remarks)
        )

    rungs: list[Rung] = []
    with progress_bar("Validating", len(ladder), progress) as advance:
        for amplitude in ladder:
            rungs.append(rung(amplitude))
            advance(len(rungs))
    noise: Any = (
        noise_budget(as_sampled(closed), output, made).total * math.sqrt(2 / (duration - skipped))
        if made
        else []
    )
    return Validation(
        closed.design,
        tones,
        output,
        positive(tolerance, "tolerance"),
        rungs,
        dict(zip(made, noise, strict=True)),
    )


def _products(driven: list[float], resolution: float, highest: float) -> list[float]:
    """The sums and differences of two tones, where the run can tell them from all other lines."""
    pairs = list(itertools.combinations_with_replacement(driven, 2))
    made: list[float] = []
    for f in [a + b for a, b in pairs] + [b - a for a, b in pairs]:
        if f < highest and all(abs(f - other) > resolution for other in (0, *driven, *made)):
            made.append(float(f"{f:.12g}"))
    return sorted(made)


def _compared(
    full: Run, ideal: Run, tones: Mapping[str, float], frequencies: list[float], output: str
) -> tuple[float, dict[str, float], dict[float, float]]:
    linear = np.column_stack([ideal[name] for name in _POSITIONS])
    difference = np.column_stack([full[name] for name in _POSITIONS]) - linear
    # Fitting the difference keeps the large lines, and their transients, out of the small ones.
    lines, extra = np.split(
        phasors(full.time, np.hstack([linear, difference]), frequencies), 2, axis=1
    )
    residuals = {}
    for loop, f in tones.items():
        at = frequencies.index(f), _POSITIONS.index("mosa1" if loop == "opening" else loop)
        residuals[loop] = float(abs(abs(lines[at] + extra[at]) / abs(lines[at]) - 1))
    # The hinges follow the orbit, so a drift is no part of the response or of the departure.
    span = np.vander(np.linspace(-1, 1, len(linear)), 3)
    wander = difference - span @ np.linalg.lstsq(span, difference, rcond=None)[0] * [
        n.startswith("mosa") for n in _POSITIONS
    ]
    response = np.linalg.norm(lines, axis=0).max() / math.sqrt(2)
    departure = float(np.sqrt(np.mean(wander**2, axis=0)).max() / response)
    return (
        departure,
        residuals,
        dict(zip(frequencies, np.abs(extra[:, _POSITIONS.index(output)]).tolist(), strict=True)),
    )
