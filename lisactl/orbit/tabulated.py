"""Orbits given as tables of states, and LISA Orbits' HDF5 files."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lisactl import limits
from lisactl.errors import OrbitError
from lisactl.orbit.base import Orbit
from lisactl.orbit.frame import Motion
from lisactl.support.array_files import hdf5_fault, open_hdf5
from lisactl.support.arrays import Array

_NODES = 4  # Hermite interpolation through four states has degree 7, which ESA asks for
_SPACING = 86400.0  # s
_ASTRAY = 100.0  # m; an epoch that is rounded to 1 ms gives 15 m, and a manoeuvre far more
_MISMATCH = 0.05  # of the speed; on a year's orbit, a step of 45 days differs by as much


@dataclass(frozen=True)
class Segment:
    """One spacecraft's states over a span in which they are smooth."""

    times: Array
    states: Array  # a row holds position and velocity, in SI
    start: float
    stop: float

    def at(self, times: Array) -> Array:
        """Position, velocity and acceleration, indexed by derivative, time and axis."""
        nodes = min(_NODES, len(self.times))
        centres = np.convolve(self.times, np.ones(nodes) / nodes, "valid")
        firsts = np.searchsorted((centres[1:] + centres[:-1]) / 2, times)
        # In a long step the nearest states may lie on one side, and magnify their round-off.
        steps = np.diff(self.times)
        step = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(steps) - 1)
        around = np.pad(steps, 1, "edge")
        long = steps[step] > 4 * np.minimum(around[step], around[step + 2])
        firsts = np.where(long, np.clip(step - 1, 0, len(centres) - 1), firsts)
        result = np.empty((3, len(times), 3))
        for first in np.unique(firsts):
            chosen = firsts == first
            result[:, chosen] = self._hermite(slice(first, first + nodes), times[chosen])
        return result

    def thinned(self) -> "Segment":
        """With states about a day apart, or as near to that as still gives the others.

        Between closer ones, the rounding of their digits would outweigh the arms' acceleration.
        """
        times, spacing = self.times, _SPACING
        span, usual = times[-1] - times[0], np.median(np.diff(times))
        while usual < spacing / 2:
            count = max(round(span / spacing), min(_NODES - 1, math.ceil(4 * span / spacing)))
            places = np.searchsorted(times, np.linspace(times[0], times[-1], 4 * count + 1))
            kept, tested = np.unique(places[::4]), np.unique(places)
            states = np.array([self._smoothed(row, spacing / 2) for row in kept])
            fewer = Segment(times[kept], states, self.start, self.stop)
            if np.abs(fewer.at(times[tested])[0] - self.states[tested, :3]).max() < _ASTRAY:
                return fewer
            spacing /= 4
        return self

    def _smoothed(self, row: int, reach: float) -> Array:
        """A state, with the velocity that fits those within `reach` seconds of it."""
        time, state = self.times[row], self.states[row]
        near = slice(*np.searchsorted(self.times, [time - reach, time + reach]))
        offsets = self.times[near] - time
        if len(offsets) < 20:
            return np.asarray(state)
        fit = np.polyfit(offsets / np.abs(offsets).max(), self.states[near, 3:] - state[3:], 4)
        return np.concatenate([state[:3], state[3:] + fit[-1]])

    def _hermite(self, window: slice, times: Array) -> Array:
        """One polynomial gives all three, so the frame's rate is the derivative of its axes."""
        from scipy.interpolate import KroghInterpolator

        epochs, states = self.times[window], self.states[window]
        span = epochs[-1] - epochs[0]
        data = (states * np.repeat([1, span], 3)).reshape(-1, 3)
        curve = KroghInterpolator(np.repeat((epochs - epochs[0]) / span, 2), data)
        return (
            curve.derivatives((times - epochs[0]) / span, 3) / span ** np.arange(3)[:, None, None]
        )


class TabulatedOrbit(Orbit):
    """Three spacecraft, each a list of segments, over the span that all three cover."""

    def __init__(self, name: str, tracks: Sequence[Sequence[Segment]], digest: str) -> None:
        self.name, self._digest = name, digest
        self._tracks = tracks
        self._first = max(track[0].start for track in tracks)
        self.duration = min(track[-1].stop for track in tracks) - self._first
        if self.duration <= 0:
            raise OrbitError(f"The three spacecraft of {name} share no span of time.")
        for number, track in enumerate(tracks, 1):
            for segment in track:
                self._check_velocities(number, segment)
        positions = self.motion(0.0).value
        arms = positions - np.roll(positions, -1, axis=0)
        for index, arm in enumerate(np.linalg.norm(arms, axis=1)):
            if arm < 1e3:
                raise OrbitError(
                    f"{name} gives the same spacecraft twice: numbers {index + 1} and "
                    f"{(index + 1) % 3 + 1} are at the same place."
                )
        if np.linalg.norm(np.cross(arms[0], arms[1])) < 1e-6 * np.sum(arms**2):
            raise OrbitError(f"The three spacecraft of {name} lie on a line.")

    def _check_velocities(self, number: int, segment: Segment) -> None:
        steps, velocities = np.diff(segment.times), segment.states[:, 3:]
        travelled = np.diff(segment.states[:, :3], axis=0) / steps[:, None]
        error = np.linalg.norm(travelled - (velocities[1:] + velocities[:-1]) / 2, axis=1)
        worst = int(np.argmax(error))
        if error[worst] > _MISMATCH * np.linalg.norm(velocities, axis=1).max():
            raise OrbitError(
                f"In {self.name}, the velocities of spacecraft {number} do not match its "
                f"positions over the {steps[worst] / 86400:.3g} days from "
                f"{segment.times[worst] - self._first:.0f} s. Either states are missing there, or "
                "the units differ: OEM has km and km/s, and HDF5 m and m/s."
            )

    @property
    def digest(self) -> str:
        return self._digest

    def _motion(self, times: Array) -> Motion:
        epochs = times + self._first
        result = np.empty((3, len(times), 3, 3))
        for spacecraft, track in enumerate(self._tracks):
            # Where two segments share an epoch, the later one holds from there on.
            owners = np.searchsorted([segment.start for segment in track], epochs, "right") - 1
            for owner in np.unique(owners):
                chosen, segment = owners == owner, track[owner]
                if epochs[chosen].max() > segment.stop + 1e-3:
                    raise OrbitError(
                        f"The orbit {self.name} has a gap from {segment.stop - self._first:.0f} s "
                        f"to {track[owner + 1].start - self._first:.0f} s."
                    )
                result[:, chosen, spacecraft] = segment.at(epochs[chosen])
        return Motion(*result)


def read_hdf5(path: Path) -> TabulatedOrbit:
    try:
        with open_hdf5(path) as file:
            if "tcb/x" not in file and "tcb/sc_1" in file:
                raise OrbitError(
                    f"{path} is of LISA Orbits 1, whose layout is not read. Write it again with "
                    "version 2 or later."
                )
            names = ("tcb/x", "tcb/v")
            if sum(file[name].nbytes for name in names) > limits.ORBIT_BYTES:
                raise OrbitError(f"{path} is past the limit of {limits.ORBIT_BYTES // 2**20} MiB.")
            states = np.concatenate([file[name][()] for name in names], axis=-1)
            step = float(file.attrs["dt"])
    except OrbitError:
        raise
    except OSError as error:
        raise OrbitError(hdf5_fault(path, error)) from None
    except (KeyError, ValueError, TypeError):
        raise OrbitError(
            f"{path} is not a LISA Orbits file: it needs tcb/x, tcb/v and the attribute dt."
        ) from None
    if states.shape[1:] != (3, 6) or len(states) < 2 or not step > 0:
        raise OrbitError(f"{path} needs two or more states of three spacecraft, a step dt apart.")
    if not np.isfinite(states).all():
        raise OrbitError(f"{path} holds NaN or infinite values.")
    times = step * np.arange(len(states))
    segments = [Segment(times, states[:, k], 0, times[-1]) for k in range(3)]
    tables = b"".join(np.column_stack([times, each.states]).tobytes() for each in segments)
    tracks = [[segment.thinned()] for segment in segments]
    return TabulatedOrbit(path.name, tracks, hashlib.sha256(tables).hexdigest())
