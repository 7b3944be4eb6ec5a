"""Scenarios: a design's named nonlinear runs, judged as ordinary requirements.

Each scenario gives three kinds of requirement:

    run       the run must not fail; the ratio is 0 if it does not, and infinite if it does
    peak      an output's largest magnitude, divided by its limit
    settle    the time from which an output stays within a band, divided by its limit

Outputs are recorded at the control rate, so no filter rounds a peak or delays a crossing.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design
from lisactl.design.scenarios import FINAL, Scenario, Settling
from lisactl.dfacs.closed_loop import ClosedLoop, model_of
from lisactl.dfacs.model import LoopModel
from lisactl.errors import (
    DesignError,
    DivergenceError,
    LisactlError,
    Names,
    RunWarning,
    names_among,
    require_name,
)
from lisactl.injections.base import Injection
from lisactl.injections.parsing import parse_injection
from lisactl.injections.waveforms import Chirp, Sine, Step, TimeSeries
from lisactl.runs.events import events_table, mark_events
from lisactl.runs.run import Run
from lisactl.signals import LOOPS
from lisactl.simulation.simulate import simulate
from lisactl.support import plotting
from lisactl.support.arrays import Array
from lisactl.support.files import PathLike
from lisactl.support.table import Table, Tabular, json_ready
from lisactl.verdicts.requirement import (
    Requirement,
    new_requirement,
    requirements_as_dict,
    requirements_table,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_STEPS = 8  # for which an injection must act
_DEFAULT_OUTPUTS = ("x1",)  # recorded for a scenario that limits no output


@dataclass(frozen=True, repr=False)
class ScenarioRun(Tabular):
    """One scenario as it was flown, with its requirements. Get one from `run_scenario`.

    Attributes:
        name: the scenario's.
        run: the signals at the control rate, with the events and the failures.
        requirements: by name, as `check` gives them.
    """

    name: str
    run: Run
    requirements: Mapping[str, Requirement]

    @property
    def passed(self) -> bool:
        """Whether the run did not fail, and meets each of the scenario's limits."""
        return all(requirement.passed for requirement in self.requirements.values())

    @property
    def verdict(self) -> str:
        """One sentence on the scenario's requirements, and one on its run."""
        misses = [name for name, requirement in self.requirements.items() if not requirement.passed]
        outcome = f"MISSES {', '.join(misses)}" if misses else "meets its requirements"
        return f"Scenario {self.name} {outcome}. {self.run.verdict}"

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for NaN and infinity."""
        listed = requirements_as_dict(self.requirements.values())
        verdict = {"scenario": self.name, "passed": self.passed, "requirements": listed}
        return json_ready(verdict | self.run.to_dict())

    def tables(self) -> list[Table]:
        title = f"Scenario {self.name} of '{self.run.design.name}'"
        table = requirements_table(title, list(self.requirements.values()), [self.verdict])
        return [events_table(self.run.events), table] if self.run.events else [table]

    def plot(self) -> Figure:
        """Each limited output against time, with its limit on the peak and its settling band."""
        scenario, run = self.run.design.scenarios[self.name], self.run
        outputs = _limited_outputs(scenario)
        title = f"Scenario {self.name}: {run.design.name}"
        figure, panels = plotting.grid_of(len(outputs), 2, height=2.6, title=title)
        limit_style = {"color": plotting.FAULT, "linewidth": 1}
        for output, panel in zip(outputs, panels, strict=True):
            values = run[output]
            panel.plot(run.time, values, linewidth=0.8)
            if output in scenario.peak and run.samples:
                limit = scenario.peak[output]
                panel.axhline(limit, linestyle="--", label="limit on the peak", **limit_style)
                panel.axhline(-limit, linestyle="--", **limit_style)
            if (settling := scenario.settle.get(output)) and run.samples:
                late = run.time >= settling.by
                centre = _band_centre(run, output, settling)[late]
                band = centre - settling.within, centre + settling.within
                panel.fill_between(
                    run.time[late], *band, alpha=0.3, label="settling band", **limit_style
                )
            panel.set(xlabel=plotting.TIME, ylabel=f"{output} ({run.units[output]})")
        mark_events(panels, run.events)
        for panel in panels:
            if panel.get_legend_handles_labels()[0]:
                plotting.legend(panel)
        return figure


def run_scenario(
    design: Design | ClosedLoop,
    name: str,
    outputs: Names = (),
    *,
    file: PathLike | None = None,
    progress: bool | None = None,
) -> ScenarioRun:
    """Fly one of a design's scenarios, and judge it as `check` does.

    Args:
        design: a design, or its closed loop. `Check.design_of` gives that of a worst case.
        name: of a table under `scenarios`.
        outputs: signals to record, beside those that the scenario limits.
        file: an HDF5 file to write the run to.
        progress: whether to show a bar; by default in a terminal or a notebook.

    Returns:
        The run and its requirements, even if the run diverges.

    Example:
        >>> flown = lisactl.run_scenario(lisactl.load_design("review"), "impact")
        >>> flown.passed, flown.requirements["scenarios.impact.peak.x1"].unit
        (True, 'm')
    """
    model = model_of(design)
    if not model.design.scenarios:
        raise DesignError(f"'{model.design.name}' has no scenarios. The shipped 'review' has some.")
    require_name(name, model.design.scenarios, "scenario")
    extra = names_among(outputs, model.signals.recordable, "output") if outputs else []
    return fly_scenario(model, name, extra, file, progress)


def scenario_requirements(model: LoopModel) -> list[Requirement]:
    """The requirements of all of a design's scenarios."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RunWarning)  # the requirements report what counts
        flown = [fly_scenario(model, name) for name in model.design.scenarios]
    return [requirement for each in flown for requirement in each.requirements.values()]


def fly_scenario(
    model: LoopModel,
    name: str,
    extra_outputs: Names = (),
    file: PathLike | None = None,
    progress: bool | None = False,
) -> ScenarioRun:
    """Do the work of `run_scenario` on a closed loop's model."""
    scenario = model.design.scenarios[name]
    guidance = [f"guidance_{output}" for output in scenario.settle if output in LOOPS]
    try:
        run = simulate(
            ClosedLoop(model),
            scenario.duration,
            noise=scenario.noise or False,
            seed=scenario.seed,
            outputs=list(dict.fromkeys([*_limited_outputs(scenario), *guidance, *extra_outputs])),
            output_rate=model.design.dfacs.rate,
            injections=injections_of(scenario, model.design.dfacs.rate),
            initial_state=scenario.initial_state,
            file=file,
            progress=progress,
            mode=scenario.mode,
            allow=scenario.allow,
        )
    except DivergenceError as error:
        run = error.run
    except LisactlError as error:
        if error.run is not None:
            raise
        raise DesignError(f"scenarios.{name}: {error}") from None
    requirements = [_run_requirement(name, run)]
    requirements += [_peak_requirement(name, run, *item) for item in scenario.peak.items()]
    requirements += [_settling_requirement(name, run, *item) for item in scenario.settle.items()]
    return ScenarioRun(name, run, {requirement.name: requirement for requirement in requirements})


def injections_of(scenario: Scenario, rate: float) -> list[Injection]:
    """A scenario's injections, for a control rate in Hz.

    One that the run would not feel is refused, since the scenario would pass idly.
    """
    injections, shortest = [parse_injection(text) for text in scenario.inject], _MIN_STEPS / rate
    for text, injection in zip(scenario.inject, injections, strict=True):
        start, stop = injection.span
        if start > scenario.duration - shortest or stop < 0:
            raise DesignError(
                f"{text} lies outside the run, which lasts {scenario.duration:g} s, or in its "
                f"last {_MIN_STEPS} steps."
            )
        if (
            isinstance(injection, Step | Sine | Chirp | TimeSeries)
            and _length(injection) < shortest
        ):
            raise DesignError(
                f"{text} lasts under {_MIN_STEPS} control steps, and is sampled once a step. An "
                "impulse keeps its area however short it is."
            )
    return injections


def _length(injection: Injection) -> float:
    """The time for which an injection varies, in s. A series holds its last value after that."""
    if isinstance(injection, TimeSeries) and injection.values[-1] == 0:
        return float(injection.time[-1] - injection.time[0])
    return injection.span[1] - injection.span[0]


def _limited_outputs(scenario: Scenario) -> list[str]:
    return list(dict.fromkeys([*scenario.peak, *scenario.settle] or _DEFAULT_OUTPUTS))


def _run_requirement(name: str, run: Run) -> Requirement:
    """The requirement that the run does not fail. Its value is the number of failures."""
    return new_requirement(
        "scenarios",
        quantity="run",
        scenario=name,
        value=len(run.failures),
        limit=0.0,
        unit="failures",
        ratio=math.inf if run.failures else 0.0,
        remark=run.verdict if run.failures else "",
    )


def _peak_requirement(name: str, run: Run, output: str, limit: float) -> Requirement:
    extremes = (run[output].max(), -run[output].min()) if run.complete else ()
    return new_requirement(
        "scenarios",
        output,
        "peak",
        scenario=name,
        value=run.peaks[output] if run.complete else math.inf,
        limit=limit,
        unit=run.units[output],
        branches=tuple(float(extreme / limit) for extreme in extremes),
    )


def _settling_requirement(name: str, run: Run, output: str, settling: Settling) -> Requirement:
    time = envelope = math.inf
    if run.complete:
        distances = np.abs(run[output] - _band_centre(run, output, settling)) / settling.within
        time = settling_time(run.time, distances)
        # The settling time can jump, so an optimiser uses the largest distance after its limit.
        at_limit = np.interp(settling.by, run.time, distances)
        envelope = float(distances[run.time >= settling.by].max(initial=at_limit))
    return new_requirement(
        "scenarios",
        output,
        "settle",
        scenario=name,
        value=time,
        limit=settling.by,
        unit="s",
        envelope=envelope,
        remark="It has not settled by the end of the run." if math.isinf(time) else "",
    )


def _band_centre(run: Run, output: str, settling: Settling) -> Array:
    """The value around which an output is to settle, (n_samples,), in the output's unit."""
    if settling.around is None and output in LOOPS:
        return run[f"guidance_{output}"]
    centre = run[output][-1] if settling.around == FINAL else settling.around or 0.0
    return np.full(run.samples, centre)


def settling_time(times: Array, distances: Array) -> float:
    """The time in s of the last entry into a band, interpolated linearly between samples.

    It is 0 for a signal that never leaves the band, and infinite for one that ends outside it.

    Args:
        times: (n_samples,), in s.
        distances: of the signal from the band's centre, in half-widths, (n_samples,).
    """
    outside = np.flatnonzero(distances > 1)
    if not len(outside):
        return 0.0
    last = outside[-1]
    if last == len(times) - 1:
        return math.inf
    return float(np.interp(1, distances[[last + 1, last]], times[[last + 1, last]]))
