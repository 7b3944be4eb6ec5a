"""Samples of a noise, which depend on the seed, the spacecraft and the source's name alone."""

import functools
import math

import numpy as np

from lisactl.noise.spectrum import NoiseSpectrum
from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled, inlined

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
        self._generator = np.random.SFC64(entropy).state["state"]["state"].copy()
        self._pair = np.empty(2)  # a word gives two samples, and a block may end between them
        self._has_spare = False
        self._deviation = spectrum.level * math.sqrt(rate / 2)
        self._sections = spectrum.sections(rate)
        self._memory = np.zeros((len(spectrum.poles), 2))

    def fill(self, block: Array) -> None:
        rest = block
        if self._has_spare and len(block):
            block[0], rest, self._has_spare = self._pair[1], block[1:], False
        _gaussian(self._generator, _quantile_pieces(), self._deviation, rest)
        if len(rest) % 2:
            _gaussian(self._generator, _quantile_pieces(), self._deviation, self._pair)
            rest[-1], self._has_spare = self._pair[0], True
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
def _gaussian(generator: Array, pieces: Array, deviation: float, samples: Array) -> None:
    """Fill pairs of samples from the words of NumPy's SFC64, whose state `generator` is.

    Through NumPy the words would take twice as long as the rest, and its own normal generator
    longer than the whole closed loop.
    """
    a, b, c, count = generator[0], generator[1], generator[2], generator[3]
    for pair in range(len(samples) // 2):
        word = a + b + count
        a = b ^ (b >> np.uint64(11))
        b = c + (c << np.uint64(3))
        c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
        count += np.uint64(1)
        samples[2 * pair] = deviation * _normal(np.int32(word), pieces)
        samples[2 * pair + 1] = deviation * _normal(np.int32(word >> np.uint64(32)), pieces)
    generator[0], generator[1], generator[2], generator[3] = a, b, c, count


@inlined
def _normal(bits: np.int32, pieces: Array) -> float:
    """From 32 bits: good to 3e-6 deviations, with tails out to 6.3."""
    tail = bits + 0.5
    piece = (np.float64(tail).view(np.int64) >> (_SHIFT - 1)) & (2 * _PIECES - 2)
    return math.copysign(pieces[piece] + pieces[piece + 1] * abs(tail), tail)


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
