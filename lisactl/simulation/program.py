"""A closed loop, translated into the kernel's program."""

from collections.abc import Sequence

import numpy as np

from lisactl import signals
from lisactl.design import Design
from lisactl.hardware import instruments
from lisactl.hardware.wiring import Wiring, hold_integrals
from lisactl.numerics.filters import Filter
from lisactl.orbit.environment import ENVIRONMENT_SIZE
from lisactl.signals import BEAMS, CLOSED_LOOP_INPUTS, INPUTS, LOOPS, SENSORS, STATES, prefixed
from lisactl.simulation import kernel
from lisactl.simulation.kernel import FORCES, LOOP, NARROW, Controllers, LinearMap, Program
from lisactl.simulation.solvers import TABLEAUS
from lisactl.support.arrays import Array
from lisactl.support.lanes import aligned, padded

RECORDABLE = (*signals.CLOSED_LOOP_OUTPUTS, *BEAMS, *CLOSED_LOOP_INPUTS)
PLACE_OF_PORT = {port: kernel.PORTS + index for index, port in enumerate(CLOSED_LOOP_INPUTS)}
PLACE_OF_RAMP = {f"disturbance_{name}": kernel.RAMPS + index for index, name in enumerate(INPUTS)}


def build_program(
    design: Design,
    wiring: Wiring,
    controllers: Sequence[Filter],
    solver: str,
    substeps: int,
    input_places: Sequence[int],
    outputs: Sequence[str],
) -> Program:
    """Each signal is written as rows of weights on the work vector, and composed as matrices."""
    plant, period, tableau = wiring.plant, wiring.timing.period, TABLEAUS.get(solver)
    slots = np.eye(kernel.WORK_SIZE)
    idle = set(range(kernel.PORTS, kernel.STATE)) - set(input_places)
    slots[list(idle)] = 0  # a port that nothing feeds costs nothing

    def part(start: int, names: Sequence[str]) -> Array:
        return slots[start : start + len(names)]

    def ports(prefix: str, names: Sequence[str]) -> Array:
        return slots[[PLACE_OF_PORT[port] for port in prefixed(prefix, names)]]

    def fixed(values: Array) -> Array:
        return np.outer(values, slots[kernel.ONE])

    state, applied = part(kernel.STATE, STATES), part(kernel.APPLIED, INPUTS)
    if tableau:
        beams, increment = part(kernel.BEAM, BEAMS), 0 * state
    else:  # the linear plant's state and environment are departures from the working point
        outside = slots[kernel.ENVIRONMENT :][:ENVIRONMENT_SIZE]
        beams = plant.c @ state + plant.c_environment @ outside
        slope = (
            fixed(plant.drift) + plant.a @ state + plant.b @ applied + plant.b_environment @ outside
        )
        held, ramped = hold_integrals(plant, period)
        increment = period * (held @ slope + ramped @ plant.b @ part(kernel.RAMPS, INPUTS))
        state = state + fixed(plant.state)

    ideal = instruments.READS_STATES @ state + instruments.READS_BEAMS @ beams
    measured = wiring.mixing @ ideal + ports("noise", SENSORS)
    external = (
        fixed(instruments.constant_forces(design))
        + ports("disturbance", INPUTS)
        + ports("noise", INPUTS)
    )
    recordable = np.vstack(
        [
            state,
            measured,
            part(kernel.ERROR, LOOPS),
            part(kernel.COMMAND, INPUTS),
            applied,
            wiring.acceleration @ np.vstack([state, applied]),
            beams,
            part(kernel.PORTS, CLOSED_LOOP_INPUTS),
        ]
    )
    lag_rate, lag_share = wiring.timing.lag_terms(wiring.time_constants, sampled=True)
    limits = np.full(FORCES, np.inf)
    if tableau:
        limits[: len(INPUTS)] = instruments.command_limits(design)
    return Program(
        period=period,
        input_places=np.array(input_places, np.uint64),
        error=_packed(ports("guidance", LOOPS) - wiring.coordinates @ measured),
        controllers=_bank(controllers, period),
        delay_fraction=wiring.timing.samples[1],
        command=_packed(wiring.decoupling @ part(kernel.DELAYED, LOOPS)),
        decoupling=np.ascontiguousarray(wiring.decoupling),
        limits=padded(limits, FORCES),
        lag=padded(np.array([lag_share, period * lag_rate]), FORCES),
        applied=_packed(external + wiring.actuation @ part(kernel.LAGGED, INPUTS)),
        outputs=_packed(recordable[signals.indices(outputs, RECORDABLE)]),
        increment=_packed(increment),
        tableau=tableau.scaled(period / substeps) if tableau else np.zeros((0, 0)),
        substeps=substeps,
        estimates_error=bool(tableau and tableau.embedded),
    )


def _packed(rows: Array) -> LinearMap:
    bands = padded(rows.T, -(-len(rows) // NARROW) * NARROW).reshape(kernel.WORK_SIZE, -1, NARROW)
    used = np.array(bands.any(axis=2))
    used[-1] = used.sum(axis=0) % 2  # the last place is padding, and always zero
    band, place = np.nonzero(used.T)
    ends = np.cumsum(used.sum(axis=0)).astype(np.uint64)
    return LinearMap(ends, place.astype(np.uint64), padded(bands[place, band], NARROW))


def _bank(controllers: Sequence[Filter], period: float) -> Controllers:
    order = max(len(controller.b) for controller in controllers)
    bank = Controllers(
        aligned(order, order, LOOP),
        aligned(order, LOOP),
        aligned(order, LOOP),
        aligned(LOOP),
        aligned(order, LOOP),
    )
    for loop, (a, b, c, d) in enumerate(controllers):
        own = slice(len(b))
        bank.a[own, own, loop], bank.b[own, loop] = period * a, period * b
        bank.c[own, loop], bank.d[loop] = c, d
        bank.integrates[own, loop] = np.abs(np.diag(a)) < 1e-12
    return bank
