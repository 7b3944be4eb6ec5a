"""A bound on the structured singular value μ that holds at every frequency, and not on a grid.

If M(s) is stable and μ(M(jω)) < 1 for all ω, the loop of M and Δ is stable for every Δ of unit
size. A grid cannot show that, since for real uncertainty μ can have a spike as narrow as a
resonance.

Scalings D and G (see `mu.py`) that are found at one frequency hold over an interval around it. With
N = D M D⁻¹, the interval ends where

    Φ(jω) = β² I − Nᴴ N − j (G N − Nᴴ G)

is singular. Those frequencies are the imaginary eigenvalues of a Hamiltonian matrix, as in the
computation of an H-infinity norm. Between two of them Φ is either positive definite throughout or
nowhere, so one test decides. Scalings are added until their intervals cover 0 ≤ ω ≤ ∞.

The loop's time scales span five decades, and round-off in that matrix can move its slow eigenvalues
by per cents. They are therefore taken from its inverse, of which they are the largest. The bound is
also evaluated at each interval's ends, so that a misplaced end cannot enlarge the interval.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lisactl.numerics import mu
from lisactl.numerics.state_space import StateSpace, prescale
from lisactl.support.arrays import Array, log_grid

_LEVEL = 0.9995  # β: the bound that is shown to hold
_END_LEVEL = 0.9999  # the most that it may be at an interval's end, where it should equal β
_MAX_POINT_BOUND = 0.999  # at one frequency; a higher bound would hold over too short an interval
_GOOD_BOUND = 0.8  # scalings that reach this are not optimised further
_WINDOW_BOUND = 0.96  # the most that the bound may be on a window of the grid
_POINTS_PER_DECADE = 5
# An eigenvalue counts as imaginary below this ratio of its parts. Taking too many costs only tests.
_NEARLY_IMAGINARY = 0.1
_SLOW = 0.01  # an eigenvalue counts as slow below this fraction of the fastest pole
_PEAK_TOLERANCE = 1.02  # see `Subsystem.curve`

Span = tuple[float, float]  # of frequencies, in rad/s


class Peak(NamedTuple):
    """The bound on μ at one frequency, in rad/s."""

    omega: float
    bound: mu.Bound


def subsystems(system: StateSpace, is_real: Array) -> Iterator["Subsystem"]:
    """The parts of a continuous M–Δ loop whose μ can be bounded alone.

    They are the strongly connected components of the graph of its states and channels. Between them
    signals flow one way only, so the μ of the whole is the largest of theirs.
    """
    from scipy.sparse.csgraph import connected_components

    a, b, c, d = system
    graph = np.block([[a, b], [c, d]]) != 0
    labels = connected_components(graph, connection="strong")[1]
    for label in np.unique(labels[len(a) :]):
        states, channels = (np.flatnonzero(part == label) for part in np.split(labels, [len(a)]))
        if graph[np.ix_(labels == label, labels == label)].any():
            indices = itertools.product((states, channels), repeat=2)
            blocks = (block[np.ix_(*pair)] for block, pair in zip(system, indices, strict=True))
            yield Subsystem(StateSpace(*blocks), is_real[channels], channels)


class Subsystem:
    """A stable continuous system M, with a δ on each channel.

    Attributes:
        channels: their places in the system of which this is a part.
    """

    def __init__(self, system: StateSpace, is_real: Array, channels: Array) -> None:
        from scipy.linalg import schur

        self._system, self._is_real, self.channels = prescale(system), is_real, channels
        a, b, c, _ = self._system
        triangular, vectors = schur(a, "complex") if len(a) else (a, a)
        self._triangular: Array = triangular
        self._b, self._c = vectors.conj().T @ b, c @ vectors

    def at(self, omega: float) -> Array:
        """M(jω), (n_channels, n_channels)."""
        from scipy.linalg import solve_triangular

        if not len(self._b):
            return self._system.d.astype(complex)
        shifted = 1j * omega * np.eye(len(self._b)) - self._triangular
        return self._c @ solve_triangular(shifted, self._b, check_finite=False) + self._system.d

    @functools.cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Frequencies in rad/s that span the poles, with one at each sharp pole, and M at each."""
        poles = np.append(self._triangular.diagonal(), [] if len(self._b) else [-1.0])
        sharp = [float(f"{p.imag:.9g}") for p in poles if abs(p.real) < 0.2 * p.imag]
        low, high = np.abs(poles).min() / 10, np.abs(poles).max() * 3
        omegas = np.union1d(log_grid(low, min(high, 1e12 * low), _POINTS_PER_DECADE), sharp)
        return omegas, np.array([self.at(omega) for omega in omegas])

    @functools.cached_property
    def _grid_bounds(self) -> Array:
        """The cheap bound at each frequency of the grid, from Osborne's scalings."""
        matrices = self._grid[1]
        scales = mu.osborne_scales(matrices)
        return mu.upper_bounds(matrices, mu.Scalings(scales, np.zeros_like(scales)))

    def _balancing(self, matrices: Array) -> mu.Scalings:
        """One set of Osborne's scalings for several matrices."""
        (d,) = mu.osborne_scales(np.abs(matrices).max(axis=0)[None])
        return mu.Scalings(d, np.zeros_like(d))

    def peak_at(self, omega: float, good_enough: float) -> Peak:
        matrix = self.at(omega)
        start = self._balancing(matrix[None])
        return Peak(omega, mu.optimal_bound(matrix, self._is_real, start, good_enough))

    def obstacle(self, on_step: Callable[[], None]) -> Peak | None:
        """A frequency at which the bound on μ is not below 1, or None if it is below 1 at all.

        Args:
            on_step: is called before each set of scalings is sought. It may raise, to end the work.
        """
        (omegas, _), bounds = self._grid, self._grid_bounds
        gaps: list[Span] = [(0.0, math.inf)]
        while gaps:
            on_step()
            in_gap = np.any([(low < omegas) & (omegas < high) for low, high in gaps], axis=0)
            # The highest peak comes first, so that an obstacle is met before much work is done.
            place = int(np.argmax(np.where(in_gap, bounds, -1)))
            omega = omegas[place] if in_gap.any() else _inside(gaps[0])
            if in_gap.any() and bounds[place] < _WINDOW_BOUND:
                scalings = self._window_scalings(place, in_gap)
            else:
                peak = self.peak_at(omega, _GOOD_BOUND)
                if not peak.bound.value < _MAX_POINT_BOUND:
                    return peak
                scalings = peak.bound.scalings
            crossings = self._crossings(scalings, (gaps[0][0], gaps[-1][1]))
            remaining = [gap for span in gaps for gap in self._uncovered(span, scalings, crossings)]
            if any(low < omega < high for low, high in remaining):  # round-off has the last word
                return self.peak_at(omega, 0.0)
            gaps = remaining
        return None

    def _window_scalings(self, place: int, in_gap: Array) -> mu.Scalings:
        """Scalings for a point of the grid, which also hold on a wide window around it."""
        matrices = self._grid[1]
        first, last, best = place, place, self._balancing(matrices[[place]])
        for stride in (8, 4, 2, 1):
            for wider in ((first - stride, last), (first, last + stride)):
                window = min(first, max(wider[0], 0)), max(last, min(wider[1], len(matrices) - 1))
                if window == (first, last) or not in_gap[window[0] : window[1] + 1][[0, -1]].all():
                    continue
                inside = matrices[window[0] : window[1] + 1]
                scalings = self._balancing(inside)
                if mu.all_below(inside, scalings, _WINDOW_BOUND):
                    (first, last), best = window, scalings
        return best

    def _uncovered(self, span: Span, scalings: mu.Scalings, crossings: list[float]) -> list[Span]:
        """The parts of a span of frequencies in which some scalings do not give μ ≤ `_LEVEL`."""
        ends = [span[0], *(w for w in crossings if span[0] < w < span[1]), span[1]]
        omegas, matrices = self._grid
        holds_at = {
            end: math.isinf(end) or mu.all_below(self.at(end), scalings, _END_LEVEL) for end in ends
        }
        gaps: list[Span] = []
        for low, high in itertools.pairwise(ends):
            # One test would do. The others guard against an eigenvalue that is inaccurate.
            if holds_at[low] and holds_at[high]:
                tests = [self.at(_inside((low, high))), *matrices[(low < omegas) & (omegas < high)]]
                if mu.all_below(np.array(tests), scalings, _LEVEL):
                    continue
            gaps.append((gaps.pop()[0] if gaps and gaps[-1][1] == low else low, high))
        return gaps

    def _crossings(self, scalings: mu.Scalings, span: Span) -> list[float]:
        """Rising frequencies, among which are all of a span's at which Φ is singular."""
        hamiltonian, zeros = self._hamiltonian(scalings), np.zeros(0, complex)
        boundary = _SLOW * np.abs(self._triangular.diagonal()).max(initial=0)
        # The two sets overlap, so that none is lost between them.
        if span[0] < boundary:
            slow = 1 / np.linalg.eigvals(np.linalg.inv(hamiltonian))
            zeros = slow[slow.imag < 1.1 * boundary]
        if span[1] > boundary:
            fast = np.linalg.eigvals(hamiltonian)
            zeros = np.append(zeros, fast[fast.imag > boundary / 1.1])
        return sorted(set(zeros.imag[np.abs(zeros.real) < _NEARLY_IMAGINARY * zeros.imag].tolist()))

    def _hamiltonian(self, scalings: mu.Scalings) -> Array:
        """The matrix whose eigenvalues are the zeros of Φ, (2 n_states, 2 n_states).

        For N = (A, B, C, D), let S = Cᴴ (j G − D) and R = Φ(∞). The matrix is

            [ A − B R⁻¹ Sᴴ          −B R⁻¹ Bᴴ        ]
            [ Cᴴ C + S R⁻¹ Sᴴ       −(A − B R⁻¹ Sᴴ)ᴴ ]
        """
        a, b, c, d = self._system
        b, c, d = b / scalings.d, scalings.d[:, None] * c, mu.scaled(d, scalings.d)
        jg = 1j * np.diag(scalings.g) if scalings.g.any() else np.zeros_like(d)  # real is faster
        s = c.T @ (jg - d)
        r = _LEVEL**2 * np.eye(len(d)) - d.T @ d + d.T @ jg - jg @ d
        r_b, r_s = np.split(np.linalg.solve(r, np.hstack([b.T, s.conj().T])), 2, axis=1)
        closed = a - b @ r_s
        return np.block([[closed, -b @ r_b], [c.T @ c + s @ r_s, -closed.conj().T]])

    def curve(self) -> tuple[Array, Array, Peak]:
        """The grid in rad/s, an upper bound on μ at each of its points, and the highest.

        The highest bounds are optimised in turn, until the rest are within `_PEAK_TOLERANCE` of the
        highest optimised one, or below it.
        """
        (omegas, matrices), bounds = self._grid, self._grid_bounds.copy()
        peaks: dict[int, Peak] = {}
        highest = 0.0
        while True:
            place = int(np.argmax(np.where([k in peaks for k in range(len(bounds))], -1, bounds)))
            if place in peaks or (peaks and bounds[place] <= _PEAK_TOLERANCE * highest):
                return omegas, bounds, max(peaks.values(), key=lambda peak: peak.bound.value)
            peaks[place] = peak = self.peak_at(omegas[place], 0.5 * highest)
            highest = max(highest, peak.bound.value)
            near = slice(max(place - 3, 0), place + 4)
            bounds[near] = np.fmin(
                bounds[near], mu.upper_bounds(matrices[near], peak.bound.scalings)
            )


def _inside(span: Span) -> float:
    """A frequency within a span: where it can be, the geometric mean of its ends."""
    low, high = span
    if math.isinf(high):
        return 3 * low or 1.0
    return math.sqrt(low * high) or high / 3
