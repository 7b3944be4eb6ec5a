"""The base classes of everything that a simulation can inject.

A *port* is a named input of the closed loop, such as "guidance_x1". A `Waveform` is a signal on one
port, and an `Injection` is any number of waveforms: an impact has six. Injections are frozen
dataclasses. Their numbers may be text with a unit, such as "10 µm", and are converted on creation.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lisactl.errors import SimulationError
from lisactl.signals import input_unit
from lisactl.support.arrays import Array
from lisactl.support.units import to_unit


class Injection(abc.ABC):
    """Anything that `simulate` can inject."""

    @abc.abstractmethod
    def waveforms(self) -> Sequence["Waveform"]:
        """The signals that make up the injection, each on one port."""

    @property
    def span(self) -> tuple[float, float]:
        """The times at which the injection starts and ends, in s. The end may be inf."""
        return self.waveforms()[0].span

    def _convert_fields(self, **units: str) -> None:
        """Replace each named field by its value as a float in the given unit.

        The fields `momentum` and `point` are vectors, and become tuples. Only `stop` may be None.
        """
        for field, unit in units.items():
            value = getattr(self, field)
            try:
                if isinstance(value, list | tuple | np.ndarray) and field in ("momentum", "point"):
                    value = tuple(to_unit(item, unit) for item in value)
                elif value is not None or field != "stop":
                    value = to_unit(value, unit)
            except ValueError as problem:
                raise SimulationError(f"{type(self).__name__} {field}: {problem}.") from None
            object.__setattr__(self, field, value)

    def _require(self, condition: bool, rule: str) -> None:
        """Raise `SimulationError`, with the injection and the broken rule, unless `condition`."""
        if not condition:
            raise SimulationError(f"{self!r}: {rule}.")


@dataclass(frozen=True)
class Waveform(Injection):
    """A signal on one closed-loop input. It is sampled at each control step, and held."""

    port: str
    # Whether the first-order hold (FOH) solver may interpolate linearly between the samples.
    smooth: ClassVar[bool] = False

    @abc.abstractmethod
    def sample(self, times: Array, period: float) -> Array:
        """The waveform's value in each control step.

        Args:
            times: the starts of consecutive control steps, (n_steps,), in s.
            period: the length of a control step, in s.

        Returns:
            The values, (n_steps,), in `unit`.
        """

    def knots(self, times: Array, period: float) -> Array:
        """The values between which a first-order hold interpolates.

        Args:
            times: the starts of successive control steps, (n_steps,), in s.
            period: the length of a step, in s.

        Returns:
            The values, (n_steps,), in `unit`.
        """
        return self.sample(times, period)

    def waveforms(self) -> Sequence["Waveform"]:
        return (self,)

    @property
    def unit(self) -> str:
        """The port's unit."""
        return input_unit(self.port)

    @property
    def highest_frequency(self) -> float:
        """The highest frequency of a sine or chirp, in Hz; zero for other waveforms.

        A simulation requires it to be below the Nyquist frequency, half of `dfacs.rate`.
        """
        return 0.0

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, math.inf
