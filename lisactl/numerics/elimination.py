"""The compiled solver behind every frequency response."""

from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled, inlined


class Terms(NamedTuple):
    """What a matrix has beside its fixed part: at each place, a weight times one of the factors."""

    rows: Array
    columns: Array
    factors: Array  # which of them
    weights: Array


def solve_at_each(fixed: Array, terms: Terms, factors: Array, sides: Array) -> Array:
    """Solve (fixed + terms) x = sides, for each row of `factors`.

    This is Gaussian elimination with row pivoting, like LAPACK's, but it skips zeros, and the
    loop's matrix is mostly zeros.
    """
    size = len(fixed)
    solutions = np.empty((len(factors), *sides.shape), complex)
    _solve_all(
        np.ascontiguousarray(np.hstack([fixed, sides])),
        *terms,
        np.ascontiguousarray(factors, complex),
        np.empty((size, size + sides.shape[1]), complex),
        np.empty(size + sides.shape[1], np.uint64),
        solutions,
    )
    return solutions


@compiled
def _solve_all(
    augmented: Array,
    rows: Array,
    columns: Array,
    chosen: Array,
    weights: Array,
    factors: Array,
    matrix: Array,
    filled: Array,
    solutions: Array,
) -> None:
    for point in range(len(factors)):
        for row in range(len(matrix)):
            for column in range(matrix.shape[1]):
                matrix[row, column] = augmented[row, column]
        for term in range(len(weights)):
            matrix[rows[term], columns[term]] += weights[term] * factors[point, chosen[term]]
        _eliminate(matrix, filled)
        _substitute(matrix, solutions[point])


@inlined
def _eliminate(matrix: Array, filled: Array) -> None:
    """Leave an upper triangle, with the reciprocals of the pivots on its diagonal."""
    size, width = matrix.shape
    for step in range(size):
        best, largest = step, 0.0
        for row in range(step, size):
            magnitude = abs(matrix[row, step].real) + abs(matrix[row, step].imag)
            if magnitude > largest:
                best, largest = row, magnitude
        pivot_row, other = matrix[step], matrix[best]
        count = 0
        for column in range(np.uint64(step), np.uint64(width)):
            value = other[column]
            other[column] = pivot_row[column]
            pivot_row[column] = value
            filled[count] = column
            count += value != 0
        scaled = pivot_row[step].conjugate() * (1 / largest)
        pivot_row[step] = scaled * (1 / (largest * (scaled.real**2 + scaled.imag**2)))
        for row in range(step + 1, size):
            target = matrix[row]
            if target[step] != 0:
                factor = target[step] * pivot_row[step]
                for entry in range(1, count):
                    target[filled[entry]] -= factor * pivot_row[filled[entry]]


@inlined
def _substitute(matrix: Array, solution: Array) -> None:
    size, sides = solution.shape
    for row in range(size - 1, -1, -1):
        unknown, given = solution[row], matrix[row, size:]
        for side in range(sides):
            unknown[side] = given[side]
        for column in range(row + 1, size):
            factor, known = matrix[row, column], solution[column]
            if factor != 0:
                for side in range(sides):
                    unknown[side] -= factor * known[side]
        for side in range(sides):
            unknown[side] *= matrix[row, row]
