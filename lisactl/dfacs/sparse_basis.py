"""A basis of the plant's states in which Gaussian elimination of q I − a causes little fill-in.

The rigid states are only reordered, with the velocities first. The resonances are all coupled
through the spacecraft's recoil, so their block of a is dense, and eliminating n of them would cost
O(n³) at each frequency. In *real modal form* that block is block diagonal, with a 2 × 2 block
[[σ, ω], [−ω, σ]] for each pair of poles σ ± jω, and if it comes first the cost is O(n).
"""

from typing import NamedTuple

import numpy as np

from lisactl.hardware.wiring import Wiring
from lisactl.numerics.state_space import balancing_scales
from lisactl.signals import STATES
from lisactl.support.arrays import Array

_MIN_RESONANCES = 6  # with fewer, the modal form saves less time than it takes
_MAX_CONDITION = 1e3  # of the balanced eigenvectors, by which they may amplify round-off


class TransformedPlant(NamedTuple):
    """The plant in the states z, where x = T z."""

    a: Array  # T⁻¹ a T, (n_states, n_states)
    b: Array  # T⁻¹ b, (n_states, 20)
    basis: Array  # T, (n_states, n_states)


def in_sparse_basis(wiring: Wiring, sampled: bool) -> TransformedPlant:
    """The matrices of `Wiring.dynamics` in the new basis."""
    a, b = wiring.dynamics(sampled)
    basis, flexible = np.eye(len(a)), slice(len(STATES), None)
    ranks = np.array([state.unit in ("m", "rad") for state in wiring.signals.states.signals], int)
    has_many_resonances = len(a) >= len(STATES) + 2 * _MIN_RESONANCES
    if has_many_resonances and (modal_form := _real_modal_form(a[flexible, flexible])):
        blocks, basis[flexible, flexible] = modal_form
        a, b = np.linalg.solve(basis, a @ basis), np.linalg.solve(basis, b)
        a[flexible, flexible] = blocks  # the product has round-off in place of their zeros
        ranks[flexible] = -1
    order = np.argsort(ranks, kind="stable")
    return TransformedPlant(a[np.ix_(order, order)], b[order], basis[:, order])


def _real_modal_form(matrix: Array) -> tuple[Array, Array] | None:
    """The block diagonal Λ and the real V for which `matrix` V = V Λ, each (n, n).

    It is None if V is ill conditioned, as it is where a mode is critically damped.
    """
    from scipy.linalg import cdf2rdf

    scales = balancing_scales(matrix)
    blocks, vectors = cdf2rdf(*np.linalg.eig(matrix * scales / scales[:, None]))
    if np.linalg.cond(vectors) > _MAX_CONDITION:
        return None
    return blocks, scales[:, None] * vectors
