"""State-space systems, continuous or sampled, and their basic operations.

A continuous system is dx/dt = a x + b u, y = c x + d u. A system that is sampled with the period T
is held in delta form:

    (x[k+1] − x[k]) / T = a x[k] + b u[k],   y[k] = c x[k] + d u[k].

Its transfer function is in the delta operator δ = (z − 1) / T, which tends to s as T tends to zero.
The usual shift form has the state matrix I + T a, in which the identity swamps the digits of a
1 mHz loop at 16 Hz. The delta form keeps them, and it has the same algebra as continuous time.
So one class serves both, and the caller must know which kind of system it holds.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lisactl.support.arrays import Array

_MAX_BATCH_ENTRIES = 2**20  # in all the matrices that are solved together, to bound the memory


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A linear system, continuous or in delta form. It unpacks as `a, b, c, d = system`."""

    a: Array  # (n_states, n_states), in 1/s
    b: Array  # (n_states, n_inputs)
    c: Array  # (n_outputs, n_states)
    d: Array  # the feedthrough, (n_outputs, n_inputs)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.a, self.b, self.c, self.d))

    @property
    def order(self) -> int:
        return len(self.a)

    @property
    def poles(self) -> Array:
        """The eigenvalues of a, (n_states,): values of s or δ, in rad/s."""
        return np.linalg.eigvals(self.a).astype(complex)

    def states_at(self, s: Array) -> Array:
        """The response of the states, (sI − a)⁻¹ b, (n_points, n_states, n_inputs).

        `s`, (n_points,), is in rad/s. For a system in delta form it holds values of δ.
        """
        if self.order == 1:  # such as a lag, for which LAPACK's overhead would dominate
            return self.b / (s[:, None, None] - self.a).astype(complex)
        states, identity = np.empty((len(s), *self.b.shape), complex), np.eye(self.order)
        batch_size = max(1, _MAX_BATCH_ENTRIES // max(1, self.a.size))
        for start in range(0, len(s), batch_size):
            batch = slice(start, start + batch_size)
            states[batch] = np.linalg.solve(s[batch, None, None] * identity - self.a, self.b[None])
        return states

    def at(self, s: Array) -> Array:
        """The transfer matrix c (sI − a)⁻¹ b + d at s or δ, (n_points, n_outputs, n_inputs)."""
        return self.c @ self.states_at(s) + self.d

    def from_inputs(self, columns: Sequence[int]) -> "StateSpace":
        """The system with only some of its inputs."""
        return StateSpace(self.a, self.b[:, list(columns)], self.c, self.d[:, list(columns)])

    def to_outputs(self, rows: Sequence[int]) -> "StateSpace":
        """The system with only some of its outputs."""
        return StateSpace(self.a, self.b, self.c[list(rows)], self.d[list(rows)])

    def series(self, other: "StateSpace") -> "StateSpace":
        """The series connection in which this system drives `other`. Its states come first."""
        order = self.order
        if not other.order:
            return StateSpace(self.a, self.b, other.d @ self.c, other.d @ self.d)
        a = np.zeros((order + other.order,) * 2)
        a[:order, :order] = self.a
        a[order:, order:] = other.a
        a[order:, :order] = other.b @ self.c
        b = np.concatenate([self.b, other.b @ self.d])
        return StateSpace(
            a, b, np.concatenate([other.d @ self.c, other.c], axis=1), other.d @ self.d
        )

    def lower_lft(self, controller: "StateSpace") -> "StateSpace":
        """Close the last outputs y onto the last inputs u by u = K y, as `control.StateSpace.lft`.

        The result has the other inputs and outputs, and this system's states before those of K.
        """
        n_u, n_y = controller.d.shape
        a, b, c, d = append([self, controller])
        n_outputs, n_inputs = self.d.shape
        # The interconnection, from the stacked outputs (z, y, K y) to the inputs (w, u, y).
        wiring = np.zeros(d.T.shape)
        wiring[n_inputs - n_u : n_inputs, n_outputs:] = np.eye(n_u)
        wiring[n_inputs:, n_outputs - n_y : n_outputs] = np.eye(n_y)
        gain = np.linalg.solve(np.eye(len(wiring)) - wiring @ d, wiring)
        closed = StateSpace(a + b @ gain @ c, b + b @ gain @ d, c + d @ gain @ c, d + d @ gain @ d)
        return closed.from_inputs(range(n_inputs - n_u)).to_outputs(range(n_outputs - n_y))

    def tustin(self, period: float) -> "StateSpace":
        """Discretise to delta form by Tustin's rule, with the period T in s and no prewarping.

        The rule s = (2 / T) (z − 1) / (z + 1), as in `scipy.signal.bilinear_zpk`, is
        s = δ / (1 + δ T / 2). With M = (I − a T / 2)⁻¹, it gives (M a, M b, c M, d + c M b T / 2).
        Applied to polynomials instead, the rule would lose every digit at 0.1 mHz.

        Since δ = s / (1 − s T / 2), `tustin(-period)` converts a delta form to continuous time.
        """
        inverse = np.linalg.inv(np.eye(self.order) - self.a * (period / 2))
        b = inverse @ self.b
        return StateSpace(inverse @ self.a, b, self.c @ inverse, self.d + self.c @ b * (period / 2))


def siso(a: ArrayLike, b: ArrayLike, c: ArrayLike, d: float) -> StateSpace:
    """A single-input, single-output system, from a matrix a, (n, n), and vectors b and c, (n,)."""
    column, row = np.array(b, float)[:, None], np.array(c, float)[None]
    return StateSpace(np.array(a, float), column, row, np.full((1, 1), d, float))


def static_gain(gain: float | Array) -> StateSpace:
    """A system with no states, from a number or a matrix, (n_outputs, n_inputs)."""
    d = np.atleast_2d(gain)
    return StateSpace(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)


def append(systems: Sequence[StateSpace]) -> StateSpace:
    """Stack the states, inputs and outputs of unconnected systems, as `control.append` does."""
    return StateSpace(*(_block_diag(matrices) for matrices in zip(*systems, strict=True)))


def _block_diag(matrices: Sequence[Array]) -> Array:
    """The block-diagonal matrix of some matrices.

    `scipy.linalg.block_diag` gives the same, but its checks add over 5% to the time of
    `lisactl tune` (analysis/benchmark_own_numerics.py).
    """
    result = np.zeros((sum(m.shape[0] for m in matrices), sum(m.shape[1] for m in matrices)))
    top = left = 0
    for matrix in matrices:
        height, width = matrix.shape
        result[top : top + height, left : left + width] = matrix
        top, left = top + height, left + width
    return result


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues, (n,), of a matrix, (n, n), computed block by block.

    Take the non-zero entries as the edges of a directed graph on the states. Sorting the states by
    the graph's strongly connected components makes the matrix block triangular, so its eigenvalues
    are those of the diagonal blocks.
    """
    blocks = _coupled_blocks(np.packbits(matrix != 0).tobytes(), len(matrix))
    return np.concatenate([np.linalg.eigvals(matrix[block]) for block in blocks], dtype=complex)


@functools.lru_cache(maxsize=32)
def _coupled_blocks(pattern: bytes, size: int) -> list[tuple[Array, ...]]:
    """Index grids of the strongly connected components of a bit-packed sparsity pattern."""
    from scipy.sparse.csgraph import connected_components

    adjacency = np.unpackbits(np.frombuffer(pattern, np.uint8), count=size**2).reshape(size, size)
    count, labels = connected_components(adjacency, connection="strong")
    return [np.ix_(labels == label, labels == label) for label in range(count)]


def prescale(system: StateSpace) -> StateSpace:
    """Scale the states so that the rows and columns of a system's matrices have similar norms.

    The transfer function stays the same, and the scales are powers of two, so they add no
    round-off. They balance the off-diagonal part of a, bordered by one column for all the inputs
    and one row for all the outputs.
    """
    a, b, c, d = system
    bordered = np.zeros((len(a) + 1,) * 2)
    bordered[:-1, :-1] = a - np.diag(np.diag(a))
    bordered[:-1, -1], bordered[-1, :-1] = np.linalg.norm(b, axis=1), np.linalg.norm(c, axis=0)
    bordered_scales = balancing_scales(bordered)
    scales = bordered_scales[:-1] / bordered_scales[-1]  # the inputs and outputs stay unscaled
    return StateSpace(a * scales / scales[:, None], b / scales[:, None], c * scales, d)


def balancing_scales(matrix: Array) -> Array:
    """The diagonal of S, (n,), for which S⁻¹ `matrix` S has rows and columns of similar norms.

    The scales are powers of two. This is the balancing of `scipy.linalg.matrix_balance`, which has
    nothing to do with balanced truncation.
    """
    from scipy.linalg import matrix_balance

    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, and drops the result
        return matrix_balance(matrix, permute=False, separate=True)[1][0]
