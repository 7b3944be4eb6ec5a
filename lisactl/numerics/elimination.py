"""The compiled linear solver behind every frequency response of the closed loop.

At each frequency it assembles a complex matrix [[A, B], [C, D]], solves A X = B, and returns
C X + D. These letters name the blocks of that matrix, and are not a state space: A holds the loop's
equations, each column of B is one right-hand side, and each row of C is one output.

The method is Gaussian elimination with partial (row) pivoting, and back substitution. It is faster
than LAPACK's for two reasons:

- It skips the entries that are zero, and most entries of the loop's matrix are.
- It solves a batch of `LANES` (eight) frequencies at once. A `Lanes` value is a SIMD vector (see
  `support/lanes.py`), and each of its elements, or lanes, belongs to one frequency.

All lanes must take the same pivot rows, and those that suit one frequency usually suit its
neighbours. Lane 0 chooses them. Every other lane applies the test of threshold pivoting (compare
`diag_pivot_thresh` of `scipy.sparse.linalg.splu`):

    |pivot| ≥ _PIVOT_THRESHOLD × the lane's largest candidate in that column,

where |x| stands for |Re x| + |Im x|. The first lane that fails and all lanes after it are
discarded, and the next batch starts at that frequency. So frequencies in any order give the right
result, and sorted frequencies give it soonest.
"""

from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled, inlined
from lisactl.support.lanes import LANES, Lanes, aligned, load, store, zero_lanes

# The smallest pivot that a lane accepts, as a fraction of the pivot that it would have chosen.
# A higher threshold limits the growth of round-off more tightly, and discards more lanes.
_PIVOT_THRESHOLD = 0.02

_ComplexLanes = tuple[Lanes, Lanes]  # a complex number in each lane: real parts, imaginary parts


class Terms(NamedTuple):
    """The frequency-dependent part of a matrix, as a sparse list. Each field is (n_terms,).

    A factor is a complex function of frequency, such as s or a controller's response. Term k adds
    weights[k] × factor number factor_indices[k] to the entry (rows[k], columns[k]). Several terms
    may add to one entry.
    """

    rows: Array
    columns: Array
    factor_indices: Array
    weights: Array  # real


class _Workspace(NamedTuple):
    """The arrays for one batch. They are passed in, because compiled code allocates nothing."""

    # [[A, B], [C, D]], (n_rows, n_columns, 2, LANES). The third axis is real part, imaginary part.
    matrix: Array
    # The sparsity pattern, (n_rows, n_columns). Where it is false the entry counts as zero, but
    # `matrix` holds stale data, so read such an entry with `_get_or_zero`.
    filled: Array
    # The pivot row of each column of A, (n_unknowns,). Rows are swapped here, and not in `matrix`.
    pivot_rows: Array
    columns: Array  # (n_columns,): the result of the last call of `_list_filled_columns`
    factors: Array  # (1, n_factors, 2, LANES): laid out as one row of `matrix`, for `_get`
    column_max: Array  # (LANES,): the magnitude of the largest candidate for the current pivot
    accepted: Array  # (LANES,): whether every pivot so far has passed the lane's threshold test


def solve_frequency_response(fixed: Array, terms: Terms, factors: Array, n_unknowns: int) -> Array:
    """Compute C A⁻¹ B + D at each frequency, where [[A, B], [C, D]] is `fixed` plus the `terms`.

    Args:
        fixed: the real, constant part, (n_unknowns + n_outputs, n_unknowns + n_right_sides).
        terms: the frequency-dependent part. Its indices are not checked against the bounds.
        factors: the values of the factors that `terms` refers to, (n_frequencies, n_factors).
        n_unknowns: the size of the square block A.

    Returns:
        A complex array, (n_frequencies, n_outputs, n_right_sides). A singular A raises no error:
        it gives values that are not finite, at that frequency only.
    """
    n_rows, n_columns = fixed.shape
    work = _Workspace(
        matrix=aligned(n_rows, n_columns, 2, LANES, zeroed=False),
        filled=np.empty((n_rows, n_columns), bool),
        pivot_rows=np.empty(n_unknowns, np.int64),
        columns=np.empty(n_columns, np.int64),
        factors=aligned(1, factors.shape[1], 2, LANES),
        column_max=np.empty(LANES),
        accepted=np.empty(LANES, bool),
    )
    outputs = np.empty((len(factors), n_rows - n_unknowns, n_columns - n_unknowns), complex)
    fixed, factors = np.ascontiguousarray(fixed), np.ascontiguousarray(factors, complex)
    _solve_batches(fixed, terms, factors, work, outputs)
    return outputs


@compiled("the frequency response")
def _solve_batches(
    fixed: Array, terms: Terms, factors: Array, work: _Workspace, outputs: Array
) -> None:
    """Fill `outputs` batch by batch. Lane 0 is never discarded, so every batch makes progress."""
    start = 0
    while start < len(factors):
        batch_size = min(LANES, len(factors) - start)
        _assemble(fixed, terms, factors[start : start + batch_size], work)
        _eliminate(work)
        _back_substitute(work)
        n_solved = 1
        while n_solved < batch_size and work.accepted[n_solved]:
            n_solved += 1
        _write_outputs(work, outputs[start : start + n_solved])
        start += n_solved


@inlined
def _assemble(fixed: Array, terms: Terms, factors: Array, work: _Workspace) -> None:
    """Reset the workspace, and build the matrix of a batch. `factors` has a row for each lane."""
    matrix, filled = work.matrix, work.filled
    for lane in range(LANES):
        lane_factors = factors[min(lane, len(factors) - 1)]  # spare lanes repeat the last frequency
        for index in range(len(lane_factors)):
            work.factors[0, index, 0, lane] = lane_factors[index].real
            work.factors[0, index, 1, lane] = lane_factors[index].imag
        work.accepted[lane] = True
    for step in range(len(work.pivot_rows)):
        work.pivot_rows[step] = step
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            filled[row, column] = fixed[row, column] != 0
            if filled[row, column]:
                _put(matrix, row, column, (zero_lanes() + fixed[row, column], zero_lanes()))
    for term in range(len(terms.weights)):
        row, column, weight = terms.rows[term], terms.columns[term], terms.weights[term]
        real, imag = _get_or_zero(work, row, column)
        factor_real, factor_imag = _get(work.factors, 0, terms.factor_indices[term])
        _put(matrix, row, column, (real + factor_real * weight, imag + factor_imag * weight))
        filled[row, column] = True


@inlined
def _eliminate(work: _Workspace) -> None:
    """Forward elimination: reduce [A, B] to [U, Y], so that U X = Y.

    With its rows in the order of `pivot_rows`, U is upper triangular. Its diagonal is stored as
    reciprocals, and the entries below the diagonal are not cleared, since nothing reads them.
    """
    matrix, filled, pivot_rows = work.matrix, work.filled, work.pivot_rows
    n_unknowns, n_columns = len(pivot_rows), filled.shape[1]
    for step in range(n_unknowns):
        pivot_row = _choose_pivot(work, step)
        n_filled = _list_filled_columns(work, pivot_row, step + 1, n_columns)
        for row in pivot_rows[step + 1 :]:
            if filled[row, step]:
                multiplier = _multiply(_get(matrix, row, step), _get(matrix, pivot_row, step))
                for column in work.columns[:n_filled]:
                    pivot_row_entry = _get(matrix, pivot_row, column)
                    entry = _get_or_zero(work, row, column)
                    _put(matrix, row, column, _subtract_product(entry, multiplier, pivot_row_entry))
                    filled[row, column] = True


@inlined
def _choose_pivot(work: _Workspace, step: int) -> int:
    """Choose the pivot of column `step`, replace it by its reciprocal, and return its row.

    The pivot is the largest candidate of lane 0, and its row moves to `pivot_rows[step]`. A lane in
    which it fails the threshold test is cleared in `accepted`.
    """
    matrix, pivot_rows, column_max = work.matrix, work.pivot_rows, work.column_max
    best = step
    for lane in range(LANES):
        column_max[lane] = 0
    for candidate in range(step, len(pivot_rows)):
        if work.filled[pivot_rows[candidate], step]:
            real, imag = matrix[pivot_rows[candidate], step]
            if abs(real[0]) + abs(imag[0]) > column_max[0]:
                best = candidate
            for lane in range(LANES):
                column_max[lane] = max(column_max[lane], abs(real[lane]) + abs(imag[lane]))
    pivot_rows[step], pivot_rows[best] = pivot_rows[best], pivot_rows[step]

    pivot_row = pivot_rows[step]
    # If A is singular the pivot may not be filled, and stale data must not stand in for its zero.
    _put(matrix, pivot_row, step, _get_or_zero(work, pivot_row, step))
    real, imag = matrix[pivot_row, step]
    for lane in range(LANES):
        # 1 / (x + jy) = (x − jy) / (x² + y²), scaled so that the squares cannot overflow.
        scale = 1 / column_max[lane]
        x, y = real[lane] * scale, imag[lane] * scale
        work.accepted[lane] &= abs(x) + abs(y) >= _PIVOT_THRESHOLD
        scale /= x * x + y * y
        real[lane], imag[lane] = x * scale, -y * scale
    return pivot_row


@inlined
def _back_substitute(work: _Workspace) -> None:
    """Solve U X = Y in place: row k of X overwrites the right-hand sides of row `pivot_rows[k]`."""
    matrix, pivot_rows = work.matrix, work.pivot_rows
    n_unknowns, n_columns = len(pivot_rows), matrix.shape[1]
    for step in range(n_unknowns - 1, -1, -1):
        row = pivot_rows[step]
        _accumulate_solution(work, row, step + 1, -1.0)
        reciprocal = _get(matrix, row, step)
        for right_side in range(n_unknowns, n_columns):
            _put(matrix, row, right_side, _multiply(_get(matrix, row, right_side), reciprocal))


@inlined
def _accumulate_solution(work: _Workspace, row: int, start: int, sign: float) -> None:
    """Add sign × Σ matrix[row, k] X[k] over k ≥ `start` to a row's right-hand sides.

    The inner loop runs along the rows, which are contiguous in memory.
    """
    matrix, n_unknowns, n_columns = work.matrix, len(work.pivot_rows), work.matrix.shape[1]
    for right_side in range(n_unknowns, n_columns):
        _put(matrix, row, right_side, _get_or_zero(work, row, right_side))
    for column in range(start, n_unknowns):
        if work.filled[row, column]:
            real, imag = _get(matrix, row, column)
            coefficient, solution_row = (real * sign, imag * sign), work.pivot_rows[column]
            for right_side in range(n_unknowns, n_columns):
                solution = _get(matrix, solution_row, right_side)
                total = _add_product(_get(matrix, row, right_side), coefficient, solution)
                _put(matrix, row, right_side, total)


@inlined
def _write_outputs(work: _Workspace, outputs: Array) -> None:
    """Overwrite D by C X + D, and copy its first lanes to `outputs`, (n_solved, *D.shape)."""
    matrix, n_unknowns = work.matrix, len(work.pivot_rows)
    for output in range(outputs.shape[1]):
        row = n_unknowns + output
        _accumulate_solution(work, row, 0, 1.0)
        for lane in range(len(outputs)):
            output_row, totals = outputs[lane, output], matrix[row, n_unknowns:]
            for right_side in range(len(output_row)):
                output_row[right_side] = complex(
                    totals[right_side, 0, lane], totals[right_side, 1, lane]
                )


@inlined
def _list_filled_columns(work: _Workspace, row: int, start: int, stop: int) -> int:
    """Write a row's filled columns in [start, stop) to `work.columns`, and return their number."""
    count = 0
    for column in range(start, stop):
        work.columns[count] = column  # overwritten by the next column, unless this one is filled
        count += work.filled[row, column]
    return count


@inlined
def _get_or_zero(work: _Workspace, row: int, column: int) -> _ComplexLanes:
    """An entry of the matrix in all lanes, or zero if the entry is not filled."""
    return (
        _get(work.matrix, row, column) if work.filled[row, column] else (zero_lanes(), zero_lanes())
    )


@inlined
def _get(matrix: Array, row: int, column: int) -> _ComplexLanes:
    """Load an entry in all lanes, from an array with the layout of `_Workspace.matrix`."""
    offset = (row * matrix.shape[1] + column) * 2 * LANES
    return load(matrix, offset, zero_lanes()), load(matrix, offset + LANES, zero_lanes())


@inlined
def _put(matrix: Array, row: int, column: int, value: _ComplexLanes) -> None:
    """Store an entry in all lanes. This does not mark it as filled."""
    offset = (row * matrix.shape[1] + column) * 2 * LANES
    store(matrix, offset, value[0])
    store(matrix, offset + LANES, value[1])


@inlined
def _multiply(a: _ComplexLanes, b: _ComplexLanes) -> _ComplexLanes:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def _add_product(total: _ComplexLanes, a: _ComplexLanes, b: _ComplexLanes) -> _ComplexLanes:
    """total + a b"""
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inlined
def _subtract_product(total: _ComplexLanes, a: _ComplexLanes, b: _ComplexLanes) -> _ComplexLanes:
    """total − a b"""
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]
