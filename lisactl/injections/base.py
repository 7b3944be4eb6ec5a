"""What all injections have in common. A number may carry a unit, as "10 µm" does."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lisactl.errors import SimulationError, require_name
from lisactl.signals import CLOSED_LOOP_INPUTS, UNITS
from lisactl.support.arrays import Array
from lisactl.support.units import to_unit


class Injection(abc.ABC):
    """Anything that `simulate` can inject."""

    @abc.abstractmethod
    def waveforms(self) -> Sequence["Waveform"]:
        """The signals that it puts on each port."""

    @property
    def span(self) -> tuple[float, float]:
        """When it starts and when it ends, in s."""
        return self.waveforms()[0].span

    def _convert(self, **units: str) -> None:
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

    def _require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise SimulationError(f"{self!r}: {rule}.")


@dataclass(frozen=True)
class Waveform(Injection):
    """A signal on one closed-loop input. It is sampled at each control step, and held."""

    port: str
    smooth: ClassVar[bool] = False  # whether the FOH solver may join its samples by lines

    @abc.abstractmethod
    def sample(self, times: Array, period: float) -> Array:
        """Its values, as a run takes them.

        Args:
            times: at which the control steps start, in s.
            period: of a step, in s.

        Returns:
            A value for each step, in `unit`.
        """

    def waveforms(self) -> Sequence["Waveform"]:
        return (self,)

    @property
    def unit(self) -> str:
        """The port's unit."""
        return UNITS[require_name(self.port, CLOSED_LOOP_INPUTS, "closed-loop input")]

    @property
    def highest_frequency(self) -> float:
        """In Hz, which a run requires to lie below half of its rate; zero if it has none."""
        return 0.0

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, math.inf
