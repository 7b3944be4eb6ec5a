"""Time-delay interferometry through PyTDI, and the closed form that it should reach."""

import dataclasses
import math

import numpy as np

from lisactl.constellation.beats import BEAT_UNITS
from lisactl.constellation.links import LINKS, ORDER, REACH
from lisactl.design import Design, require_design
from lisactl.errors import SimulationError
from lisactl.noise.spectrum import spectrum_of
from lisactl.orbit.base import SPEED_OF_LIGHT
from lisactl.orbit.loading import load_orbit
from lisactl.runs.recording import check_room
from lisactl.runs.run import Run, header_of
from lisactl.signals import SIDES
from lisactl.support.arrays import Array, Frequencies, frequency_array
from lisactl.support.libraries import quiet_import

MICHELSONS = ("X", "Y", "Z")
_ORTHOGONAL = {
    "A": np.array([-1, 0, 1]) / math.sqrt(2),
    "E": np.array([1, -2, 1]) / math.sqrt(6),
    "T": np.array([1, 1, 1]) / math.sqrt(3),
}
_PIECE = 2**14  # samples given to PyTDI at once; it is fastest while they fit the cache


def margins_of(beats: Run) -> tuple[int, int]:
    """How many samples TDI cannot use, at the start and at the end."""
    if not isinstance(beats, Run) or not set(BEAT_UNITS) <= set(beats.names):
        raise SimulationError("TDI takes the beat notes that simulate_constellation returns.")
    longest = max(float(beats[f"d_{link.name}"][:: 2**10].max(initial=0)) for link in LINKS)
    # Light crosses an arm eight times, after one crossing to start up. Each shift interpolates.
    start, end = math.ceil(9 * longest * beats.rate) + 6 * REACH, 6 * REACH
    if beats.samples < start + end + 2:
        raise SimulationError(
            f"TDI needs beat notes longer than {(start + end + 2) / beats.rate:.0f} s, "
            "its start-up; "
            f"these last {beats.samples / beats.rate:g} s."
        )
    return start, end


def tdi(beats: Run) -> Run:
    """Second-generation X, Y, Z and A, E, T in fractional frequency, less the start-up samples."""
    before, after = margins_of(beats)
    count = beats.samples - before - after
    check_room(len(MICHELSONS) + len(_ORTHOGONAL), count, None)
    pytdi, intervar, michelson = map(quiet_import, ("pytdi", "pytdi.intervar", "pytdi.michelson"))
    michelsons = np.empty((len(MICHELSONS), count))
    for first in range(0, count, _PIECE):
        span = slice(first, first + _PIECE + before + after)
        measurements, delays = (
            {
                f"{kind}_{link.name}": np.array(beats[f"{kind}_{link.name}"][span])
                for kind in kinds
                for link in LINKS
            }
            for kinds in (("sci", "tmi", "ref"), ("d",))
        )
        data = pytdi.Data(measurements, delays, beats.rate)
        etas = intervar.compute_etas(data, order=ORDER)
        for turn, row in enumerate(michelsons):
            whole = michelson.compute_factorized_michelson(data, etas=etas, rot=turn, order=ORDER)
            row[first : first + _PIECE] = whole[before:-after]
    return as_tdi(beats, before, michelsons)


def as_tdi(source: Run, first: int, michelsons: Array) -> Run:
    """A run of all six combinations, starting at sample `first` of the run that it came from."""
    signals = dict(zip(MICHELSONS, michelsons, strict=True))
    signals |= {name: weights @ michelsons for name, weights in _ORTHOGONAL.items()}
    header = header_of(source)
    start = header.start + first / source.rate
    return Run(dataclasses.replace(header, units=dict.fromkeys(signals, ""), start=start), signals)


def arm_length(design: Design) -> float:
    """The mean light travel time of the two arms of X, at the design's epoch."""
    orbit = load_orbit(design.orbit.source)
    return float(
        np.mean([orbit.light_time(*link, design.orbit.start) for link in LINKS if 1 in link])
    )


def tdi_floor(design: Design, frequencies: Frequencies) -> Array:
    """The amplitude spectral density of X for equal arms, with no spacecraft motion at all."""
    points = frequency_array(frequencies)
    omega = 2 * np.pi * points
    phase = omega * arm_length(require_design(design))

    def power(kind: str) -> Array:
        return np.mean([spectrum_of(design, f"{kind}{k}").asd(points) ** 2 for k in SIDES], axis=0)

    test_mass = (
        power("fx") / (design.test_mass.mass * omega**2) ** 2 + power("ifo_x") + power("tmi") / 4
    )
    displacement = power("long_arm") + power("reference") + (3 + np.cos(2 * phase)) * test_mass
    return (
        8
        * np.abs(np.sin(phase) * np.sin(2 * phase))
        * omega
        / SPEED_OF_LIGHT
        * np.sqrt(displacement)
    )
