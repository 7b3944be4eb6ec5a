"""Fewer states for the same response: splitting a system by its poles, and balanced truncation."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lisactl.numerics.state_space import System, balancing_scales, side_by_side
from lisactl.support.arrays import Array

_GAP = 1.2  # poles nearer than this ratio in size are never parted


class Subspace(NamedTuple):
    """Some of a system's modes: the states are `spread` times their coordinates."""

    spread: Array
    gather: Array  # from the states to those coordinates

    def of(self, system: System) -> System:
        a, b, c, d = system
        return System(self.gather @ a @ self.spread, self.gather @ b, c @ self.spread, d)


def split(a: Array, is_first: Callable[[complex], bool]) -> tuple[Subspace, Subspace]:
    """The modes whose poles `is_first` picks, and the others. Neither drives the other."""
    from scipy.linalg import schur, solve_sylvester

    if not len(a):
        return Subspace(a, a), Subspace(a, a)
    scales = balancing_scales(a)
    triangle, turn, count = schur(
        a * scales / scales[:, None], sort=lambda x, y: is_first(complex(x, y))
    )
    first, rest = slice(count), slice(count, None)
    shear = np.zeros((count, len(a) - count))
    if shear.size:
        shear = solve_sylvester(
            triangle[first, first], -triangle[rest, rest], -triangle[first, rest]
        )
    spread, gather = scales[:, None] * turn, turn.T / scales
    return (
        Subspace(spread[:, first], gather[first] - shear @ gather[rest]),
        Subspace(spread[:, rest] + spread[:, first] @ shear, gather[rest]),
    )


def summed(first: System, second: System) -> System:
    """The two parts of a system that was split, with the second's direct term for both."""
    a = side_by_side([first, second]).a
    return System(a, np.vstack([first.b, second.b]), np.hstack([first.c, second.c]), second.d)


def clear_of(poles: Array, size: float) -> float:
    """`size`, or the next one above it that parts no cluster of poles."""
    for pole in np.sort(np.abs(poles)).tolist():
        if size / _GAP < pole < size * _GAP:
            size = pole * _GAP
    return size


def truncations(
    system: System, rates: Array, of_outputs: Array, of_inputs: Array
) -> Iterator[tuple[System, float]]:
    """Balanced truncations of rising order, each with the share of the first state that it omits.

    The Gramians are sums over `rates`, which are evenly spaced in their logarithm, with a weight on
    each output and input at each. So the system need not be stable, and the error is small where
    the weights are large. No bound is known for it: the caller must measure it.
    """
    a, b, c, d = system
    reached = _root_of_gramian(system, rates, of_inputs)
    seen = _root_of_gramian(System(a.T, c.T, b.T, d.T), rates, of_outputs)
    left, sizes, right = np.linalg.svd(seen.T @ reached, full_matrices=False)
    rank = int(np.count_nonzero(sizes > 1e-15 * sizes.max(initial=0.0)))
    scales = sizes[:rank] ** -0.5
    spread, gather = reached @ right[:rank].T * scales, (seen @ left[:, :rank] * scales).T
    for order in range(rank + 1):
        omitted = float(sizes[order] / sizes[0]) if order < rank else 0.0
        own_spread, own_gather = spread[:, :order], gather[:order]
        # Round-off leaves their product a little off the identity.
        own_gather = np.linalg.solve(own_gather @ own_spread, own_gather)
        yield Subspace(own_spread, own_gather).of(system), omitted


def _root_of_gramian(system: System, rates: Array, weights: Array) -> Array:
    states = system.states_at(1j * rates) * (weights * np.sqrt(rates)[:, None])[:, None]
    columns = np.concatenate([*states.real, *states.imag], axis=1)
    return np.transpose(np.linalg.qr(columns.T, mode="r"))


def channel_sizes(response: Array) -> tuple[Array, Array]:
    """For each output and each input, a size whose product is fair to compare an entry with.

    An entry that is zero is then held to the size of its neighbours.
    """
    sizes = np.abs(response) + 1e-150
    return np.sqrt(sizes.max(axis=2)), np.sqrt(sizes.max(axis=1))


def entry_sizes(response: Array) -> Array:
    outputs, inputs = channel_sizes(response)
    return outputs[:, :, None] * inputs[:, None, :]
