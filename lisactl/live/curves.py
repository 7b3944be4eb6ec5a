"""The data of the page's plots."""

import functools
import math
from typing import Any

import numpy as np

import lisactl
from lisactl.dfacs.closed_loop import model_of
from lisactl.dfacs.steps import step_responses
from lisactl.frequency.plots import loop_phase
from lisactl.live.session import Session, Shown
from lisactl.support.arrays import Array, decibels, log_grid
from lisactl.support.plotting import per_root_hertz

Columns = dict[str, Any]
_SPAN = 300  # of the Bode plot, to each side of the bandwidth that the file has


def _listed(values: Array) -> list[float | None]:
    return [float(f"{v:.6g}") if math.isfinite(v) else None for v in values.tolist()]


@functools.lru_cache(maxsize=4)  # the reference's is asked for again and again
def _loop(shown: Shown, loop: str) -> Columns:
    closed, own = shown.closed, shown.check.margins[loop]
    settings, high = closed.design.loop(loop), 0.499 * closed.design.dfacs.rate
    # The resonances, the notches and the crossings each get points of their own.
    sharp = closed.poles[np.abs(closed.poles.real) < 0.1 * closed.poles.imag].imag / (2 * np.pi)
    places = [*sharp, *(notch.frequency for notch in settings.notches)]
    near = np.outer(np.unique(np.round(places, 4)), 1 + 2e-3 * np.sinh(np.linspace(-5, 5, 31)))
    crossings = [crossing.frequency for crossing in own.gain_crossings]
    low = min(settings.bandwidth, *crossings, high) / _SPAN
    turning = log_grid(min(30 * low, high / 2), high, 48)  # the delay winds the Nyquist curve
    points = np.unique([*log_grid(low, turning[0], 16), *turning, *near.ravel(), *crossings])
    points = points[(points >= low) & (points <= high)]
    gain = closed.loop_gain(loop, points)
    visible = np.where(np.abs(gain) < 300, gain, np.nan * (1 + 1j))
    columns = {
        "f": points,
        "db": decibels(gain),
        "deg": loop_phase(gain),
        "re": visible.real,
        "im": visible.imag,
    }
    return {name: _listed(values) for name, values in columns.items()}


@functools.lru_cache(maxsize=4)
def _step(shown: Shown, loop: str) -> Columns:
    if not shown.closed.stable:
        return {}
    crossover = shown.check.margins[loop].crossover
    if math.isnan(crossover):
        crossover = shown.closed.design.loop(loop).bandwidth
    time = np.linspace(0, 4 / crossover, 300)
    response = step_responses(model_of(shown.closed), [lisactl.LOOPS.index(loop)], time)
    return {"time": _listed(time), "y": _listed(response[:, 0])}


@functools.lru_cache(maxsize=4)
def _budget(shown: Shown, output: str) -> Columns:
    try:
        budget = lisactl.noise_budget(shown.closed, output)
    except lisactl.DesignError:  # it is unstable, or a reference that lacks this output
        return {}
    mask = np.full(len(budget.total), np.nan) if budget.requirement is None else budget.requirement
    curves = {"f": budget.frequencies, "total": budget.total, "mask": mask, **budget.groups}
    ports = list(budget.contributions)
    leaders = np.argmax(list(budget.contributions.values()), axis=0)
    return {
        **{name: _listed(np.where(values > 0, values, np.nan)) for name, values in curves.items()},
        "unit": [per_root_hertz(budget.unit)] * len(mask),
        "leader": [ports[index] for index in leaders],
    }


def sources(session: Session) -> dict[str, Columns]:
    """By the name of their source. One that is empty is cleared."""
    name, curve = ("step", _step) if session.plot == "step" else ("loop", _loop)
    found = {
        name: curve(session.shown, session.loop),
        "budget": _budget(session.shown, session.output),
    }
    reference = session.reference
    found[f"{name}_reference"] = curve(reference, session.loop) if reference else {}
    whole = _budget(reference, session.output) if reference else {}
    found["budget_reference"] = {key: whole[key] for key in ("f", "total") if key in whole}
    return found


def frames(session: Session, data: dict[str, Columns]) -> dict[str, Any]:
    """For each plot: what it is of, and the ranges to show. They are set only when that changes."""
    subject = f"{session.state.mode} {session.loop}"
    centre, high = session.design.loop(session.loop).bandwidth, session.design.dfacs.rate / 2
    band = [centre / 60, min(60 * centre, high)]
    found: dict[str, Any] = {
        "gain": {"of": subject, "x": band, "y": [-60, 80]},
        "phase": {"of": subject, "y": [-290, -80]},
        "nyquist": {"of": subject, "x": [-3, 1.2], "y": [-1.5, 1.1]},
        "nichols": {"of": subject, "x": [-290, -70], "y": [-60, 60]},
    }
    if step := data.get("step"):
        found["step"] = {"of": subject, "x": [0, step["time"][-1]], "y": [0, 1.7]}
    if budget := data["budget"]:
        levels = [level for level in budget["total"] if level] or [1.0]
        lowest_limit = min((level for level in budget["mask"] if level), default=0.0)
        top = 8 * max(*levels, lowest_limit)
        found["budget"] = {
            "of": f"{session.state.mode} {session.output}",
            "x": [budget["f"][0], budget["f"][-1]],
            "y": [max(min(levels) / 30, top / 1e5), top],
            "label": f"{session.output} ({budget['unit'][0]})",
        }
    return found
