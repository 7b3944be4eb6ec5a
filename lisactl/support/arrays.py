"""Array types, and checks of numbers that users pass."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lisactl.errors import DesignError, LisactlError

Array = NDArray[Any]


def finite(value: Any, name: str, error: type[LisactlError] = DesignError) -> float:
    """`value` as a float, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise error(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, name: str, error: type[LisactlError] = DesignError) -> float:
    if finite(value, name, error) <= 0:
        raise error(f"{name} must be positive, not {value!r}.")
    return float(value)


def whole(value: Any, name: str, least: int = 0, error: type[LisactlError] = DesignError) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise error(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_array(values: Any, name: str) -> Array:
    """A number or a list of positive numbers, such as frequencies, as a 1-D array."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise DesignError(f"{name} must be numbers, not {values!r}.") from None
    if array.ndim != 1 or not array.size or not np.all(np.isfinite(array) & (array > 0)):
        raise DesignError(f"{name} must be a list of one or more finite, positive numbers.")
    return array


def log_grid(low: float, high: float, per_decade: float) -> Array:
    """Logarithmically spaced points that include both ends."""
    return np.geomspace(low, high, max(2, math.ceil(per_decade * math.log10(high / low)) + 1))


def decibels(ratio: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.abs(ratio))
