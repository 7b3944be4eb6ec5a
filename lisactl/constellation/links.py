"""The six links, and delaying a signal along one."""

import functools
import math
from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled

ORDER = 45  # of the Lagrange interpolation, here and in PyTDI
REACH = (ORDER + 1) // 2  # samples on each side


class Link(NamedTuple):
    """The MOSA on spacecraft `here` that faces `there`, and the light that it receives."""

    here: int
    there: int

    @property
    def name(self) -> str:
        return f"{self.here}{self.there}"

    @property
    def side(self) -> int:
        """MOSA 1 faces the next spacecraft, and MOSA 2 the one before."""
        return (self.there - self.here) % 3

    @property
    def distant(self) -> "Link":
        return Link(self.there, self.here)

    @property
    def adjacent(self) -> "Link":
        return Link(self.here, 6 - self.here - self.there)


SPACECRAFT = (1, 2, 3)
LINKS = tuple(Link(here, (here + side - 1) % 3 + 1) for side in (1, 2) for here in SPACECRAFT)


def delayed(signal: Array, first: int, shifts: Array) -> Array:
    """The signal at samples first + k − shifts[k], taken as zero beyond its ends."""
    before = max(0, math.ceil(shifts.max()) + REACH - first)
    after = max(0, first + len(shifts) - math.floor(shifts.min()) + REACH - len(signal))
    result = np.empty(len(shifts))
    _interpolate(
        np.pad(signal, (before, after)),
        first + before,
        np.ascontiguousarray(shifts),
        _weights(),
        result,
    )
    return result


@functools.cache
def _weights() -> Array:
    return np.array([(-1.0) ** k * math.comb(ORDER, k) for k in range(ORDER + 1)])


@compiled("the light delays")
def _interpolate(signal: Array, first: int, shifts: Array, weights: Array, result: Array) -> None:
    """Lagrange's polynomial in its barycentric form."""
    for index in range(len(shifts)):
        whole = math.ceil(shifts[index])
        fraction = max(whole - shifts[index], 1e-30)
        nodes = signal[first + index - whole - (REACH - 1) :]
        total, norm = 0.0, 0.0
        for node in range(ORDER + 1):
            weight = weights[node] / (fraction - (node - (REACH - 1)))
            total += weight * nodes[node]
            norm += weight
        result[index] = total / norm
