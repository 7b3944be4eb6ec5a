"""A closed loop, translated into the kernel's program."""

from collections.abc import Sequence, Sized

import numpy as np

from lisactl.controllers.blocks import Controller, realised
from lisactl.controllers.windup import integrals_of
from lisactl.design import Design
from lisactl.hardware import instruments
from lisactl.hardware.wiring import Wiring, hold_integrals
from lisactl.orbit.environment import ENVIRONMENT_SIZE
from lisactl.plant.linear import Linearisation
from lisactl.signals import Signals
from lisactl.simulation.kernel import FORCES, LOOP, ONE, Places, Program
from lisactl.simulation.limiting import Limiter
from lisactl.simulation.linear_map import packed
from lisactl.simulation.solvers import TABLEAUS
from lisactl.support.arrays import Array
from lisactl.support.lanes import BAND, marker, padded, rounded_up


def controller_lanes(controller: Controller) -> Array:
    """Where each of the controller's states is kept: in rows of 16, in its own loops' lanes.

    For single loops the controller's matrices are then a few diagonals, the fastest case.
    """
    lanes = []
    for block in controller.blocks:
        for state in range(realised(block.system).order):
            row, turn = divmod(state, len(block.loops))
            lanes.append(row * LOOP + block.loops[turn])
    return np.array(lanes, int)


def work_places(signals: Signals, lanes: Array) -> Places:
    controller_size = LOOP * (int(lanes.max(initial=-1)) // LOOP + 1)
    sizes = {
        "environment": ENVIRONMENT_SIZE + 1,
        "sources": len(signals.sources),
        "ramps": len(signals.inputs),
        "state": len(signals.states),
        "beam": len(signals.beams),
        "error": len(signals.loops),
        "controller": controller_size,
        "demand": len(signals.loops),
        "change": controller_size,
        "delayed": len(signals.loops),
        "command": len(signals.inputs),
        "lagged": len(signals.inputs),
        "applied": len(signals.inputs),
    }
    starts, end = {}, BAND  # a LinearMap needs zeros at both ends
    for part, size in sizes.items():
        starts[part] = end
        end += rounded_up(size)
    return Places(**starts, end=end + BAND)


def build_program(
    design: Design,
    wiring: Wiring,
    controller: Controller,
    solver: str,
    substeps: int,
    fed: Sequence[str],
    ramped: Sequence[str],
    outputs: Sequence[str],
) -> Program:
    """Each signal is written as rows of weights on the work vector, and composed as matrices.

    The kernel's inputs are the sources that are `fed`, then the slopes of those `ramped`.
    """
    signals, plant, period = wiring.signals, wiring.plant, wiring.timing.period
    tableau, lanes = TABLEAUS.get(solver), controller_lanes(controller)
    at = work_places(signals, lanes)
    input_places = [at.sources + place for place in signals.sources.places(fed)]
    input_places += [at.ramps + signals.sources.part("disturbance").index(name) for name in ramped]
    slots = np.eye(at.end)
    idle = set(range(at.sources, at.state)) - set(input_places)
    slots[list(idle)] = 0  # a port that nothing feeds costs nothing

    def part(start: int, names: Sized) -> Array:
        return slots[start : start + len(names)]

    def fixed(values: Array) -> Array:
        return np.outer(values, slots[at.environment + ONE])

    sources = part(at.sources, signals.sources)
    source = {name: sources[rows] for name, rows in signals.sources.slices.items()}
    state, applied = part(at.state, signals.states), part(at.applied, signals.inputs)
    outside, ramps = slots[at.environment :][:ENVIRONMENT_SIZE], part(at.ramps, signals.inputs)

    def increment_of(plant: Linearisation, departure: Array) -> Array:
        slope = (
            fixed(plant.drift)
            + plant.a @ departure
            + plant.b @ applied
            + plant.b_environment @ outside
        )
        held, rising = hold_integrals(plant, period)
        return period * (held @ slope + rising @ plant.b @ ramps)

    if tableau:
        beams, increment = part(at.beam, signals.beams), np.zeros((0, at.end))
        if plant.rigid:  # what resonances add to the rigid body's step is exact at any frequency
            flexible, rigid = (
                increment_of(p, state - fixed(plant.state)) for p in (plant, plant.as_rigid)
            )
            excites = flexible[signals.states.slices["resonances"]].any(axis=0)
            increment = (flexible - rigid) * excites
    else:  # the linear plant's state and environment are departures from the working point
        beams = plant.c @ state + plant.c_environment @ outside
        increment, state = increment_of(plant, state), state + fixed(plant.state)

    ideal = instruments.reading(signals.states) @ state + instruments.reading(signals.beams) @ beams
    measured = wiring.mixing @ ideal + source["sensor_noise"]
    external = (
        fixed(instruments.constant_forces(design)) + source["disturbance"] + source["force_noise"]
    )
    error, own = part(at.error, signals.loops), slots[at.controller + lanes]
    a, b, c, d = controller.realised(period)
    change = np.zeros((at.demand - at.controller, at.end))
    change[lanes] = period * (a @ own + b @ error)
    recordable = {
        "state": state,
        "measured": measured,
        "error": error,
        "command": part(at.command, signals.inputs),
        "applied": applied,
        "acceleration": wiring.acceleration @ np.vstack([state, applied]),
        "beam": beams,
        "source": sources,
    }
    recorded = np.vstack([recordable[name] for name in signals.recordable.slices])
    lag_rate, lag_share = wiring.timing.lag_terms(wiring.time_constants, sampled=True)
    return Program(
        period=period,
        at=at,
        width=marker(len(signals.states)),
        input_places=np.array(input_places, np.uint64),
        error=packed(source["guidance"] - wiring.coordinates @ measured),
        controller=packed(np.vstack([c @ own + d @ error, change])),
        delay_fraction=wiring.timing.samples[1],
        command=packed(wiring.decoupling @ part(at.delayed, signals.loops)),
        limiter=_limiter(design, wiring, controller, lanes, acts=bool(tableau)),
        lag=padded(np.array([lag_share, period * lag_rate]), FORCES),
        applied=packed(external + wiring.actuation @ part(at.lagged, signals.inputs)),
        outputs=packed(recorded[signals.recordable.places(outputs)]),
        increment=packed(increment),
        tableau=tableau.scaled(period / substeps) if tableau else np.zeros((0, 0)),
        substeps=substeps,
        estimates_error=bool(tableau and tableau.embedded),
    )


def _limiter(
    design: Design, wiring: Wiring, controller: Controller, lanes: Array, acts: bool
) -> Limiter:
    limits = np.full(FORCES, np.inf)
    if acts:
        limits[: len(wiring.decoupling)] = instruments.command_limits(design)
    method = design.dfacs.anti_windup if np.isfinite(limits).any() else "off"
    integrals = integrals_of(controller, wiring.timing.period, method)
    to_lanes = np.eye(lanes.max(initial=-1) + 1)[lanes]
    return Limiter(
        limits=padded(limits, FORCES),
        recoupling=wiring.recoupling,
        holds=method == "conditional",
        loops=integrals.loops,
        gather=integrals.gather @ to_lanes,
        spread=integrals.spread @ to_lanes,
        weights=integrals.weights,
        tracking=integrals.tracking,
    )
