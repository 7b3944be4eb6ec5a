"""Everything around the controllers: the linear plant, its sensors, actuators and timing."""

import functools
from dataclasses import dataclass

import numpy as np

from lisactl.design import Design, signals_of
from lisactl.hardware import instruments, loops
from lisactl.numerics.state_space import System, side_by_side
from lisactl.numerics.timing import Timing
from lisactl.plant.linear import Linearisation, linearise
from lisactl.signals import INPUTS, SIDES, Signals
from lisactl.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Wiring:
    signals: Signals
    plant: Linearisation
    timing: Timing
    mixing: Array  # ideal readings -> sensors
    sensing: Array  # states -> sensors
    coordinates: Array  # sensors -> loops
    decoupling: Array  # loops -> commands
    time_constants: Array  # of each command
    actuation: Array  # commands -> forces and torques
    acceleration: Array  # states, then forces and torques -> the test masses' acceleration along x

    @functools.cached_property
    def regulated(self) -> Array:
        """From the states to the loops' coordinates."""
        return self.coordinates @ self.sensing

    @functools.cached_property
    def driving(self) -> Array:
        """From the loops' accelerations to the forces and torques."""
        return self.actuation @ self.decoupling

    @functools.cached_property
    def recoupling(self) -> Array:
        """From commands back to the loops' accelerations that come nearest to causing them."""
        sizes = np.linalg.norm(self.decoupling, axis=0)
        inverse = np.linalg.pinv(self.decoupling / sizes)
        inverse[np.abs(inverse) < 1e-12] = 0  # so that a limit holds no loop by round-off
        return np.ascontiguousarray(inverse / sizes[:, None])

    @property
    def accelerating(self) -> Array:
        """From the forces and torques to the accelerations of the loops' coordinates, if rigid."""
        return self.regulated @ self.plant.as_rigid.a @ self.plant.as_rigid.b

    @property
    def loop_time_constants(self) -> Array:
        return self.time_constants[loops.DRIVEN_INPUT]

    def lags(self, sampled: bool) -> System:
        """A lag is the same on all of an actuator's axes, so it can act on the 16 accelerations."""
        constants = self.loop_time_constants.tolist()
        filters = {lag: self.timing.lag_filter(lag, sampled) for lag in set(constants)}
        return side_by_side([filters[lag] for lag in constants])

    def dynamics(self, sampled: bool) -> tuple[Array, Array]:
        """The plant's matrices a and b; in delta form, with its inputs held, when sampled."""
        if not sampled:
            return self.plant.a, self.plant.b
        held, _ = hold_integrals(self.plant, self.timing.period)
        return held @ self.plant.a, held @ self.plant.b


def wiring_of(design: Design, environment: tuple[float, ...] | None = None) -> Wiring:
    plant, signals = linearise(design, environment), signals_of(design)
    mixing = instruments.sensor_mixing(design)
    ideal = instruments.reading(signals.states) + instruments.reading(signals.beams) @ plant.c
    names = (*signals.states, *signals.inputs)
    acceleration = np.zeros((len(SIDES), len(names)))
    for row, k in zip(acceleration, SIDES, strict=True):
        row[names.index(f"x{k}")] = design.test_mass.stiffness[0]
        row[names.index(f"fx{k}")] = 1 / design.test_mass.mass
    return Wiring(
        signals=signals,
        plant=plant,
        timing=Timing(1 / design.dfacs.rate, design.dfacs.delay),
        mixing=mixing,
        sensing=mixing @ ideal,
        coordinates=loops.coordinates(design),
        decoupling=loops.decoupling(design),
        time_constants=instruments.time_constants(design),
        actuation=instruments.actuator_mixing(design),
        acceleration=acceleration,
    )


def overloads(design: Design, wiring: Wiring) -> dict[str, tuple[float, float]]:
    """The commands that cannot balance the constant forces, each with its size and its limit."""
    limits = instruments.command_limits(design)
    if not design.forces or np.isinf(limits).all():
        return {}
    pushed = wiring.accelerating @ instruments.constant_forces(design)
    demand = np.linalg.lstsq(wiring.accelerating @ wiring.driving, pushed)[0]
    commands = np.abs(wiring.decoupling @ demand)
    return {
        f"command_{name}": (command, limit)
        for name, command, limit in zip(INPUTS, commands.tolist(), limits.tolist(), strict=True)
        if command > limit
    }


@functools.lru_cache(maxsize=32)
def hold_integrals(plant: Linearisation, period: float) -> tuple[Array, Array]:
    """The mean slope of the state over a step, per unit of held and of ramped slope.

    They come from the exponential of an augmented matrix, since `a` is singular.
    """
    from scipy.linalg import expm

    size = len(plant.a)
    augmented = np.eye(3 * size, k=size)
    augmented[:size, :size] = plant.a * period
    _, held, ramped = np.split(expm(augmented)[:size], 3, axis=1)
    return held, ramped
