"""Samples of a noise, which depend on the seed, the spacecraft and the source's name alone."""

import functools
import math

import numpy as np

from lisactl.noise.spectrum import NoiseSpectrum
from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled

# The normal quantile is tabulated in straight pieces, 128 to each halving of the tail probability,
# so that a piece's index is 12 bits of that probability as a float: 5 of exponent, 7 of fraction.
_SHIFT = 45
_PIECES = 2**12


class NoiseStream:
    """An endless series. How it is cut into blocks does not change it."""

    def __init__(
        self, spectrum: NoiseSpectrum, rate: float, seed: int, spacecraft: int, name: str
    ) -> None:
        entropy = np.random.SeedSequence(seed, spawn_key=(spacecraft, *name.encode()))
        self._bits = np.random.SFC64(entropy)
        self._spare = np.empty(0, np.int32)  # half of a 64-bit word, after a block of odd length
        self._deviation = spectrum.level * math.sqrt(rate / 2)
        self._sections = spectrum.sections(rate)
        self._memory = np.zeros((len(spectrum.poles), 2))

    def fill(self, block: Array) -> None:
        bits = self._bits.random_raw((len(block) - len(self._spare) + 1) // 2).view(np.int32)
        if len(self._spare):
            bits = np.concatenate([self._spare, bits])
        self._spare = bits[len(block) :]
        _gaussian(bits, _quantile_pieces(), self._deviation, block)
        if self._sections is not None:
            _colour(self._sections, self._memory, block)

    def take(self, count: int) -> Array:
        block = np.zeros(count)
        if self._deviation:
            self.fill(block)
        return block


@functools.cache
def _quantile_pieces() -> Array:
    from scipy.special import ndtri

    pieces = (np.float64(0.5).view(np.int64) >> _SHIFT) + np.arange(_PIECES + 1)
    edges = (pieces << _SHIFT).view(np.float64)  # the tail probability, times 2**32
    quantiles = -ndtri(edges * 2.0**-32)
    slopes = np.diff(quantiles) / np.diff(edges)
    table = np.empty((_PIECES, 2))
    table[pieces[:-1] % _PIECES] = np.column_stack([quantiles[:-1] - slopes * edges[:-1], slopes])
    return table.ravel()


@compiled("the noise generator")
def _gaussian(bits: Array, pieces: Array, deviation: float, samples: Array) -> None:
    """Normal samples from 32 bits each: good to 3e-6 deviations, with tails out to 6.3.

    NumPy's own normal generator would take longer than the whole closed loop.
    """
    for index in range(len(samples)):
        tail = bits[index] + 0.5
        piece = (np.float64(tail).view(np.int64) >> (_SHIFT - 1)) & (2 * _PIECES - 2)
        samples[index] = deviation * math.copysign(
            pieces[piece] + pieces[piece + 1] * abs(tail), tail
        )


@compiled("the noise generator")
def _colour(sections: Array, memory: Array, samples: Array) -> None:
    """`scipy.signal.sosfilt` in place. Its checks take longer than filtering one block."""
    for row in range(len(sections)):
        b0, b1, b2, _, a1, a2 = sections[row]
        first, second = memory[row]
        for index in range(len(samples)):
            given = samples[index]
            samples[index] = result = b0 * given + first
            first = (b1 * given + second) - a1 * result
            second = b2 * given - a2 * result
        memory[row, 0], memory[row, 1] = first, second
