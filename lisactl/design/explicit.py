"""A user's python-control system as the zeros and poles that a design stores."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lisactl import limits
from lisactl.errors import DesignError


def zeros_and_poles(system: Any, loop: str) -> dict[str, Any]:
    import control

    key = f"loops.{loop}.controller"
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise DesignError(f"{key}: expected a TransferFunction or a StateSpace, got {system!r}.")
    if not system.issiso():
        raise DesignError(f"{key}: a loop's controller has one input and one output.")
    if system.isdtime(strict=True):
        raise DesignError(f"{key}: give it in continuous time; it is sampled by Tustin's rule.")
    is_ratio = isinstance(system, control.TransferFunction)
    numbers = (system.num[0][0], system.den[0][0]) if is_ratio else control.ssdata(system)
    if not all(np.isfinite(array).all() for array in numbers):
        raise DesignError(f"{key}: a coefficient is NaN or infinite.")
    if (order := max(map(len, numbers)) - is_ratio) > limits.CONTROLLER_ORDER:
        raise DesignError(f"{key}: order {order} is past the limit of {limits.CONTROLLER_ORDER}.")
    zeros, poles = system.zeros(), system.poles()
    if is_ratio:
        zeros, poles = map(np.roots, numbers)  # python-control's own route merges close roots
        gain = numbers[0][0] / numbers[1][0]
    else:
        s = (1 + 1j) * max(np.abs([*zeros, *poles, 1e-3]))  # clear of every root
        gain = (system(s) * np.prod(s - poles) / np.prod(s - zeros)).real
    return {"zeros": in_hertz(zeros), "poles": in_hertz(poles), "gain": float(gain)}


def in_hertz(roots: Iterable[complex]) -> list[Any]:
    """Roots in rad/s as a design writes them, with one entry for a conjugate pair."""
    upper = (complex(root) / (2 * np.pi) for root in roots if root.imag >= 0)
    return [[root.real, root.imag] if root.imag else root.real for root in upper]
