"""The kernel's input signals, noise and injections, generated one block of control steps at a time.

A *port* is a named input of the closed loop, such as "noise_ifo_x1" or "guidance_x1". Each port in
use has a row of samples, which is the sum of its noise and of the waveforms injected there. For the
first-order hold, a smooth disturbance has a second row, its *ramp*: its change over each step.
"""

import dataclasses

import numpy as np

from lisactl.dfacs.model import LoopModel
from lisactl.noise.spectrum import NoiseSpectrum
from lisactl.noise.stream import NoiseStream
from lisactl.simulation.program import InputKey
from lisactl.simulation.settings import Settings
from lisactl.support.arrays import Array
from lisactl.support.lanes import aligned

# Control steps in a block. More would not fit the processor's cache, and with fewer the time spent
# in Python between blocks would show.
BLOCK_STEPS = 4096


@dataclasses.dataclass
class _ActiveNoise:
    """A noise source that is switched on."""

    spectrum: NoiseSpectrum  # that the stream was started with
    stream: NoiseStream
    scale: float = 1.0  # the present level over that of `spectrum`


class InputGenerator:
    """The input samples of the present block.

    Attributes:
        keys: the port of each row, and whether the row is its ramp. A change of the design may
            append rows, and never removes one.
        rows: the samples, (len(keys), at least BLOCK), in each port's SI unit. The array is
            replaced when rows are appended.
    """

    def __init__(self, model: LoopModel, settings: Settings) -> None:
        self._settings, self._period = settings, model.wiring.timing.period
        self._disturbances = model.signals.sources.part("disturbance")
        self._waves = [wave for injection in settings.injections for wave in injection.waveforms()]
        self.keys: list[InputKey] = []
        # Rows whose length is a power of two would compete for the same cache lines, hence the 8.
        self.rows = aligned(0, BLOCK_STEPS + 8)
        self._noise_by_port: dict[str, _ActiveNoise] = {}
        self._first_step = self._n_steps = 0
        self.update_noise(model, 0)

    def fill(self, first_step: int, n_steps: int) -> None:
        """Generate the next block, of at most BLOCK steps. Blocks must come in order."""
        self._first_step, self._n_steps = first_step, n_steps
        for row, (port, _) in zip(self.rows[:, :n_steps], self.keys, strict=True):
            if port in self._noise_by_port:
                self._fill_with_noise(self._noise_by_port[port], row)
            else:
                row[:] = 0
        for key, samples in self._injected_samples():
            self._row(key)[:n_steps] += samples

    def update_noise(self, model: LoopModel, step: int) -> None:
        """Switch to a design's noise from `step` on, and rewrite the rest of the present block.

        A source whose spectrum changes only in level keeps its samples, rescaled. One that is
        switched on, or whose shape changes, starts a new and independent stream.
        """
        design, settings = model.design, self._settings
        rest_of_block = slice(step - self._first_step, self._n_steps)
        # A nonlinear run does round its thrusts, and needs no noise to stand for that.
        spectra = {
            source: spectrum
            for source, spectrum in model.noise_spectra.items()
            if settings.includes_noise(source)
            and (settings.model == "linear" or source.kind != "rounding")
        }
        noisy = [(source.port, False) for source, spectrum in spectra.items() if spectrum.level]
        injections = self._injected_samples()
        self._add_rows([*noisy, *(key for key, _ in injections)])
        for source, spectrum in spectra.items():
            port = source.port
            old = self._noise_by_port.get(port)
            old_level = old.spectrum.level * old.scale if old else 0.0
            same_shape = old and dataclasses.replace(old.spectrum, level=spectrum.level) == spectrum
            if spectrum.level == old_level and (same_shape or not old_level):
                continue
            # Each branch leaves only the new noise in the row. The injections are then added back.
            row = self._row((port, False))[rest_of_block]
            injected = sum(
                samples[rest_of_block] for key, samples in injections if key == (port, False)
            )
            if old and same_shape and spectrum.level:
                old.scale = spectrum.level / old.spectrum.level
                row[:] = (row - injected) * (spectrum.level / old_level)
            elif spectrum.level:
                name = source.name + (f" from {step}" if step else "")  # the name seeds the stream
                stream = NoiseStream(
                    spectrum, design.dfacs.rate, settings.seed, design.orbit.spacecraft, name
                )
                self._noise_by_port[port] = _ActiveNoise(spectrum, stream)
                stream.fill(row)
            else:
                del self._noise_by_port[port]
                row[:] = 0
            row += injected

    @staticmethod
    def _fill_with_noise(noise: _ActiveNoise, row: Array) -> None:
        noise.stream.fill(row)
        if noise.scale != 1:
            row *= noise.scale

    def _injected_samples(self) -> list[tuple[InputKey, Array]]:
        """Each injected waveform and ramp over the present block, (n_steps,), with its row's key.

        Before the first block, one step is sampled, so that the keys are known.
        """
        if not self._waves:
            return []
        # The start of each step, and the end of the last, in s.
        times = (self._first_step + np.arange(max(self._n_steps, 1) + 1)) * self._period
        levels, ramps = [], []
        is_first_order_hold = self._settings.solver == "foh"
        for wave in self._waves:
            if is_first_order_hold and wave.smooth and wave.port in self._disturbances:
                knots = wave.knots(times, self._period)
                levels.append(((wave.port, False), knots[:-1]))
                ramps.append(((wave.port, True), np.diff(knots)))
            else:
                levels.append(((wave.port, False), wave.sample(times[:-1], self._period)))
        return levels + ramps

    def _row(self, key: InputKey) -> Array:
        return self.rows[self.keys.index(key)]

    def _add_rows(self, keys: list[InputKey]) -> None:
        """Append a row of zeros for each key that has none yet."""
        old_rows = self.rows
        self.keys = list(dict.fromkeys([*self.keys, *keys]))
        if len(self.keys) > len(old_rows):
            self.rows = aligned(len(self.keys), old_rows.shape[1])
            self.rows[: len(old_rows)] = old_rows
