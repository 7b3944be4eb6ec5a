"""Commands that simulate."""

from pathlib import Path
from typing import Annotated, Any

import lisactl
from lisactl.cli import injections
from lisactl.cli.injections import injection_from
from lisactl.cli.options import (
    AsJson,
    Changes,
    DesignName,
    Duration,
    Frequencies,
    Model,
    OrbitSource,
    Output,
    Plot,
    Seed,
    Solver,
    Source,
    Target,
    design_from,
    listed,
    numbers_from,
    option,
    pair,
    quantity,
)
from lisactl.cli.output import WITH_CSV, emit, planned, tell
from lisactl.errors import DesignError, require_name
from lisactl.signals import STATES, UNITS
from lisactl.support.plotting import PICTURE_SUFFIXES

_HDF5 = (".h5", ".hdf5")


def simulate(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    plot: Plot = None,
    duration: Duration = "3e4",
    model: Model = None,
    solver: Solver = None,
    seed: Seed = 0,
    outputs: Annotated[
        list[str] | None, option("Signals to record; by default the states.", metavar="NAMES")
    ] = None,
    output_rate: Annotated[str | None, option("By default the design's.", metavar="HZ")] = None,
    inject: Annotated[list[str] | None, option(injections.HELP, metavar="SPEC")] = None,
    noise: Annotated[bool, option("With or without the design's noise.")] = True,
    initial: Annotated[
        list[str] | None, option("Start a state off trim.", metavar="STATE=VALUE")
    ] = None,
    substeps: Annotated[int, option("Solver steps in each control step.")] = 1,
) -> None:
    """Run one spacecraft in the time domain; -o takes .h5 (streamed) or .csv."""
    path, picture = planned(output, (*_HDF5, ".csv")), planned(plot, PICTURE_SUFFIXES)
    closed = lisactl.close_loop(design_from(design, changes, orbit))
    start = {
        name: quantity(value, UNITS[require_name(name, STATES, "state")], "--initial")
        for name, value in (pair(item, "--initial") for item in listed(initial))
    }
    streamed = path is not None and path.suffix.lower() in _HDF5
    run = lisactl.simulate(
        closed,
        quantity(duration, "s", "--duration"),
        model=model,
        solver=solver,
        noise=noise,
        seed=seed,
        outputs=listed(outputs) or None,
        output_rate=None if output_rate is None else quantity(output_rate, "Hz", "--output-rate"),
        injections=[injection_from(text, path) for text in inject or ()],
        initial_state=start,
        substeps=substeps,
        file=path if streamed else None,
        progress=True,
    )
    if path:
        tell(path if streamed else run.to_csv(path))
    emit(run, as_json, picture, ok=closed.stable)


def validate(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    amplitudes: Annotated[
        str, option("A1,A2,... or LOW:HIGH:COUNT, in m and rad.", metavar="LIST")
    ] = "1e-8:1e-1:8",
    tone: Annotated[
        list[str] | None,
        option("A loop to guide; by default the paper's three.", metavar="LOOP=HZ"),
    ] = None,
    duration: Duration = "3e4",
    solver: Solver = None,
    tolerance: Annotated[float, option("The departure up to which the linear model holds.")] = 0.01,
) -> None:
    """Find up to which amplitude the linear model holds."""
    path = planned(output)
    tones = {
        loop: quantity(value, "Hz", "--tone")
        for loop, value in (pair(item, "--tone") for item in listed(tone))
    }
    chosen: dict[str, Any] = {"tones": tones} if tones else {}
    result = lisactl.validate(
        design_from(design, changes, orbit),
        numbers_from(amplitudes, "", "--amplitudes"),
        duration=quantity(duration, "s", "--duration"),
        solver=solver or "rk4",
        tolerance=tolerance,
        progress=True,
        **chosen,
    )
    emit(result, as_json, path)


def probe(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    source: Source = None,
    target: Target = None,
    frequencies: Frequencies = None,
    amplitude: Annotated[str | None, option("By default small enough to stay linear.")] = None,
    model: Model = None,
    solver: Solver = None,
) -> None:
    """Measure a transfer function by injection, and plot it (probe.png)."""
    if not source or not target:
        raise DesignError("probe needs --from and --to, as in --from guidance_x1 --to y1.")
    path = planned(output or (None if as_json else Path("probe.png")), WITH_CSV)
    points = numbers_from(frequencies, "Hz", "--frequencies")
    chosen = design_from(design, changes, orbit)
    emit(
        lisactl.probe(
            chosen, source, target, points, amplitude, model=model, solver=solver, progress=True
        ),
        as_json,
        path,
    )


def tdi(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    duration: Duration = "3e4",
    seed: Seed = 0,
    case: Annotated[
        list[str] | None,
        option("default, no_thrust_noise, no_dynamics or no_tmi; by default all.", metavar="NAMES"),
    ] = None,
    model: Model = None,
    solver: Solver = None,
    inject: Annotated[
        list[str] | None,
        option("As in simulate, after a spacecraft: 2:impact:[0,1e-5,0].", metavar="SPEC"),
    ] = None,
    beats: Annotated[
        Path | None, option("Save the first case's beat notes as HDF5.", metavar="FILE")
    ] = None,
) -> None:
    """Fly the constellation, and plot its TDI spectra over the closed form (tdi.png).

    A design on the static orbit flies the Keplerian one, unless an orbit is given.
    """
    if output is not None and output.suffix.lower() in _HDF5:
        beats, output = output, None
    path, saved = (
        planned(output or (None if as_json else Path("tdi.png")), WITH_CSV),
        planned(beats, _HDF5),
    )
    chosen = design_from(design, changes, orbit)
    if (
        chosen.orbit.source == "static"
        and orbit is None
        and not any("orbit.source" in c for c in changes or ())
    ):
        chosen = chosen.override({"orbit.source": "keplerian"})
    events: dict[int, list[Any]] = {}
    for number, _, text in (item.partition(":") for item in inject or ()):
        events.setdefault(int(require_name(number, "123", "spacecraft")), []).append(
            injection_from(text, path)
        )
    seconds = quantity(duration, "s", "--duration")
    result = lisactl.tdi_cases(
        chosen,
        seconds,
        seed,
        listed(case) or None,
        file=saved,
        progress=True,
        model=model,
        solver=solver,
        injections=events,
    )
    if saved:
        tell(saved)
    emit(result, as_json, path)
