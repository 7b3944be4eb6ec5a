"""Small single-channel systems: controllers, delays and lags, continuous and sampled.

Sampled systems are in delta form, (x[k+1] − x[k]) / T = a x + b u. It keeps the digits of a
1 mHz loop at 16 Hz, and it has the same algebra as continuous time.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array

_HIGHEST_PADE = 12
_PHASE_ERROR = 1e-3  # rad


class Filter(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: float

    def then(self, other: "Filter") -> "Filter":
        size = len(self.b)
        if not len(other.b):
            return Filter(self.a, self.b, other.d * self.c, other.d * self.d)
        a = np.zeros((size + len(other.b),) * 2)
        a[:size, :size] = self.a
        a[size:, size:] = other.a
        a[size:, :size] = other.b[:, None] * self.c
        b = np.concatenate([self.b, other.b * self.d])
        return Filter(a, b, np.concatenate([other.d * self.c, other.c]), other.d * self.d)

    def tustin(self, period: float) -> "Filter":
        """The delta form by Tustin's rule. On polynomials it would lose every digit at 0.1 mHz."""
        inverse = np.linalg.inv(np.eye(len(self.b)) - self.a * (period / 2))
        b = inverse @ self.b
        return Filter(
            inverse @ self.a, b, self.c @ inverse, self.d + float(self.c @ b) * period / 2
        )


def constant(gain: float) -> Filter:
    return Filter(np.zeros((0, 0)), np.zeros(0), np.zeros(0), gain)


@dataclass(frozen=True)
class Rational:
    """gain × Π(s − zero) / Π(s − pole), in rad/s."""

    zeros: tuple[complex, ...]
    poles: tuple[complex, ...]
    gain: float

    def at(self, s: complex | Array) -> Array:
        value = self.gain + 0 * s
        for index, pole in enumerate(self.poles):
            value = value * ((s - self.zeros[index] if index < len(self.zeros) else 1) / (s - pole))
        return value  # type: ignore[return-value]

    def times(self, factor: float) -> "Rational":
        return Rational(self.zeros, self.poles, self.gain * factor)

    def reduced(self) -> "Rational":
        """Without zeros and poles that cancel at the origin, as a sum of terms in 1/s leaves."""
        zeros, poles = (sorted(roots, key=abs) for roots in (self.zeros, self.poles))
        common = min(sum(abs(r) < 1e-12 and not r.imag for r in roots) for roots in (zeros, poles))
        return Rational(tuple(zeros[common:]), tuple(poles[common:]), self.gain) if common else self

    def realised(self) -> Filter:
        """A chain of first- and second-order sections, with any integrator at its head."""
        sections = [_section(zeros, poles) for zeros, poles in _paired(self.zeros, self.poles)]
        return functools.reduce(Filter.then, [*sections, constant(self.gain)])


def _paired(
    zeros: tuple[complex, ...], poles: tuple[complex, ...]
) -> list[tuple[list[complex], list[complex]]]:
    real_zeros, real_poles = (
        sorted((root for root in roots if not root.imag), key=abs) for roots in (zeros, poles)
    )
    zero_pairs, pole_pairs = (
        [[root, root.conjugate()] for root in sorted(roots, key=abs) if root.imag > 0]
        for roots in (zeros, poles)
    )
    sections = [
        (pair, pole_pairs.pop(0) if pole_pairs else [real_poles.pop(-2), real_poles.pop()])
        for pair in zero_pairs
    ]
    for group in sorted([[pole] for pole in real_poles] + pole_pairs, key=lambda g: abs(g[0])):
        sections.append((real_zeros[: len(group)], group))
        del real_zeros[: len(group)]
    return sorted(sections, key=lambda section: abs(section[1][0]))


def _section(zeros: list[complex], poles: list[complex]) -> Filter:
    scale = max(map(abs, zeros + poles)) or 1.0  # keeps the states near the input's size
    direct = float(len(zeros) == len(poles))
    first, last = poles[0].real, poles[-1].real
    if len(poles) == 1:
        residue = first - zeros[0].real if zeros else 1.0
        return Filter(np.array([[first]]), np.array([scale]), np.array([residue / scale]), direct)
    damped = poles[0].imag ** 2
    slope = (sum(poles) - sum(zeros)).real if direct else len(zeros)
    offset = math.prod(last - zero for zero in zeros).real - direct * damped
    a = np.array([[first, -damped / scale], [scale, last]])
    return Filter(a, np.array([scale, 0.0]), np.array([slope / scale, offset / scale**2]), direct)


def pade(delay: float, order: int) -> Rational:
    weights = [math.comb(order, k) / math.perm(2 * order, k) for k in range(order + 1)]
    poles = np.roots(weights[::-1]).astype(complex) / delay
    return Rational(tuple(-poles), tuple(poles), (-1.0) ** order)


@dataclass(frozen=True)
class Timing:
    """The sampling period and the delay from a measurement to its command."""

    period: float
    delay: float

    @property
    def latency(self) -> float:
        """The delay as a continuous signal sees it: the hold adds half a sample."""
        return self.delay + self.period / 2

    @property
    def samples(self) -> tuple[int, float]:
        """The delay in whole samples and a fraction, by which two samples are interpolated."""
        whole = math.floor(self.delay / self.period + 1e-9)
        fraction = self.delay / self.period - whole
        return whole, fraction if fraction > 1e-9 else 0.0

    @functools.cached_property
    def pade(self) -> Rational:
        """The latency, to the order (2 to 6) that keeps 0.1 mrad up to a 16th of the rate."""
        phase = 2 * math.pi / 16 * self.latency / self.period
        for order in range(2, 7):
            if phase ** (2 * order + 1) / math.perm(2 * order, order) ** 2 / (2 * order + 1) < 1e-4:
                break
        return pade(self.latency, order)

    def short_delay_filter(self, reach: float) -> Filter:
        """The sampled delay with few states, if that keeps its phase up to `reach` in rad/s."""
        whole, fraction = self.samples
        s = 1j * np.linspace(0, min(reach, 3 / self.period), 64)
        for order in range(2, min(whole, _HIGHEST_PADE + 1)):
            candidate = pade(whole * self.period, order)
            error = candidate.at(self.warped(s, sampled=True)) - np.exp(-s * whole * self.period)
            if np.abs(error).max() < _PHASE_ERROR:
                rest = Timing(self.period, fraction * self.period).delay_filter(sampled=True)
                return candidate.realised().tustin(self.period).then(rest)
        return self.delay_filter(sampled=True)

    def delay_filter(self, sampled: bool) -> Filter:
        if not sampled:
            return self.pade.realised()
        whole, fraction = self.samples
        size = whole + bool(fraction)
        taps = np.zeros(whole + 2)
        taps[whole:] = 1 - fraction, fraction
        a = (np.eye(size, k=-1) - np.eye(size)) / self.period
        return Filter(a, np.eye(1, size)[0] / self.period, taps[1 : size + 1], taps[0])

    def delay_response(self, s: Array, sampled: bool) -> Array:
        if not sampled:
            return self.pade.at(s)
        whole, fraction = self.samples
        return np.exp(-s * self.period * whole) * (1 + fraction * np.expm1(-s * self.period))

    def lag_terms(self, time_constants: Array, sampled: bool) -> tuple[Array, Array]:
        """A first-order lag as (rate, share): dx = rate (u − x), and y = u + share (x − u).

        The sampled lag gives its mean over each step, which carries the right impulse.
        """
        lagging = time_constants > 0
        inverse = lagging / np.where(lagging, np.maximum(time_constants, 1e-9), 1)
        if not sampled:
            return inverse, lagging.astype(float)
        rate = -np.expm1(-self.period * inverse) / self.period
        return rate, rate * time_constants

    def lag_filter(self, time_constant: float, sampled: bool) -> Filter:
        if not time_constant:
            return constant(1.0)
        rate, share = self.lag_terms(np.array([time_constant]), sampled)
        return Filter(-rate[None], rate, share, 1 - share[0])

    def variable(self, s: Array, sampled: bool) -> Array:
        """What stands for the derivative: s itself, or (z − 1) / T."""
        return np.expm1(s * self.period) / self.period if sampled else s

    def warped(self, s: Array, sampled: bool) -> Array:
        """Where a controller's continuous form has the response that it shows at `s`."""
        return 2 / self.period * np.tanh(s * self.period / 2) if sampled else s
