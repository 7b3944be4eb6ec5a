"""Frequency grids that are dense wherever a loop gain or a spectrum changes quickly.

`adaptive_gain_grid` samples the loop gains L finely enough to bracket the crossings that give the
stability margins. `resolving_grid` and `quadrature_weights` integrate a power spectral density.

Frequencies are in Hz, and poles and zeros in rad/s. A lightly damped root −σ + jω₀ makes a peak or
a notch at ω₀ with the half-width σ, which a plain logarithmic grid could step over.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array, log_grid

NEGLIGIBLE_GAIN = 1e-6  # −120 dB; a loop gain below this, or above its inverse, limits no margin
_GAIN_POINTS_PER_DECADE = 16  # before refinement
_SPECTRUM_POINTS_PER_DECADE = 40  # away from resonances
_MAX_GAIN_STEP = 0.6  # |Δ ln L| between neighbours: nepers of magnitude and radians of phase
_MAX_RETURN_DIFFERENCE_STEP = 0.3  # |Δ ln(1 + L)|, which resolves passes near the critical point −1
_MAX_BISECTIONS = 14  # of any one interval
_MAX_POINTS = 20_000  # refinement stops before the grid would pass this size


class LoopGainGrid(NamedTuple):
    """The loop gains of all loops, on a common grid."""

    frequencies: Array  # (n_frequencies,), ascending, in Hz
    gains: Array  # (n_frequencies, n_loops), complex and dimensionless


def adaptive_gain_grid(
    gains_at: Callable[[Array], Array], low: float, high: float, roots: Iterable[complex]
) -> LoopGainGrid:
    """Sample the loop gains on a grid that is refined by bisection until they change slowly.

    The first grid is logarithmic, with three more points across each lightly damped root. Each
    pass splits every interval that is too coarse at its geometric mean. Refinement ends without a
    warning at `_MAX_BISECTIONS` or `_MAX_POINTS`.

    Args:
        gains_at: maps frequencies, (n,), in Hz, to the loop gains, (n, n_loops).
        low: the lowest frequency, in Hz.
        high: the highest frequency, in Hz.
        roots: the poles and zeros, in rad/s, that the grid must not step over.
    """
    # The middle point is off the centre, where an undamped pole has no finite gain. Rounding to
    # seven digits merges the points of repeated roots.
    resonance_frequencies = {
        float(f"{(root.imag + half_widths * max(-root.real, 1e-6 * root.imag)) / (2 * np.pi):.7g}")
        for root in roots
        if abs(root.real) < 0.2 * root.imag
        for half_widths in (-1, 0.1, 1)
    }
    frequencies = np.union1d(
        log_grid(low, high, _GAIN_POINTS_PER_DECADE),
        [f for f in resonance_frequencies if low < f < high],
    )
    gains = gains_at(frequencies)
    for _ in range(_MAX_BISECTIONS):
        coarse = np.flatnonzero(_too_coarse(gains))
        if not len(coarse) or len(frequencies) + len(coarse) > _MAX_POINTS:
            break
        midpoints = np.sqrt(frequencies[coarse] * frequencies[coarse + 1])
        frequencies = np.insert(frequencies, coarse + 1, midpoints)
        gains = np.insert(gains, coarse + 1, gains_at(midpoints), axis=0)
    return LoopGainGrid(frequencies, gains)


def _too_coarse(gains: Array) -> Array:
    """Whether any loop's L or 1 + L changes too much over each interval, (n_frequencies − 1,)."""
    magnitude = np.abs(gains)
    may_limit_margin = (np.maximum(magnitude[1:], magnitude[:-1]) > NEGLIGIBLE_GAIN) & (
        np.minimum(magnitude[1:], magnitude[:-1]) < 1 / NEGLIGIBLE_GAIN
    )
    may_near_critical_point = np.minimum(magnitude[1:], magnitude[:-1]) < 2
    return np.any(
        (may_limit_margin & _log_steps_exceed(gains, _MAX_GAIN_STEP))
        | (may_near_critical_point & _log_steps_exceed(1 + gains, _MAX_RETURN_DIFFERENCE_STEP)),
        axis=1,
    )


def _log_steps_exceed(values: Array, step: float) -> Array:
    """Whether |Δ ln v| exceeds `step` between consecutive rows of complex values v.

    The test is on |v₂ − v₁| / √|v₁ v₂| = |2 sinh(Δ ln v / 2)| ≈ |Δ ln v|, which needs no logarithm
    and no unwrapping of the phase.
    """
    return np.abs(np.diff(values, axis=0)) ** 2 > step**2 * np.abs(values[1:] * values[:-1])


def resolving_grid(low: float, high: float, poles: Iterable[complex]) -> Array:
    """An ascending grid from `low` to `high`, in Hz, that resolves a spectrum's resonances.

    The grid is logarithmic. Each lightly damped pole −σ + jω₀, in rad/s, adds the points
    ω = ω₀ + σ sinh(k / 8) for whole k, out to ω₀ ± ω₀ / 2. Their spacing is σ / 8 at the peak, and
    an eighth of the distance from the peak on its flanks. Where another of these poles is less than
    half as far away, that pole's points are denser, and these are left out.
    """
    # Rounding merges repeated poles. A very sharp one keeps more digits, or its peak would be
    # missed.
    resonances = {
        (
            float(f"{pole.imag:.{6 if abs(pole.real) > 1e-5 * pole.imag else 13}g}"),
            float(f"{abs(pole.real):.2g}"),
        )
        for pole in poles
        if 0 < abs(pole.real) < 0.25 * pole.imag
    }
    subgrids = [log_grid(low, high, _SPECTRUM_POINTS_PER_DECADE)]
    sharp = np.array([complex(centre, half_width) for centre, half_width in resonances])
    for centre, half_width in resonances:
        k_max = math.ceil(8 * math.asinh(0.5 * centre / half_width))
        omega = centre + half_width * np.sinh(np.arange(-k_max, k_max + 1) / 8)
        nearest = np.abs(omega[:, None] - sharp).min(axis=1)
        subgrids.append(omega[np.hypot(omega - centre, half_width) <= 2 * nearest] / (2 * np.pi))
    grid = np.unique(np.concatenate(subgrids))
    return grid[(grid >= low) & (grid <= high)]


def quadrature_weights(frequencies: Array) -> Array:
    """Weights w for which Σ w S approximates ∫ S df, for a power spectral density S.

    This is the trapezoidal rule on ∫ S f d(ln f). The ascending frequencies and the weights are
    both (n_frequencies,), in Hz.
    """
    half_steps = np.diff(np.log(frequencies)) / 2
    return frequencies * (np.append(half_steps, 0) + np.append(0, half_steps))
