"""Signals to inject at one input (port) of the closed loop: step, sine, chirp, pulse and series.

A simulation calls `sample` for one block of control steps after another, so a waveform is a
function of time alone and holds no state. Times are in s from the start of the simulation.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lisactl.errors import SimulationError, require_name
from lisactl.injections.base import Waveform
from lisactl.injections.resampling import lies_on_steps, projected
from lisactl.injections.series_columns import SeriesRequest
from lisactl.injections.series_file import read_series
from lisactl.signals import input_unit
from lisactl.support.arrays import Array
from lisactl.support.files import PathLike, as_path


def _is_within(times: Array, start: float, stop: float) -> Array:
    """A mask of the times in [start, stop). A time within 1 ns of an edge counts as on it."""
    return (times >= start - 1e-9) & (times < stop - 1e-9)


@dataclass(frozen=True)
class Step(Waveform):
    """A constant on one input. Each number may be text with a unit, as "10 µm" is.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        amplitude: in the port's unit.
        start: in s.
        stop: in s; by default the signal never stops.
    """

    amplitude: float
    start: float = 0.0
    stop: float | None = None

    def __post_init__(self) -> None:
        self._convert_fields(amplitude=self.unit, start="s", stop="s")
        self._require(self.stop is None or self.stop > self.start, "it must stop after it starts")

    @property
    def span(self) -> tuple[float, float]:
        return self.start, math.inf if self.stop is None else self.stop

    def sample(self, times: Array, period: float) -> Array:
        return self.amplitude * _is_within(times, *self.span)


@dataclass(frozen=True)
class Sine(Waveform):
    """A sinusoid on one input. Each number may be text with a unit.

    Its value is amplitude × sin(2π frequency (t − start) + phase) from `start` to `stop`, and zero
    at other times.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        amplitude: in the port's unit.
        frequency: in Hz.
        phase: in rad.
        start: in s.
        stop: in s; by default the signal never stops.
        fade: the time over which the amplitude rises smoothly from zero after `start`, in s.

    Example:
        >>> lisactl.Sine("guidance_x1", "2 mm", "5 mHz").amplitude
        0.002
    """

    amplitude: float
    frequency: float
    phase: float = 0.0
    start: float = 0.0
    stop: float | None = None
    fade: float = 0.0
    smooth = True

    def __post_init__(self) -> None:
        self._convert_fields(
            amplitude=self.unit, frequency="Hz", phase="rad", start="s", stop="s", fade="s"
        )
        self._require(self.frequency > 0, "the frequency must be positive")
        self._require(self.fade >= 0, "the fade cannot be negative")
        self._require(self.stop is None or self.stop > self.start, "it must stop after it starts")

    @property
    def highest_frequency(self) -> float:
        return self.frequency

    @property
    def span(self) -> tuple[float, float]:
        return self.start, math.inf if self.stop is None else self.stop

    def sample(self, times: Array, period: float) -> Array:
        elapsed = times - self.start
        values = self.amplitude * np.sin(2 * np.pi * self.frequency * elapsed + self.phase)
        if self.fade and elapsed[0] < self.fade:
            values *= _smooth_rise(elapsed / self.fade)
        return values * _is_within(times, *self.span)


@dataclass(frozen=True)
class Chirp(Waveform):
    """A sine that sweeps between two frequencies. Each number may be text with a unit.

    At the fraction u of the duration, the frequency is f₀ (f₁/f₀)^u in a logarithmic sweep and
    f₀ + (f₁ − f₀) u in a linear one, as in `scipy.signal.chirp`. The phase starts at zero, and the
    signal is zero outside the sweep.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        amplitude: in the port's unit.
        start_frequency: f₀, in Hz.
        stop_frequency: f₁, in Hz.
        duration: of the sweep, in s.
        start: in s.
        method: "logarithmic" or "linear".
    """

    amplitude: float
    start_frequency: float
    stop_frequency: float
    duration: float
    start: float = 0.0
    method: str = "logarithmic"
    smooth = True

    def __post_init__(self) -> None:
        self._convert_fields(amplitude=self.unit, start_frequency="Hz", stop_frequency="Hz")
        self._convert_fields(duration="s", start="s")
        require_name(self.method, ("logarithmic", "linear"), "chirp method")
        smallest = min(self.start_frequency, self.stop_frequency, self.duration)
        self._require(smallest > 0, "its frequencies and its duration must be positive")

    @property
    def highest_frequency(self) -> float:
        return max(self.start_frequency, self.stop_frequency)

    @property
    def span(self) -> tuple[float, float]:
        return self.start, self.start + self.duration

    def sample(self, times: Array, period: float) -> Array:
        from scipy.signal import chirp

        elapsed = np.clip(times - self.start, 0, self.duration)
        # SciPy's chirp is a cosine, which the phase of −90° turns into a sine.
        sweep = chirp(
            elapsed, self.start_frequency, self.duration, self.stop_frequency, self.method, -90
        )
        return self.amplitude * sweep * _is_within(times, *self.span)


@dataclass(frozen=True)
class Impulse(Waveform):
    """A pulse of a given area. Each number may be text with a unit.

    With u = (t − time) / duration, the pulse is (2 area / duration) sin²(π u) up to u = 1. Or it
    has the shape that was fitted to LISA Pathfinder's glitches, (area / duration) u exp(−u). Each
    control step gets the pulse's mean over that step, so the area is exact however short the pulse.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        area: the pulse's time integral, in the port's unit times s, so N s for a force.
        time: at which the pulse starts, in s.
        duration: in s. With the default of zero, the whole area falls in one control step.
        shape: "sine_squared", or "pathfinder", for which `duration` is the time constant.
    """

    area: float
    time: float = 0.0
    duration: float = 0.0
    shape: str = "sine_squared"

    def __post_init__(self) -> None:
        self._convert_fields(area=f"{self.unit} s", time="s", duration="s")
        self._require(
            min(self.time, self.duration) >= 0, "its time and duration cannot be negative"
        )
        self._require(self.shape in _PULSES, f"its shape is {' or '.join(_PULSES)}")

    @property
    def span(self) -> tuple[float, float]:
        return self.time, self.time + _PULSES[self.shape][1] * self.duration

    def sample(self, times: Array, period: float) -> Array:
        # `area_fraction` is the part of the area that lies before each edge of a step.
        edges = np.append(times, times[-1] + period) - self.time
        if self.duration:
            area_fraction = _PULSES[self.shape][0](edges / self.duration)
        else:
            # A pulse up to 1 µs before an edge counts as on it, and falls in the step after it.
            area_fraction = np.where(edges > 1e-6, 1.0, 0.0)
        return self.area / period * np.diff(area_fraction)


def _smooth_rise(fraction: Array) -> Array:
    """A smooth step from 0 to 1: u − sin(2πu) / 2π, with u the fraction clipped to [0, 1].

    This is the integral of 2 sin²(πu), so its slope is zero at both ends.
    """
    clipped = np.clip(fraction, 0, 1)
    return clipped - np.sin(2 * np.pi * clipped) / (2 * np.pi)


def _pathfinder_rise(scaled_time: Array) -> Array:
    """The step 1 − (1 + u) exp(−u), which is the integral of u exp(−u) from u = 0."""
    u = np.clip(scaled_time, 0, _PATHFINDER_LENGTH)
    return -np.expm1(-u) - u * np.exp(-u)


_PATHFINDER_LENGTH = 42.0  # time constants, after which what is left is below round-off
# Each shape's integral, and its length in units of `duration`.
_PULSES = {
    "sine_squared": (_smooth_rise, 1.0),
    "pathfinder": (_pathfinder_rise, _PATHFINDER_LENGTH),
}


@dataclass(frozen=True, repr=False, eq=False)
class TimeSeries(Waveform):
    """A signal that is interpolated linearly between samples.

    The signal is zero before the first sample, and holds its last value after the last.

    Guidance and sensor noise are read at the control steps. So is a force or a torque whose samples
    all lie on those steps. Any other is fitted to the steps by least squares, which keeps its
    impulse and does not alias. That raises a slow sine at ω by (ω T)² / 12, for the period T.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        time: the sample times, (n_samples,), increasing, in s.
        values: (n_samples,), in the port's unit.
    """

    time: Array
    values: Array
    smooth = True

    def __post_init__(self) -> None:
        input_unit(self.port)  # refuses an unknown port
        try:
            time, values = np.array(self.time, float), np.array(self.values, float)
        except (TypeError, ValueError):
            raise SimulationError("A TimeSeries takes two arrays of numbers.") from None
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "values", values)
        shapes_match = time.ndim == 1 and time.shape == values.shape and len(time) >= 2
        self._require(shapes_match, "time and values must have the same length, of at least two")
        self._require(bool(np.isfinite([time, values]).all()), "it holds NaN or an infinite value")
        self._require(bool(np.all(np.diff(time) > 0)), "its times must increase")

    @classmethod
    def from_file(
        cls,
        port: str,
        path: PathLike,
        column: str | None = None,
        *,
        time_column: str | None = None,
        unit: str | None = None,
        time_unit: str | None = None,
    ) -> "TimeSeries":
        """Read a series from a text, `.mat`, `.npy`, `.npz` or HDF5 file.

        Args:
            port: the closed-loop input that the series drives.
            path: the file. If its columns or units are ambiguous, `FileError` names the argument
                below that resolves them.
            column: the values' column, by its name or by its position, such as "#2".
            time_column: the times' column, given in the same way.
            unit: of the values, such as "µm". By default the file's, or else the port's.
            time_unit: of the times, such as "ms". By default the file's, or else seconds.

        Returns:
            The series, in seconds and the port's unit.
        """
        input_unit(port)  # refuses an unknown port
        request = SeriesRequest(port, column, time_column, unit, time_unit)
        return cls(port, *read_series(as_path(path), request))

    from_csv = from_file

    @property
    def span(self) -> tuple[float, float]:
        return float(self.time[0]), float(self.time[-1])

    def sample(self, times: Array, period: float) -> Array:
        if self._is_projected(period):
            return projected(self.time, self.values, round(times[0] / period), len(times), period)
        # Pass on only the samples around these times, since the series may be long.
        first, last = np.searchsorted(self.time, (times[0], times[-1]))
        nearby = slice(max(first - 1, 0), last + 1)
        return np.interp(times, self.time[nearby], self.values[nearby], left=0.0)

    def knots(self, times: Array, period: float) -> Array:
        knots = self.sample(times, period)
        if times[0] == 0 and self._is_projected(period):
            knots[0] *= 2  # keeps the impulse, since half of its hat function lies before the run
        return knots

    def _is_projected(self, period: float) -> bool:
        """Whether the series is a force or a torque that the control steps do not resolve."""
        starts_with_jump = self.time[0] > 0 and self.values[0] != 0
        return self.unit in ("N", "N m") and (starts_with_jump or not self._lies_on_steps(period))

    @functools.cached_property
    def _lies_on_steps(self) -> Callable[[float], bool]:
        return functools.cache(functools.partial(lies_on_steps, self.time))

    def __getstate__(self) -> dict[str, object]:
        return {"port": self.port, "time": self.time, "values": self.values}

    def __repr__(self) -> str:
        return f"TimeSeries(port={self.port!r}, samples={np.size(self.time)})"
