"""Signals to inject at one input of the closed loop."""

import math
from dataclasses import dataclass

import numpy as np

from lisactl.errors import SimulationError, require_name
from lisactl.injections.base import Waveform
from lisactl.injections.series_columns import Wanted
from lisactl.injections.series_file import read_series
from lisactl.signals import CLOSED_LOOP_INPUTS
from lisactl.support.arrays import Array
from lisactl.support.files import PathLike, as_path


def _during(times: Array, start: float, stop: float) -> Array:
    return (times >= start - 1e-9) & (times < stop - 1e-9)


@dataclass(frozen=True)
class Step(Waveform):
    """A constant on one input. Each number may be text with a unit, as "10 µm" is.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        amplitude: in the port's unit.
        start: in s.
        stop: in s; by default it lasts.
    """

    amplitude: float
    start: float = 0.0
    stop: float | None = None

    def __post_init__(self) -> None:
        self._convert(amplitude=self.unit, start="s", stop="s")
        self._require(self.stop is None or self.stop > self.start, "it must stop after it starts")

    @property
    def span(self) -> tuple[float, float]:
        return self.start, math.inf if self.stop is None else self.stop

    def sample(self, times: Array, period: float) -> Array:
        return self.amplitude * _during(times, *self.span)


@dataclass(frozen=True)
class Sine(Waveform):
    """amplitude × sin(2π frequency (t − start) + phase). Each number may be text with a unit.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        amplitude: in the port's unit.
        frequency: in Hz.
        phase: in rad.
        start: in s.
        stop: in s; by default it lasts.
        fade: the time over which it rises smoothly, in s.

    Example:
        >>> lisactl.Sine("guidance_x1", "2 mm", "5 mHz").amplitude
        0.002
    """

    amplitude: float
    frequency: float
    phase: float = 0.0  # rad
    start: float = 0.0
    stop: float | None = None
    fade: float = 0.0
    smooth = True

    def __post_init__(self) -> None:
        self._convert(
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
        return values * _during(times, *self.span)


@dataclass(frozen=True)
class Chirp(Waveform):
    """A sine that sweeps between two frequencies. Each number may be text with a unit.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        amplitude: in the port's unit.
        start_frequency: in Hz.
        stop_frequency: in Hz.
        duration: of the sweep, in s.
        start: in s.
        method: "logarithmic" or "linear", for how the frequency moves in time.
    """

    amplitude: float
    start_frequency: float
    stop_frequency: float
    duration: float
    start: float = 0.0
    method: str = "logarithmic"
    smooth = True

    def __post_init__(self) -> None:
        self._convert(amplitude=self.unit, start_frequency="Hz", stop_frequency="Hz")
        self._convert(duration="s", start="s")
        require_name(self.method, ("logarithmic", "linear"), "chirp method")
        least = min(self.start_frequency, self.stop_frequency, self.duration)
        self._require(least > 0, "its frequencies and its duration must be positive")

    @property
    def highest_frequency(self) -> float:
        return max(self.start_frequency, self.stop_frequency)

    @property
    def span(self) -> tuple[float, float]:
        return self.start, self.start + self.duration

    def sample(self, times: Array, period: float) -> Array:
        from scipy.signal import chirp

        elapsed = np.clip(times - self.start, 0, self.duration)
        sweep = chirp(
            elapsed, self.start_frequency, self.duration, self.stop_frequency, self.method, -90
        )
        return self.amplitude * sweep * _during(times, *self.span)


@dataclass(frozen=True)
class Impulse(Waveform):
    """A pulse of a given area. Each number may be text with a unit.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        area: in the port's unit times s, so N s for a force.
        time: at which it starts, in s.
        duration: of its sin² shape, in s; by default it falls within one step.
    """

    area: float
    time: float = 0.0
    duration: float = 0.0

    def __post_init__(self) -> None:
        self._convert(area=f"{self.unit} s", time="s", duration="s")
        self._require(
            min(self.time, self.duration) >= 0, "its time and duration cannot be negative"
        )

    @property
    def span(self) -> tuple[float, float]:
        return self.time, self.time + self.duration

    def sample(self, times: Array, period: float) -> Array:
        edges = np.append(times, times[-1] + period) - self.time
        if self.duration:
            delivered = _smooth_rise(edges / self.duration)
        else:
            delivered = np.where(edges > 1e-6, 1.0, 0.0)
        return self.area / period * np.diff(delivered)  # each step's mean, so the area is exact


def _smooth_rise(fraction: Array) -> Array:
    """From 0 to 1 as the integral of sin²."""
    within = np.clip(fraction, 0, 1)
    return within - np.sin(2 * np.pi * within) / (2 * np.pi)


@dataclass(frozen=True, repr=False, eq=False)
class TimeSeries(Waveform):
    """Samples joined by lines. It is zero before the first, and holds the last.

    Args:
        port: a closed-loop input, such as "guidance_x1" or "disturbance_sc_fx".
        time: increasing, in s.
        values: one for each time, in the port's unit.
    """

    time: Array
    values: Array
    smooth = True

    def __post_init__(self) -> None:
        require_name(self.port, CLOSED_LOOP_INPUTS, "closed-loop input")
        try:
            time, values = np.array(self.time, float), np.array(self.values, float)
        except (TypeError, ValueError):
            raise SimulationError("A TimeSeries takes two arrays of numbers.") from None
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "values", values)
        matched = time.ndim == 1 and time.shape == values.shape and len(time) >= 2
        self._require(matched, "time and values must be two or more numbers each, and as many")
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
            port: the closed-loop input that it drives.
            path: the file. What it leaves in doubt is refused, and the other arguments settle it.
            column: the values' column, by its name or by its place, as "#2".
            time_column: the same for the times.
            unit: of the values, such as "µm". By default the file's, or else the port's.
            time_unit: of the times, such as "ms". By default the file's, or else seconds.

        Returns:
            The series, in seconds and the port's unit.
        """
        require_name(port, CLOSED_LOOP_INPUTS, "closed-loop input")
        wanted = Wanted(port, column, time_column, unit, time_unit)
        return cls(port, *read_series(as_path(path), wanted))

    from_csv = from_file

    @property
    def span(self) -> tuple[float, float]:
        return float(self.time[0]), float(self.time[-1])

    def sample(self, times: Array, period: float) -> Array:
        first, last = np.searchsorted(self.time, (times[0], times[-1]))
        near = slice(max(first - 1, 0), last + 1)
        return np.interp(times, self.time[near], self.values[near], left=0.0)

    def __repr__(self) -> str:
        return f"TimeSeries(port={self.port!r}, samples={np.size(self.time)})"
