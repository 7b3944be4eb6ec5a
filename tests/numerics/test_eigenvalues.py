import numpy as np
import pytest

from lisactl.numerics.state_space import eigenvalues


@pytest.mark.parametrize("seed", range(5))
def test_blocks_give_the_eigenvalues_of_the_whole(seed):
    """Rings of states drive each other one way only. A ring of n has the n-th roots of its gain."""
    random, sizes = np.random.default_rng(seed), (1, 2, 7, 33)
    matrix, roots, first = np.zeros((sum(sizes),) * 2), [], 0
    for size in sizes:
        own, gain = slice(first, first + size), random.uniform(0.5, 2)
        matrix[own, own] = gain * np.roll(np.eye(size), 1, axis=0)
        matrix[own, :first] = random.normal(size=(size, first))
        roots += list(gain * np.exp(2j * np.pi * np.arange(size) / size))
        first += size
    order = random.permutation(first)
    found = eigenvalues(matrix[np.ix_(order, order)])
    assert len(found) == first and np.abs(found - np.c_[roots]).min(axis=1).max() < 1e-12
