"""One spacecraft in flight: feeds the kernel block by block, and watches over it."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from lisactl.controllers.blocks import Controller
from lisactl.dfacs.closed_loop import ClosedLoop, model_of
from lisactl.dfacs.trim import trim
from lisactl.errors import DivergenceError, LisactlWarning
from lisactl.hardware.wiring import Wiring, overloads, wiring_of
from lisactl.noise.spectrum import loop_spectra
from lisactl.noise.stream import NoiseStream
from lisactl.orbit.environment import environment_over
from lisactl.plant.parameters import parameters_of
from lisactl.runs.storage import Outcome
from lisactl.signals import SIDES, UNITS
from lisactl.simulation import kernel
from lisactl.simulation.kernel import FORCES, LOOP, Memory
from lisactl.simulation.limiting import Scratch
from lisactl.simulation.program import build_program, controller_lanes
from lisactl.simulation.settings import Settings
from lisactl.support.arrays import Array
from lisactl.support.lanes import BAND, aligned, padded, rounded_up

BLOCK = 4096  # steps; more would fall out of the cache, fewer would show Python's share
_RUNAWAY = {"linear": 1e6, "nonlinear": 1e3}  # in SI units, for any state
NOTABLE_SATURATION = 1e-3  # of the run; peaks of noise alone touch a limit now and then
_GIMBAL_LOCK = 1.5  # rad; Cardan angles are singular where eta is 90°


class Flight:
    def __init__(
        self, closed: ClosedLoop, settings: Settings, outputs: Sequence[str], label: str = ""
    ) -> None:
        model = model_of(closed)
        design = self._design = model.design
        self._settings, self._label, self._outputs = settings, label, outputs
        self.steps_done = 0
        self._orbit = environment_over(design, settings.duration)
        linear = settings.model == "linear"
        if linear:
            mean = self._orbit.integrate(0, settings.duration) / settings.duration
            wiring = wiring_of(design, tuple((self._orbit(0) if self._still else mean).tolist()))
        else:
            wiring = model.wiring
        self._states = wiring.signals.states
        self.working_point, self.is_linear = wiring.plant, linear
        parameters = None if linear else parameters_of(design)
        self._body = parameters.body if parameters else None
        self._moving = parameters.moving if parameters else None

        self._noises = {
            f"noise_{name}": NoiseStream(
                spectrum, design.dfacs.rate, settings.seed, design.orbit.spacecraft, name
            )
            for name, spectrum in loop_spectra(design).items()
            if spectrum.level and settings.plays(name)
        }
        self._waves = [wave for injection in settings.injections for wave in injection.waveforms()]
        self._ramps = [
            wave
            for wave in self._waves
            if settings.solver == "foh" and wave.smooth and wave.port.startswith("disturbance")
        ]
        fed = list(dict.fromkeys([*self._noises, *(wave.port for wave in self._waves)]))
        ramped = list(dict.fromkeys(wave.port for wave in self._ramps))
        self._inputs = aligned(len(fed) + len(ramped), BLOCK + 8)  # 8 keep rows apart in the cache
        self._row_of = dict(zip(fed, self._inputs, strict=False))
        self._ramp_of = dict(zip(ramped, self._inputs[len(fed) :], strict=True))

        self._program = build_program(
            design,
            wiring,
            model.controller,
            settings.solver,
            settings.substeps,
            fed,
            ramped,
            outputs,
        )
        self.width = len(self._program.outputs.ends) * BAND
        self._cubics = self._environments()
        self._bounds = np.full(rounded_up(len(self._states)), _RUNAWAY[settings.model])
        if not linear:
            self._bounds[self._states.places(("sc_eta", "eta1", "eta2"))] = _GIMBAL_LOCK
        self._memory = self._in_trim(wiring, model.controller)
        self._saturation, self._peaks = self._memory.saturation, self._memory.peaks
        self._warn_of_the_plan(wiring)

    def _warn_of_the_plan(self, wiring: Wiring) -> None:
        for name, (needed, limit) in overloads(self._design, wiring).items():
            self._warn(
                f"To balance the constant forces, {name} must be {needed:.3g} {UNITS[name]}, "
                f"above its limit of {limit:.3g}."
            )
        for injection in self._settings.injections:
            start, stop = injection.waveforms()[0].span
            if start >= self._settings.duration or stop < 0:
                self._warn(
                    f"{injection!r} lies outside the run: it spans {start:.6g} to {stop:.6g} s, "
                    f"and the run 0 to {self._settings.duration:g} s."
                )

    @property
    def _still(self) -> bool:
        return not self._orbit.c[:-1].any()

    def _in_trim(self, wiring: Wiring, controller: Controller) -> Memory:
        at, width = self._program.at, len(self._bounds)
        steady = trim(self._design, wiring, controller, self._orbit)
        memory = Memory(
            work=aligned(at.end),
            demands=padded(np.tile(steady.demand, (wiring.timing.samples[0] + 2, 1)), LOOP),
            lag=padded(wiring.decoupling @ steady.demand, FORCES),
            increment=aligned(width),
            slopes=aligned(self._program.tableau.shape[1] + 1, width),
            error=aligned(width),
            scratch=Scratch(
                aligned(LOOP), aligned(LOOP), aligned(len(self._program.limiter.loops))
            ),
            peaks=aligned(self.width),
            alarms=padded(self._bounds, width),
            saturation=np.zeros(2, np.int64),
        )
        memory.work[at.controller + controller_lanes(controller)] = steady.controller_states
        state, given = memory.work[at.state :][: len(self._states)], self._settings.initial_state
        state[:] = steady.state
        state[self._states.places(given)] = list(given.values())
        if self.is_linear:
            state -= self.working_point.state
        for side in SIDES:
            memory.alarms[self._position(side)] = self._design.test_mass.gaps
        return memory

    def _position(self, side: int) -> list[int]:
        return self._states.places(f"{axis}{side}" for axis in "xyz")

    def fly(self, outputs: Array) -> None:
        """Fill `outputs` with the next steps: BLOCK of them, or fewer the last time.

        After a `DivergenceError`, `steps_done` still says how far they are filled.
        """
        self._feed(len(outputs))
        environment, origin = next(self._cubics), self.steps_done
        left = round(self._settings.duration / self._program.period) - origin
        if 0 <= left < len(outputs):  # later steps only feed the output filter, and do not count
            self._advance(environment, outputs[:left], origin)
            self._saturation, self._peaks = self._saturation.copy(), self._peaks.copy()
        self._advance(environment, outputs, origin)

    def _advance(self, environment: Array, outputs: Array, origin: int) -> None:
        while True:
            arguments = (environment, self._inputs, outputs, origin, self.steps_done - origin)
            done = kernel.advance(self._program, self._memory, self._body, self._moving, *arguments)
            self.steps_done = origin + done
            if done == len(outputs):
                return
            self._answer_alarm(self.steps_done * self._program.period)

    def _feed(self, count: int) -> None:
        inputs, period = self._inputs[:, :count], self._program.period
        for row, stream in enumerate(self._noises.values()):
            stream.fill(inputs[row])
        if not self._waves:
            return
        inputs[len(self._noises) :] = 0
        times = (self.steps_done + np.arange(count + 1)) * period
        for wave in self._waves:
            self._row_of[wave.port][:count] += wave.sample(times[:-1], period)
        for wave in self._ramps:
            self._ramp_of[wave.port][:count] += np.diff(wave.sample(times, period))

    def _environments(self) -> Iterator[Array]:
        """The Taylor coefficients at the start of each block, and the constant ONE."""
        for first in itertools.count(step=64):
            times = (first + np.arange(64)) * BLOCK * self._program.period
            cubics = np.zeros((len(times), 4, BAND))
            for power in range(4):
                cubics[:, power, :-1] = self._orbit(times, power) / math.factorial(power)
            if self.is_linear:
                cubics[:, 0, :-1] -= self.working_point.environment
            cubics[:, 0, -1] = 1
            yield from cubics

    def _answer_alarm(self, time: float) -> None:
        alarms = self._memory.alarms
        state = self._memory.work[self._program.at.state :][: len(alarms)]
        excess = np.nan_to_num(np.abs(state) / self._bounds, nan=np.inf)
        if excess.max() > 1:
            index = int(np.argmax(excess))
            signal = self._states.signals[index]
            raise DivergenceError(
                f"{self._label}The run diverged at t = {time:.6g} s, where {signal.name} reached "
                f"{state[index]:.3g} {signal.unit}. Check the margins, the actuator limits and the "
                "size of the injections."
            )
        index = int(np.argmax(np.abs(state) / alarms))
        signal = self._states.signals[index]
        if time <= self._settings.duration:
            self._warn(
                f"Test mass {signal.side} left its gap at t = {time:.6g} s: {signal.name} passed "
                f"{1e3 * alarms[index]:g} mm. The run goes on, as if the housing had no walls."
            )
        own = self._position(signal.side)
        alarms[own] = self._bounds[own]  # once is enough

    def finish(self, complete: bool = True) -> Outcome:
        total, first = (self._saturation * self._program.period).tolist()
        if complete and total > NOTABLE_SATURATION * self._settings.duration:
            self._warn(
                f"Commands were at their limits for {total:.6g} s in all, from t = {first:.6g} s."
            )
        errors = self._memory.error.tolist() if self._program.estimates_error else []
        return Outcome(
            complete=complete,
            error_estimate=dict(zip(self._states, errors, strict=False)),
            saturated=total,
            peaks=dict(zip(self._outputs, self._peaks.tolist(), strict=False)),
        )

    def _warn(self, message: str) -> None:
        warnings.warn(self._label + message, LisactlWarning, stacklevel=2)


def warn_if_unstable(closed: ClosedLoop) -> None:
    if not closed.stable:
        warnings.warn(f"'{closed.design.name}' is {closed.verdict}", LisactlWarning, stacklevel=3)
