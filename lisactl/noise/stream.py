"""Samples of a noise, which depend on the seed, the spacecraft and the source's name alone."""

import functools
import math

import numpy as np

from lisactl.noise.spectrum import NoiseSpectrum
from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled

# The normal quantile is tabulated in straight pieces, 128 to each halving of the tail
# probability, so that a piece's index is the top bits of that probability as a float.
_PIECE_BITS = 7
_SHIFT = 52 - _PIECE_BITS
_FIRST_PIECE = int(np.float64(2.0**-33).view(np.int64)) >> _SHIFT


class NoiseStream:
    """An endless series. How it is cut into blocks of even length does not change it."""

    def __init__(self, spectrum: NoiseSpectrum, rate: float, seed: int, spacecraft: int, name: str) -> None:
        entropy = np.random.SeedSequence(seed, spawn_key=(spacecraft, *name.encode()))
        self._bits = np.random.SFC64(entropy)
        self._deviation = spectrum.level * math.sqrt(rate / 2)
        self._sections = spectrum.sections(rate)
        self._memory = np.zeros((len(spectrum.poles), 2))

    def fill(self, block: Array) -> None:
        bits = self._bits.random_raw((len(block) + 1) // 2).view(np.uint32)
        _gaussian(bits, _quantile_pieces(), self._deviation, block)
        if self._sections is not None:
            _colour(self._sections, self._memory, block)

    def take(self, count: int) -> Array:
        block = np.empty(count)
        self.fill(block)
        return block


@functools.cache
def _quantile_pieces() -> Array:
    from scipy.special import ndtri

    pieces = _FIRST_PIECE + np.arange((32 << _PIECE_BITS) + 1, dtype=np.int64)
    edges = (pieces << _SHIFT).view(np.float64)
    slopes = np.diff(ndtri(edges)) / np.diff(edges)
    return np.column_stack([ndtri(edges[:-1]) - slopes * edges[:-1], slopes])


@compiled
def _gaussian(bits: Array, pieces: Array, deviation: float, samples: Array) -> None:
    """Normal samples from 32 bits each: good to 3e-6 deviations, with tails out to 6.3.

    NumPy's own normal generator would take longer than the whole closed loop.
    """
    for index in range(len(samples)):
        word = np.int64(bits[index])
        tail = ((word >> 1) + 0.5) * 2.0**-32
        piece = np.uint64((np.float64(tail).view(np.int64) >> _SHIFT) - _FIRST_PIECE)
        sign = 1.0 - 2.0 * (word & 1)
        samples[index] = sign * deviation * (pieces[piece, 0] + pieces[piece, 1] * tail)


@compiled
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
