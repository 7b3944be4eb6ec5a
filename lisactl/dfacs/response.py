"""The closed loop's frequency response, solved from its equations one frequency at a time.

The unknowns are the plant's 34 states and the 16 errors. Controllers, delays and lags enter as
numbers, so their order costs nothing and no polynomial is ever formed.
"""

from collections.abc import Sequence

import numpy as np

from lisactl import signals
from lisactl.hardware.wiring import Wiring
from lisactl.numerics.elimination import solve_at_each
from lisactl.numerics.filters import Rational
from lisactl.signals import INPUTS, LOOPS, SENSORS, STATES, UNITS
from lisactl.support.arrays import Array

_SIZE = len(STATES)
_RATES_FIRST = np.argsort(["/s" not in UNITS[name] for name in STATES], kind="stable")  # less fill
_BATCH = 256  # frequencies solved at once, which bounds the memory


class Responder:
    """One plant, continuous or sampled, around which any controllers can be closed."""

    def __init__(self, wiring: Wiring, sampled: bool) -> None:
        self.wiring, self.sampled = wiring, sampled
        a, b = wiring.dynamics(sampled)
        self._b = b[_RATES_FIRST]
        self._regulated = wiring.regulated[:, _RATES_FIRST]
        self._coupling = -self._b @ wiring.driving
        self._fixed = np.eye(_SIZE + len(LOOPS))
        self._fixed[:_SIZE, :_SIZE] = -a[np.ix_(_RATES_FIRST, _RATES_FIRST)]
        self._fixed[_SIZE:, :_SIZE] = self._regulated
        self._guidance = np.eye(len(self._fixed), len(LOOPS), -_SIZE)
        self._lag = wiring.timing.lag_terms(wiring.loop_time_constants, sampled)

    def controller_values(self, controllers: Sequence[Rational], frequencies: Array) -> Array:
        s = self.wiring.timing.warped(2j * np.pi * frequencies, self.sampled)
        values = {controller: controller.at(s) for controller in set(controllers)}
        return np.column_stack([values[controller] for controller in controllers])

    def loop_gains(self, values: Array, frequencies: Array) -> Array:
        """Each loop broken in turn with the other 15 closed, by frequency and loop."""
        gains = np.empty((len(frequencies), len(LOOPS)), complex)
        for batch in _batches(frequencies):
            solution, _, _ = self._solve(values[batch], frequencies[batch], self._guidance)
            # L = T / S. Forming 1/S − 1 instead would lose a small gain to round-off.
            followed = np.einsum("is,fsi->fi", self._regulated, solution[:, :_SIZE])
            with np.errstate(divide="ignore", invalid="ignore"):
                gains[batch] = followed / np.einsum("fii->fi", solution[:, _SIZE:])
        return gains

    def between(
        self, values: Array, frequencies: Array, inputs: Sequence[str], outputs: Sequence[str]
    ) -> Array:
        """The response between closed-loop ports, by frequency, output and input."""
        wiring = self.wiring
        ports = np.eye(len(signals.CLOSED_LOOP_INPUTS))
        guidance, disturbance, sensor_noise, force_noise = np.split(
            ports[:, signals.indices(inputs, signals.CLOSED_LOOP_INPUTS)],
            np.cumsum([len(LOOPS), len(INPUTS), len(SENSORS)]),
        )
        forces = disturbance + force_noise
        sides = np.vstack([self._b @ forces, guidance - wiring.coordinates @ sensor_noise])
        rows = signals.indices(outputs, signals.CLOSED_LOOP_OUTPUTS)
        states, sensors, errors, commands, applied = (part[rows] for part in self._output_parts())
        of_unknowns = np.hstack([states[:, _RATES_FIRST], errors])
        direct = sensors @ sensor_noise + applied @ forces

        response = np.empty((len(frequencies), len(outputs), len(inputs)), complex)
        for batch in _batches(frequencies):
            solution, commanded, driven = self._solve(values[batch], frequencies[batch], sides)
            weights = np.tile(of_unknowns.astype(complex), (len(solution), 1, 1))
            weights[..., _SIZE:] += commands @ wiring.decoupling * commanded[:, None]
            weights[..., _SIZE:] += applied @ wiring.driving * driven[:, None]
            response[batch] = weights @ solution + direct
        return response

    def _output_parts(self) -> list[Array]:
        """Every output as a sum over states, sensor noises, errors, commands and forces."""
        edges = np.cumsum([_SIZE, len(SENSORS), len(LOOPS), len(INPUTS), len(INPUTS)])
        outputs = np.eye(len(signals.CLOSED_LOOP_OUTPUTS))
        states, sensors, errors, commands, applied, accelerations = np.split(outputs, edges, axis=1)
        of_states, of_forces = np.split(accelerations @ self.wiring.acceleration, [_SIZE], axis=1)
        states = states + sensors @ self.wiring.sensing + of_states
        return [states, sensors, errors, commands, applied + of_forces]

    def _solve(self, values: Array, frequencies: Array, sides: Array) -> tuple[Array, Array, Array]:
        """The unknowns; and each loop's gain from its error to its command, and past its lag."""
        timing, (rate, share) = self.wiring.timing, self._lag
        s = 2j * np.pi * frequencies
        variable = timing.variable(s, self.sampled)
        commanded = values * timing.delay_response(s, self.sampled)[:, None]
        driven = commanded * (1 - share * variable[:, None] / (variable[:, None] + rate))
        return (
            solve_at_each(self._fixed, self._coupling, variable, driven, sides),
            commanded,
            driven,
        )


def _batches(frequencies: Array) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, len(frequencies), _BATCH)]
