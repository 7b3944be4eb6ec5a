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
from lisactl.support.arrays import Array

_BATCH = 256  # frequencies solved at once, which bounds the memory


class _Solved(NamedTuple):
    """Each array is indexed by frequency first."""

    batch: slice
    states: Array
    errors: Array
    commanded: Array  # the gain of each of the controller's entries, with the delay
    driven: Array  # and with the lag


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
        self._regulated = wiring.regulated[:, order]
        self._fixed = np.eye(size + loops)
        self._fixed[:size, :size] = -a[np.ix_(order, order)]
        self._fixed[size:, :size] = self._regulated
        self._guidance = np.eye(size + loops, loops, -size)
        self._lag = wiring.timing.lag_terms(wiring.loop_time_constants, sampled)
        self._terms: dict[object, Terms] = {}

    def loop_gains(self, controller: Controller, frequencies: Array) -> Array:
        """Each loop broken in turn at its error with the other 15 closed, by frequency and loop."""
        gains = np.empty((len(frequencies), len(self._regulated)), complex)
        for solved in self._solve(controller, frequencies, self._guidance):
            # L = T / S. Forming 1/S − 1 instead would lose a small gain to round-off.
            followed = np.einsum("is,fsi->fi", self._regulated, solved.states)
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
        forces = given["disturbance"] + given["force_noise"]
        asked_for = given["guidance"] - wiring.coordinates @ given["sensor_noise"]
        sides = np.vstack([self._b @ forces, asked_for])

        # Every target is a sum over the states, the errors, the commands and the sources.
        wanted = signals.targets.picked(targets)
        free_fall = wanted["acceleration"] @ wiring.acceleration
        of_forces = wanted["applied"] + free_fall[:, self._size :]
        of_states = (
            wanted["state"]
            + wanted["measured"] @ wiring.sensing
            + wanted["beam"] @ wiring.plant.c
            + free_fall[:, : self._size]
        ).take(self._order, axis=1)
        of_commanded = (wanted["command"] @ wiring.decoupling)[:, controller.rows]
        of_driven = (of_forces @ wiring.driving)[:, controller.rows]
        error_of_entry = np.eye(len(signals.loops), dtype=complex)[controller.columns]
        direct = wanted["measured"] @ given["sensor_noise"] + of_forces @ forces

        response = np.empty((len(frequencies), len(targets), len(sources)), complex)
        for batch, states, errors, commanded, driven in self._solve(controller, frequencies, sides):
            of_entries = of_commanded * commanded[:, None] + of_driven * driven[:, None]
            of_errors = wanted["error"] + np.tensordot(of_entries, error_of_entry, 1)
            # A real matrix times a complex one is half the work on their parts side by side.
            response[batch] = (of_states @ states.view(float)).view(complex)
            response[batch] += of_errors @ errors + direct
        return response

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
            factors = np.concatenate([variable, driven], axis=1)
            solution = solve_at_each(self._fixed, self._terms[controller.structure], factors, sides)
            states, errors = solution[:, : self._size], solution[:, self._size :]
            yield _Solved(batch, states, errors, commanded, driven)

    def _terms_of(self, controller: Controller) -> Terms:
        """The first factor stands for the derivative, and the others are the driven entries."""
        coupling = -(self._b @ self.wiring.driving)[:, controller.rows]
        states, entries = np.nonzero(coupling)
        diagonal = np.arange(self._size)
        return Terms(
            rows=np.concatenate([diagonal, states]),
            columns=np.concatenate([diagonal, self._size + controller.columns[entries]]),
            factors=np.concatenate([0 * diagonal, 1 + entries]),
            weights=np.concatenate([np.ones(self._size), coupling[states, entries]]),
        )
