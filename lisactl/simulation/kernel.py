"""The compiled closed loop, one control step after another.

Every signal of a step has its place in one work vector. Each linear stage is a `LinearMap` from
that vector to a part of it, so the kernel knows nothing of sensors, geometry or cross-talk.
"""

from typing import Any, NamedTuple

import numpy as np

from lisactl.plant.equations import beam_angles, derivative
from lisactl.plant.parameters import Body, MovingMasses
from lisactl.signals import INPUTS, LOOPS
from lisactl.simulation.limiting import Limiter, Scratch, clip, unwind
from lisactl.simulation.linear_map import LinearMap, apply
from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled, inlined
from lisactl.support.lanes import (
    BAND,
    band,
    largest,
    load,
    put,
    rounded_up,
    within,
    zeros,
    zeros_for,
)

FORCES, LOOP = rounded_up(len(INPUTS)), rounded_up(len(LOOPS))
forces, loops = zeros(FORCES), zeros(LOOP)
TARGET, ONE = 6, 7  # in the environment: the MOSAs' target angle, and the number 1


class Places(NamedTuple):
    """Where each part of the work vector starts."""

    environment: int
    sources: int
    ramps: int  # each disturbance's change over the step
    state: int
    beam: int
    error: int
    controller: int  # its states
    demand: int
    change: int  # of the controller's states; it follows the demand
    delayed: int
    command: int
    lagged: int
    applied: int
    end: int


class Program(NamedTuple):
    """What stays the same through a run."""

    period: float
    at: Places
    width: tuple[bool, ...]  # a marker of the state's
    input_places: Array
    error: LinearMap
    controller: LinearMap  # to the demand and the change
    delay_fraction: float
    command: LinearMap
    limiter: Limiter
    lag: Array  # rows: the share of the lag's state in its output; its gain over one step
    applied: LinearMap
    outputs: LinearMap
    increment: LinearMap  # of the state: the linear plant's, or what resonances add
    tableau: Array
    substeps: int
    estimates_error: bool


class Memory(NamedTuple):
    """What a run carries from step to step."""

    work: Array
    demands: Array  # a ring, two longer than the delay
    lag: Array
    increment: Array
    slopes: Array  # of the stages, then a trial state
    error: Array  # the largest local error of each state
    scratch: Scratch
    peaks: Array  # of the outputs
    alarms: Array  # the kernel returns once a state passes its alarm
    saturation: Array  # the number of saturated steps, and the first one


@compiled
def advance(
    program: Program,
    memory: Memory,
    body: Body | None,
    moving: MovingMasses | None,
    environment: Array,
    inputs: Array,
    outputs: Array,
    origin: int,
    start: int,
) -> int:
    """Run a block's steps from `start`, and return how far it got. Without a body it is linear.

    `origin` is the number of the block's first step, and `environment` a cubic in time from there.
    """
    work, at, wide = memory.work, program.at, zeros_for(program.width)
    state, beam = work[at.state :], work[at.beam :]
    applied, outside = work[at.applied :], work[at.environment :]
    newest = (origin + start) % len(memory.demands)
    for step in range(start, len(outputs)):
        if not within(load(state, 0, wide), load(memory.alarms, 0, wide)):
            return step
        for source in range(len(program.input_places)):
            work[program.input_places[source]] = inputs[source, np.uint64(step)]
        put(outside, 0, _cubic(environment, step * program.period))
        if body is not None:
            beam_angles(state, outside[TARGET], body, beam)

        newest = _control(program, memory, origin + step, newest)
        apply(program.outputs, work, outputs, step * outputs.shape[1])
        for first in range(0, len(memory.peaks), BAND):
            latest = load(outputs, step * outputs.shape[1] + first, band())
            put(memory.peaks, first, largest(load(memory.peaks, first, latest), latest))

        apply(program.increment, work, memory.increment, 0)
        if body is not None:
            for _ in range(program.substeps):
                _runge_kutta(program, memory, state, applied, outside, body, moving)
        put(state, 0, load(state, 0, wide) + load(memory.increment, 0, wide))
    return len(outputs)


@inlined
def _cubic(coefficients: Array, time: float) -> Any:
    value = band()
    for power in range(3, -1, -1):
        value = value * time + load(coefficients, power * BAND, value)
    return value


@inlined
def _control(program: Program, memory: Memory, step: int, newest: int) -> int:
    """From the state to the applied forces. Returns the next place in the ring of demands."""
    work, at, ring = memory.work, program.at, memory.demands
    apply(program.error, work, work, at.error)
    apply(program.controller, work, work, at.demand)

    put(ring, newest * LOOP, load(work, at.demand, loops()))
    oldest = newest + 1 if newest + 1 < len(ring) else 0
    due = load(ring, (oldest + 1 if oldest + 1 < len(ring) else 0) * LOOP, loops())
    put(work, at.delayed, due + (load(ring, oldest * LOOP, due) - due) * program.delay_fraction)

    apply(program.command, work, work, at.command)
    command = load(work, at.command, forces())
    if not within(command, load(program.limiter.limits, 0, command)):
        clip(program.limiter, work[at.command :], memory.scratch.excess)
        unwind(program.limiter, memory.scratch, work[at.change :])
        if memory.saturation[0] == 0:
            memory.saturation[1] = step
        memory.saturation[0] += 1
        command = load(work, at.command, command)
    for first in range(0, at.demand - at.controller, LOOP):
        states = load(work, at.controller + first, loops())
        put(work, at.controller + first, states + load(work, at.change + first, states))

    lag = load(memory.lag, 0, command)
    put(work, at.lagged, command + load(program.lag, 0, command) * (lag - command))
    put(memory.lag, 0, lag + load(program.lag, FORCES, command) * (command - lag))
    apply(program.applied, work, work, at.applied)
    return oldest


@inlined
def _runge_kutta(
    program: Program,
    memory: Memory,
    state: Array,
    applied: Array,
    outside: Array,
    body: Body,
    moving: MovingMasses | None,
) -> None:
    tableau, slopes, wide = program.tableau, memory.slopes, zeros_for(program.width)
    stages, trial = tableau.shape[1], slopes[-1]
    for stage in range(stages):
        put(trial, 0, load(state, 0, wide) + _weighted(tableau[stage], stage, slopes, wide))
        derivative(trial, applied, outside, body, moving, slopes[stage])
    put(state, 0, load(state, 0, wide) + _weighted(tableau[stages], stages, slopes, wide))
    if program.estimates_error:
        put(trial, 0, _weighted(tableau[stages + 1], stages, slopes, wide))
        if not within(load(trial, 0, wide), load(memory.error, 0, wide)):
            for index in range(len(trial)):
                memory.error[index] = max(memory.error[index], abs(trial[index]))


@inlined
def _weighted(weights: Array, count: int, slopes: Array, total: Any) -> Any:
    for stage in range(count):
        if weights[stage] != 0:
            total = total + load(slopes, stage * slopes.shape[1], total) * weights[stage]
    return total
