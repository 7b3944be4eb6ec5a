"""The frequency response of time-delay interferometry (TDI), to noise and to gravitational waves.

At one frequency, the delay along link ij is the factor D_ij = exp(−jω L_ij). With the lasers' noise
cancelled, the steps of `constellation/combinations.py` are then sums:

    ξ_ij = received_ij + D_ij sent_ji + (reference − test_mass)_ij / 2 + D_ij (the same)_ji / 2
    η_ij = ξ_ij + D_ij (reference_ji − reference_jk) / 2      on the links 12, 23 and 31
    η_ij = ξ_ij + (reference_ik − reference_ij) / 2           on the others
    X = (1 − D_121 D_131) [(1 − D_121) (η_13 + D_13 η_31) − (1 − D_131) (η_12 + D_12 η_21)]

With equal arms, X is a common factor times the *round trips* (η_13 + D η_31) − (η_12 + D η_21).
That factor cancels in a ratio of two spectra, so ratios are formed from the round trips alone.

The spacecraft's jitter cancels in ξ. What remains of it enters by the four `COUPLINGS`.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lisactl.design import Design
from lisactl.design.noise import NoiseSource, noise_sources
from lisactl.dfacs.model import LoopModel
from lisactl.hardware.optics import READ_OUTS, RECEIVED, REFERENCE, SENT, TEST_MASS, terms_of
from lisactl.noise.spectrum import spectrum_of
from lisactl.numerics.frequency_grids import resolving_grid
from lisactl.orbit.base import SPEED_OF_LIGHT, Orbit
from lisactl.orbit.links import LINKS, SPACECRAFT, Link
from lisactl.orbit.loading import load_orbit
from lisactl.signals import COMMON, SIDES
from lisactl.support.arrays import Array

MICHELSONS = ("X", "Y", "Z")
COMBINATIONS = dict(zip(MICHELSONS, np.eye(3), strict=True)) | {  # the weights of X, Y and Z
    "A": np.array([-1, 0, 1]) / math.sqrt(2),
    "E": np.array([1, -2, 1]) / math.sqrt(6),
    "T": np.array([1, 1, 1]) / math.sqrt(3),
}
INSTRUMENT = "instrument"  # the noise that there would be without any motion of the spacecraft
COUPLINGS = ("stiffness", "actuation_cross_talk", "sensing_cross_talk", "tilt_to_length")
_POINTS_PER_FRINGE = 12  # of a grid, in each period 1 / (2 L) of the round trips' response
_MAX_FRINGE_POINTS = 4000

# The *lengths* of one side, in m, through which noise reaches the channels, each with its coupling.
# The first three are parts of the test mass's inertial displacement along the arm.
_LENGTHS = {
    "own_noise": INSTRUMENT,
    "stiffness": "stiffness",
    "actuation": "actuation_cross_talk",
    "ifo_noise": INSTRUMENT,
    "ifo_cross_talk": "sensing_cross_talk",
    "beam_eta": "tilt_to_length",
    "beam_phi": "tilt_to_length",
    **dict.fromkeys(READ_OUTS, INSTRUMENT),
}
_PLACES = {name: place for place, name in enumerate(_LENGTHS)}
# Among the lengths of both sides, the places of the beams' angles eta1, phi1, eta2 and phi2.
BEAM_PLACES = [
    k * len(_LENGTHS) + _PLACES[f"beam_{angle}"] for k in (0, 1) for angle in ("eta", "phi")
]
_TARGETS = ("x", "eta", "phi", "applied_fx", "beam_eta", "beam_phi")  # of one side

LightTimes = Mapping[Link, float]  # in s


def light_times(design: Design) -> dict[Link, float]:
    """Each link's light travel time at the design's epoch, in s."""
    return _light_times(load_orbit(design.orbit.source), design.orbit.start)


@functools.lru_cache(maxsize=16)
def _light_times(orbit: Orbit, time: float) -> dict[Link, float]:
    return {link: float(orbit.light_time(*link, time)) for link in LINKS}


def mean_light_time(design: Design) -> float:
    return float(np.mean(list(light_times(design).values())))


def fringe_grid(models: Sequence[LoopModel], low: float, high: float) -> Array:
    """Frequencies in Hz that resolve TDI's fringes, and the resonances of all loops and noises."""
    fringe = 1 / (2 * mean_light_time(models[0].design))
    step = max(fringe / _POINTS_PER_FRINGE, high / _MAX_FRINGE_POINTS)
    even = np.arange(max(low, 15 * step), high, step)  # below, a logarithmic grid is as fine
    names = [f"{kind}{side}" for kind in READ_OUTS for side in SIDES]
    poles = [pole for m in models for name in names for pole in spectrum_of(m.design, name).poles]
    grids = [even, resolving_grid(low, high, poles), models[0].band_grid(low, high)]
    # The three spacecraft's resonances are nearly the same, unless their designs differ.
    first = models[0].design
    grids += [
        model.band_grid(low, high)
        for model in models[1:]
        if model.design.model_copy(update={"orbit": first.orbit}) != first
    ]
    return np.unique(np.concatenate(grids))


def channel_weights(times: LightTimes, frequencies: Array, round_trips: bool = False) -> Array:
    """The weight of each MOSA's channels in X, Y and Z, (3, 6 links, 4 channels, n_frequencies).

    With `round_trips`, the arms are taken as equal, and the common factor is left out.
    """
    if round_trips:
        times = dict.fromkeys(times, float(np.mean(list(times.values()))))
    delay = {link: np.exp(-2j * np.pi * frequencies * time) for link, time in times.items()}
    weights = np.zeros((len(MICHELSONS), len(LINKS), 4, len(frequencies)), complex)
    for of_link, centre in zip(weights, SPACECRAFT, strict=True):
        first, second = (link for link in LINKS if link.receiver == centre)
        first_trip, second_trip = (delay[link] * delay[link.distant] for link in (first, second))
        common = 1 - first_trip * second_trip
        arms = {first: -common * (1 - second_trip), second: common * (1 - first_trip)}
        if round_trips:
            arms = {first: -np.ones_like(common), second: np.ones_like(common)}
        for arm, factor in arms.items():
            for link, weight in ((arm, factor), (arm.distant, factor * delay[arm])):
                _add_eta(dict(zip(LINKS, of_link, strict=True)), link, weight, delay[link])
    return weights


def _add_eta(channels: Mapping[Link, Array], link: Link, weight: Array, delay: Array) -> None:
    """Add weight × η of one link, in place, to each MOSA's weights, (4, n_frequencies)."""
    for mosa, channel, factor in ((link, RECEIVED, weight), (link.distant, SENT, weight * delay)):
        channels[mosa][channel] += factor
        channels[mosa][REFERENCE] += factor / 2
        channels[mosa][TEST_MASS] -= factor / 2
    mosa, factor = (link.distant, weight * delay) if link.side == 1 else (link.adjacent, weight)
    channels[mosa][REFERENCE] += factor / 2
    channels[mosa.adjacent][REFERENCE] -= factor / 2


class Lengths(NamedTuple):
    """The displacement noise of one spacecraft: each source's amplitude in each of `_LENGTHS`."""

    design: Design
    sources: list[NoiseSource]
    amplitudes: Array  # complex, (n_frequencies, 2 sides × n_lengths, n_sources), in m/√Hz


def instrument_lengths(design: Design, frequencies: Array) -> Lengths:
    """The lengths of a spacecraft that does not move: those of `INSTRUMENT` alone."""
    sources = noise_sources(COMMON)
    kinds = {"fx": "own_noise", "ifo_x": "ifo_noise"} | {kind: kind for kind in READ_OUTS}
    names = [(f"{kind}{side}", side, length) for kind, length in kinds.items() for side in SIDES]
    amplitudes = np.zeros((len(frequencies), len(SIDES), len(_LENGTHS), len(names)), complex)
    for column, (name, side, length) in enumerate(names):
        density = spectrum_of(design, name).asd(frequencies)
        if length == "own_noise":
            density /= -design.test_mass.masses[side - 1] * (2 * np.pi * frequencies) ** 2
        amplitudes[:, side - 1, _PLACES[length], column] = density
    own = [sources[name] for name, _, _ in names]
    return Lengths(design, own, amplitudes.reshape(len(frequencies), -1, len(names)))


def length_responses(model: LoopModel, ports: Sequence[str], frequencies: Array) -> Array:
    """The motion's lengths for unit inputs, (n_frequencies, 2 sides, n_lengths, n_ports).

    Those of `INSTRUMENT` are zero.
    """
    design, s = model.design, 2j * np.pi * frequencies[:, None]
    targets = [f"{name}{side}" for side in SIDES for name in _TARGETS]
    responses = model.response(ports, targets, frequencies)
    # A force is held over each step, so the velocity is its sum, and the length that over s.
    per_acceleration = 1 / (s * model.wiring.timing.transfer_variable(s, sampled=True))
    lengths = np.zeros((len(s), len(SIDES), len(_LENGTHS), len(ports)), complex)
    for side, response in zip(SIDES, np.split(responses, len(SIDES), axis=1), strict=True):
        x, _, _, force, beam_eta, beam_phi = np.moveaxis(response, 1, 0)
        actuation = force - (np.array(ports) == f"noise_fx{side}")
        ifo = COMMON.sensors.places(each.name for each in COMMON.sensors.of_kind("ifo", side))
        parts = {
            "stiffness": design.test_mass.stiffnesses[side - 1][0] * x / s**2,
            "actuation": per_acceleration * actuation / design.test_mass.masses[side - 1],
            "ifo_cross_talk": (model.wiring.sensor_mixing[ifo[0], ifo] - [1, 0, 0])
            @ response[:, :3],
            "beam_eta": beam_eta,
            "beam_phi": beam_phi,
        }
        for name, part in parts.items():
            lengths[:, side - 1, _PLACES[name]] = part
    return lengths


def lengths_of(model: LoopModel, frequencies: Array, still: Lengths | None = None) -> Lengths:
    """The lengths of a stable loop. The sources of `instrument_lengths` come first.

    Args:
        still: the result of `instrument_lengths`, if the caller has it already.
    """
    still, spectra = still or instrument_lengths(model.design, frequencies), model.noise_spectra
    in_loop = [source for source, spectrum in spectra.items() if spectrum.level]
    if not in_loop:
        return still
    # In this order most columns are copied as one slice, which is ten times as fast as by index.
    shared = [source for source in still.sources if source in in_loop]
    others = [source for source in in_loop if source not in shared]
    in_loop = shared + others
    densities = {each: each.asd(frequencies) for each in {spectra[k] for k in in_loop}}
    moving = length_responses(model, [source.port for source in in_loop], frequencies)
    moving *= np.column_stack([densities[spectra[k]] for k in in_loop])[:, None, None]
    moving = moving.reshape(len(frequencies), -1, len(in_loop))
    amplitudes = np.concatenate([still.amplitudes, moving[..., len(shared) :]], axis=2)
    places = [still.sources.index(source) for source in shared]
    amplitudes[..., places] += moving[..., : len(shared)]
    return Lengths(model.design, still.sources + others, amplitudes)


def _length_weights(design: Design, link: Link) -> Array:
    """The weight of each length in each channel of one MOSA, over s / c, (4, n_lengths).

    The point C moves with the test mass, less its position x in the housing, plus the housing's
    rotation times C's offset. x cancels between the channels, and is left out.
    """
    _, y, z = getattr(design.constellation, f"point_c{link.side}")
    inertial = dict.fromkeys(("own_noise", "stiffness", "actuation"), 1.0)
    made_of = {
        "velocity_of_c": inertial | {"beam_eta": -z, "beam_phi": y},
        "velocity_in_housing": {},
        "ifo_error": {"ifo_noise": 1.0, "ifo_cross_talk": 1.0},
    }
    weights = np.zeros((4, len(_LENGTHS)))
    for channel, signal, weight, is_path in terms_of(design, link):
        for length, share in made_of.get(signal, {signal: 1.0}).items():
            weights[channel, _PLACES[length]] += (-weight if is_path else weight) * share
    return weights


def michelson_amplitudes(
    lengths: Lengths, number: int, weights: Array, frequencies: Array, coupling: str | None = None
) -> Array:
    """The noise amplitude of each of one spacecraft's sources in the TDI combinations X, Y and Z.

    The result is complex, (n_frequencies, 3, n_sources), and in fractional frequency per √Hz.

    Args:
        number: the spacecraft's, from 1 to 3.
        weights: from `channel_weights`.
        coupling: one of `COUPLINGS`, or `INSTRUMENT`, to take that part alone.
    """
    by_length = np.concatenate(
        [
            np.tensordot(weights[:, place].T, _length_weights(lengths.design, link), (1, 0))
            for place, link in enumerate(LINKS)
            if link.receiver == number
        ],
        axis=2,
    )
    if coupling:
        by_length *= np.tile([each == coupling for each in _LENGTHS.values()], len(SIDES))
    return (
        by_length * (2j * np.pi * frequencies / SPEED_OF_LIGHT)[:, None, None]
    ) @ lengths.amplitudes


def source_powers(
    fleet: Sequence[Lengths], weights: Array, frequencies: Array, coupling: str | None = None
) -> dict[NoiseSource, Array]:
    """Each source's power spectral density in X, Y and Z, (n_frequencies, 3), over all spacecraft.

    Other weights of as many combinations give the power in those.
    """
    powers: dict[NoiseSource, Array] = {}
    for number, lengths in zip(SPACECRAFT, fleet, strict=True):
        amplitudes = michelson_amplitudes(lengths, number, weights, frequencies, coupling)
        each = np.moveaxis(amplitudes.real**2 + amplitudes.imag**2, 2, 0)
        for source, power in zip(lengths.sources, each, strict=True):
            powers[source] = powers[source] + power if source in powers else power
    return powers
