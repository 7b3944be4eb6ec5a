"""From the control rate to the output rate, without aliasing and without a shift in time."""

import functools
import math

import numpy as np

from lisactl.simulation.kernel import WIDE, wide
from lisactl.simulation.lanes import aligned, load, put
from lisactl.support.arrays import Array
from lisactl.support.compiling import compiled

PASSBAND = 0.4  # of the output rate: flat to 1e-5 below it, and nothing folds into it above 1e-5
_ATTENUATION = 103  # dB
_LARGEST_STAGE = 16


@functools.cache
def low_pass(passband: float, stopband: float, attenuation: float) -> Array:
    """The taps of a symmetric Kaiser filter, with its edges as fractions of its rate."""
    half = math.ceil((attenuation - 7.95) / (2.285 * 2 * np.pi * (stopband - passband)) / 2)
    taps = np.sinc((passband + stopband) * np.arange(-half, half + 1))
    taps *= np.kaiser(len(taps), 0.1102 * (attenuation - 8.7))
    return taps / taps.sum()


class _Stage:
    def __init__(self, ratio: int, width: int) -> None:
        self.ratio = ratio
        self._taps = low_pass(PASSBAND / ratio, (1 - PASSBAND) / ratio, _ATTENUATION)
        self.half = len(self._taps) // 2
        self._buffer = aligned(self.half, width)
        self._filled = self.half  # rows before the start come first, and are made when they can be
        self._started = False

    def room(self, count: int) -> Array:
        """Where the next rows are to be written."""
        if self._filled + count > len(self._buffer):
            kept = self._buffer[: self._filled]
            self._buffer = aligned(max(self._filled, len(self._taps)) + count, kept.shape[1])
            self._buffer[: self._filled] = kept
        return self._buffer[self._filled : self._filled + count]

    def take(self, count: int) -> Array:
        """Accept the rows just written, and return the outputs that they complete."""
        rows, half = self._buffer, self.half
        self._filled += count
        ready = max(0, (self._filled - len(self._taps)) // self.ratio + 1)
        if ready and not self._started:
            # An odd reflection continues both value and slope, so the start has no transient.
            rows[:half] = 2 * rows[half] - rows[2 * half : half : -1]
            self._started = True
        result = np.empty((ready, rows.shape[1]))
        _filter(rows, self._taps, self.ratio, result)
        used = ready * self.ratio
        rows[: self._filled - used] = rows[used : self._filled]
        self._filled -= used
        return result


class Decimator:
    """A stream of rows, a multiple of WIDE across. Write to `room(n)`, then call `take(n)`.

    Output k is centred on input k × ratio, so it comes `lookahead` inputs later. The caller runs
    that far past the end, which is why the end has no transient either.
    """

    def __init__(self, ratio: int, width: int) -> None:
        self._stages = [_Stage(factor, width) for factor in _factors(ratio)]
        self._unfiltered = np.empty((0, width))
        self.lookahead, stride = 0, 1
        for stage in self._stages:
            self.lookahead += stage.half * stride
            stride *= stage.ratio

    def room(self, count: int) -> Array:
        if self._stages:
            return self._stages[0].room(count)
        self._unfiltered = aligned(count, self._unfiltered.shape[1])
        return self._unfiltered

    def take(self, count: int) -> Array:
        if not self._stages:
            return self._unfiltered[:count]
        rows = self._stages[0].take(count)
        for stage in self._stages[1:]:
            stage.room(len(rows))[:] = rows
            rows = stage.take(len(rows))
        return rows


def _factors(ratio: int) -> list[int]:
    """Stages keep the filters short when the ratio is large."""
    factors = []
    while ratio > 1:
        small = (k for k in range(_LARGEST_STAGE, 1, -1) if ratio % k == 0)
        factors.append(next(small, ratio))
        ratio //= factors[-1]
    return factors


@compiled
def _filter(rows: Array, taps: Array, ratio: int, result: Array) -> None:
    width, half = rows.shape[1], len(taps) // 2
    for sample in range(len(result)):
        for block in range(0, width, WIDE):
            centre = (sample * ratio + half) * width + block
            total = load(rows, centre, wide()) * taps[half]
            for tap in range(half):
                reach = (half - tap) * width
                pair = load(rows, centre - reach, total) + load(rows, centre + reach, total)
                total = total + pair * taps[tap]
            put(result, sample * width + block, total)
