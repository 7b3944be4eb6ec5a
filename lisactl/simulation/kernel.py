"""The compiled closed loop, one control step after another.

Every signal of a step has its place in one work vector. Each linear stage is a `LinearMap` from
that vector to a part of it, so the kernel knows nothing of sensors, geometry or cross-talk.
"""

from typing import Any, NamedTuple

import numpy as np

from lisactl.plant.equations import beam_angles, derivative
from lisactl.plant.parameters import Body, MovingMasses
from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled, inlined
from lisactl.support.lanes import load, put, within, zeros

# Widths, each a whole number of cache lines, for the 34 states, 20 inputs and 16 loops.
WIDE, FORCES, LOOP, NARROW = 40, 24, 16, 8
wide, forces, loops, narrow = map(zeros, (WIDE, FORCES, LOOP, NARROW))

# The work vector. RAMPS holds each disturbance's change over the step, and ONE the number 1.
_SIZES = (NARROW, 80, FORCES, WIDE, NARROW, LOOP, LOOP, FORCES, FORCES, FORCES)
ENVIRONMENT, PORTS, RAMPS, STATE, BEAM, ERROR, DELAYED, COMMAND, LAGGED, APPLIED, WORK_SIZE = (
    np.cumsum((0, *_SIZES)).tolist()
)
TARGET, ONE = ENVIRONMENT + 6, ENVIRONMENT + 7


class LinearMap(NamedTuple):
    """A sparse matrix in bands of eight rows. Each band keeps the columns that are not zero in it.

    Kept dense, the loop's matrices would not fit the processor's first cache.
    """

    ends: Array  # where each band's columns end; each has an even number
    places: Array  # of the columns, in the work vector
    columns: Array


class Controllers(NamedTuple):
    """All 16 side by side, with the loop on the last axis. A step adds a x + b e to the state."""

    a: Array
    b: Array
    c: Array
    d: Array
    integrates: Array  # 1 for an integrator's state


class Program(NamedTuple):
    """What stays the same through a run."""

    period: float
    input_places: Array
    error: LinearMap
    controllers: Controllers
    delay_fraction: float
    command: LinearMap
    decoupling: Array
    limits: Array
    lag: Array  # rows: the share of the lag's state in its output; its gain over one step
    applied: LinearMap
    outputs: LinearMap
    increment: LinearMap  # of the linear plant's state
    tableau: Array
    substeps: int
    estimates_error: bool


class Memory(NamedTuple):
    """What a run carries from step to step."""

    work: Array
    controllers: Array  # two copies, for even and odd steps
    demands: Array  # a ring, two longer than the delay
    lag: Array
    slopes: Array  # of the stages, then a trial state
    error: Array  # the largest local error of each state
    push: Array  # how far each loop drives its actuators past their limits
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
    work = memory.work
    newest = (origin + start) % len(memory.demands)
    for step in range(start, len(outputs)):
        if not within(load(work, STATE, wide()), load(memory.alarms, 0, wide())):
            return step
        for source in range(len(program.input_places)):
            work[program.input_places[source]] = inputs[source, np.uint64(step)]
        put(work, ENVIRONMENT, _cubic(environment, step * program.period))
        if body is not None:
            beam_angles(work[STATE:], work[TARGET], body, work[BEAM:])

        newest = _control(program, memory, origin + step, newest)
        _apply(program.outputs, work, outputs, step * outputs.shape[1])

        if body is None:
            _apply(program.increment, work, memory.slopes, 0)
            put(work, STATE, load(work, STATE, wide()) + load(memory.slopes, 0, wide()))
        else:
            for _ in range(program.substeps):
                _runge_kutta(program, memory, body, moving)
    return len(outputs)


@inlined
def _cubic(coefficients: Array, time: float) -> Any:
    value = narrow()
    for power in range(3, -1, -1):
        value = value * time + load(coefficients, power * NARROW, value)
    return value


@inlined
def _apply(linear: LinearMap, work: Array, target: Array, offset: int) -> None:
    ends, places, columns = linear
    at, one = np.uint64(0), np.uint64(1)  # an unsigned index is never checked for wrapping
    for band in range(len(ends)):
        even = odd = narrow()  # two sums halve the wait for the last term
        while at < ends[band]:
            even = even + load(columns, at * NARROW, even) * work[places[at]]
            odd = odd + load(columns, (at + one) * NARROW, odd) * work[places[at + one]]
            at += one + one
        put(target, offset + band * NARROW, even + odd)


@inlined
def _control(program: Program, memory: Memory, step: int, newest: int) -> int:
    """From the state to the applied forces. Returns the next place in the ring of demands."""
    work, bank, ring = memory.work, program.controllers, memory.demands
    states, following = memory.controllers[step & 1], memory.controllers[1 - (step & 1)]
    order = len(states)

    _apply(program.error, work, work, ERROR)
    error = load(work, ERROR, loops())
    demand = load(bank.d, 0, error) * error
    for row in range(order):
        own = load(states, row * LOOP, error)
        demand = demand + load(bank.c, row * LOOP, error) * own
        change = load(bank.b, row * LOOP, error) * error
        for column in range(order):
            weight = load(bank.a, (row * order + column) * LOOP, error)
            change = change + weight * load(states, column * LOOP, error)
        put(following, row * LOOP, own + change)

    put(ring, newest * LOOP, demand)
    oldest = newest + 1 if newest + 1 < len(ring) else 0
    due = load(ring, (oldest + 1 if oldest + 1 < len(ring) else 0) * LOOP, error)
    put(work, DELAYED, due + (load(ring, oldest * LOOP, error) - due) * program.delay_fraction)

    _apply(program.command, work, work, COMMAND)
    command = load(work, COMMAND, forces())
    if not within(command, load(program.limits, 0, command)):
        _saturate(program, memory, states, following, step)
        command = load(work, COMMAND, command)

    lag = load(memory.lag, 0, command)
    put(work, LAGGED, command + load(program.lag, 0, command) * (lag - command))
    put(memory.lag, 0, lag + load(program.lag, FORCES, command) * (command - lag))
    _apply(program.applied, work, work, APPLIED)
    return oldest


@inlined
def _saturate(program: Program, memory: Memory, states: Array, following: Array, step: int) -> None:
    """Clip the commands, and hold each integrator whose error would push them further out."""
    work = memory.work
    put(memory.push, 0, loops())
    for axis in range(FORCES):
        wanted, limit = work[COMMAND + axis], program.limits[axis]
        work[COMMAND + axis] = clipped = min(max(wanted, -limit), limit)
        if clipped != wanted:
            for loop in range(LOOP):
                memory.push[loop] += program.decoupling[axis, loop] * (wanted - clipped)
    for loop in range(LOOP):
        if memory.push[loop] * work[ERROR + loop] > 0:
            for row in range(len(states)):
                if program.controllers.integrates[row, loop]:
                    following[row, loop] = states[row, loop]
    if memory.saturation[0] == 0:
        memory.saturation[1] = step
    memory.saturation[0] += 1


@inlined
def _runge_kutta(program: Program, memory: Memory, body: Body, moving: MovingMasses | None) -> None:
    work, tableau, slopes = memory.work, program.tableau, memory.slopes
    stages, trial = tableau.shape[1], slopes[-1]
    for stage in range(stages):
        put(trial, 0, load(work, STATE, wide()) + _weighted(tableau[stage], stage, slopes))
        derivative(trial, work[APPLIED:], work[ENVIRONMENT:], body, moving, slopes[stage])
    put(work, STATE, load(work, STATE, wide()) + _weighted(tableau[stages], stages, slopes))
    if program.estimates_error:
        put(trial, 0, _weighted(tableau[stages + 1], stages, slopes))
        if not within(load(trial, 0, wide()), load(memory.error, 0, wide())):
            for index in range(WIDE):
                memory.error[index] = max(memory.error[index], abs(trial[index]))


@inlined
def _weighted(weights: Array, count: int, slopes: Array) -> Any:
    total = wide()
    for stage in range(count):
        if weights[stage] != 0:
            total = total + load(slopes, stage * WIDE, total) * weights[stage]
    return total
