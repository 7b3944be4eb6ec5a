"""The closed loop's frequency response, solved from its equations one frequency at a time.

The unknowns are the plant's states and the 16 errors. Controllers, delays and lags enter as
numbers, so their order costs nothing and no polynomial is ever formed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lisactl.controllers.blocks import Controller
from lisactl.hardware.wiring import Wiring
from lisactl.numerics.elimination import Terms, solve_at_each
from lisactl.plant.linear import THRUST
from lisactl.support.arrays import Array

_BATCH = 256  # frequencies solved at once, which bounds the memory


class _Solved(NamedTuple):
    """Each array is indexed by frequency first."""

    batch: slice
    states: Array
    errors: Array
    commanded: Array  # the gain of each of the controller's entries, with the delay
    driven: Array  # and with the lag
    sensed: Array  # the gain of each view's sensors


class Responder:
    """One plant, continuous or sampled, around which any controller can be closed."""

    def __init__(self, wiring: Wiring, sampled: bool) -> None:
        self.wiring, self.sampled = wiring, sampled
        states, loops = wiring.signals.states.signals, len(wiring.signals.loops)
        size = self._size = len(states)
        # With the rates first, the elimination fills in fewer zeros.
        order = self._order = np.argsort(["/s" not in s.unit for s in states], kind="stable")
        a, b = wiring.dynamics(sampled)
        self._b = b[order]
        self._sensing = wiring.sensing[:, order]
        # Sensors with the same lag and delay make one view of the states.
        self._timings = list(dict.fromkeys(wiring.sensor_timing))
        self._members = np.array(
            [[each == t for each in wiring.sensor_timing] for t in self._timings]
        )
        self._views = np.array([wiring.coordinates * own @ self._sensing for own in self._members])
        self._filters = [each.filter(sampled) for each in self._timings]
        self._fixed = np.eye(size + loops)
        self._fixed[:size, :size] = -a[np.ix_(order, order)]
        self._guidance = np.eye(size + loops, loops, -size)
        self._lag = wiring.timing.lag_terms(wiring.loop_time_constants, sampled)
        self._terms: dict[object, Terms] = {}

    def loop_gains(self, controller: Controller, frequencies: Array) -> Array:
        """Each loop broken in turn at its error with the other 15 closed, by frequency and loop."""
        gains = np.empty((len(frequencies), len(self.wiring.coordinates)), complex)
        for solved in self._solve(controller, frequencies, self._guidance):
            # L = T / S. Forming 1/S − 1 instead would lose a small gain to round-off.
            followed = sum(
                gain[:, None] * np.einsum("is,fsi->fi", view, solved.states)
                for gain, view in zip(solved.sensed.T, self._views, strict=True)
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                gains[solved.batch] = followed / np.einsum("fii->fi", solved.errors)
        return gains

    def between(
        self,
        controller: Controller,
        frequencies: Array,
        sources: Sequence[str],
        targets: Sequence[str],
    ) -> Array:
        """The response between closed-loop ports, by frequency, target and source."""
        wiring, signals = self.wiring, self.wiring.signals
        given = {part: rows.T for part, rows in signals.sources.picked(sources).items()}
        gains = wiring.thrusters.gains[:, None]
        rounded = gains * given["rounding"]  # it is part of a command, and so meets the lag
        forces = (
            given["disturbance"]
            + given["force_noise"]
            + wiring.pushing @ (gains * given["thrust_noise"])
            + wiring.delivering @ wiring.pushing @ rounded
        )
        asked_for = given["guidance"] - wiring.coordinates @ given["sensor_noise"]
        sides = np.vstack([self._b @ forces, asked_for])

        # Every target is a sum over the states, the errors, the commands and the sources.
        wanted = signals.targets.picked(targets)
        free_fall = wanted["acceleration"] @ wiring.acceleration
        of_forces = wanted["applied"] + free_fall[:, self._size :]
        of_states = wanted["state"] + wanted["beam"] @ wiring.plant.c + free_fall[:, : self._size]
        of_states = of_states.take(self._order, axis=1)
        readers, sensors = np.nonzero(wanted["measured"])
        of_commands = wanted["command"] + wanted["thrust"] @ wiring.thrusting
        of_commanded = (of_commands @ wiring.decoupling)[:, controller.rows]
        of_driven = (of_forces @ wiring.driving)[:, controller.rows]
        error_of_entry = np.eye(len(signals.loops), dtype=complex)[controller.columns]
        direct = wanted["measured"] @ given["sensor_noise"] + of_forces @ forces

        response = np.empty((len(frequencies), len(targets), len(sources)), complex)
        for solved in self._solve(controller, frequencies, sides):
            part, states = response[solved.batch], solved.states
            of_entries = (
                of_commanded * solved.commanded[:, None] + of_driven * solved.driven[:, None]
            )
            of_errors = wanted["error"] + np.tensordot(of_entries, error_of_entry, 1)
            part[:] = _real_times(of_states, states) + of_errors @ solved.errors + direct
            sensed = (solved.sensed @ self._members)[:, sensors, None]
            part[:, readers] += sensed * _real_times(self._sensing[sensors], states)
        if rounded.any():
            response[..., rounded.any(axis=0)] *= self._thrust_lag(frequencies)[:, None, None]
            response += wanted["thrust"] @ rounded
        return response

    def _thrust_lag(self, frequencies: Array) -> Array:
        timing = self.wiring.timing
        lag = timing.lag_filter(self.wiring.time_constants[THRUST[0]], self.sampled)
        return lag.at(timing.variable(2j * np.pi * frequencies, self.sampled))[:, 0, 0]

    def _solve(self, controller: Controller, frequencies: Array, sides: Array) -> Iterator[_Solved]:
        timing, (rate, share) = self.wiring.timing, self._lag
        if controller.structure not in self._terms:
            self._terms[controller.structure] = self._terms_of(controller)
        for start in range(0, len(frequencies), _BATCH):
            batch = slice(start, start + _BATCH)
            s = 2j * np.pi * frequencies[batch]
            variable = timing.variable(s, self.sampled)[:, None]
            delay = timing.delay_response(s, self.sampled)[:, None]
            lag = 1 - share * variable / (variable + rate)
            commanded = controller.at(timing.warped(s, self.sampled)) * delay
            driven = commanded * lag[:, controller.rows]
            sensed = np.ones((len(s), len(self._filters)), complex)
            for index, each in enumerate(self._filters if self.wiring.has_slow_sensors else ()):
                sensed[:, index] = each.at(variable[:, 0])[:, 0, 0]
            factors = np.concatenate([variable, sensed, driven], axis=1)
            solution = solve_at_each(self._fixed, self._terms[controller.structure], factors, sides)
            states, errors = solution[:, : self._size], solution[:, self._size :]
            yield _Solved(batch, states, errors, commanded, driven, sensed)

    def _terms_of(self, controller: Controller) -> Terms:
        """The factors are the derivative, the views' gains, and the driven entries."""
        coupling = -(self._b @ self.wiring.driving)[:, controller.rows]
        pushed, entries = np.nonzero(coupling)
        views, loops, seen = np.nonzero(self._views)
        diagonal = np.arange(self._size)
        return Terms(
            rows=np.concatenate([diagonal, self._size + loops, pushed]),
            columns=np.concatenate([diagonal, seen, self._size + controller.columns[entries]]),
            factors=np.concatenate([0 * diagonal, 1 + views, 1 + len(self._views) + entries]),
            weights=np.concatenate(
                [np.ones(self._size), self._views[views, loops, seen], coupling[pushed, entries]]
            ),
        )


def _real_times(real: Array, values: Array) -> Array:
    """A real matrix times complex ones is half the work on their parts side by side."""
    return (real @ values.view(float)).view(complex)
