"""The requirements of one stable design in one mode, evaluated in the linear sampled loop.

Each has a ratio that must not exceed one:

    spectra     the largest value, over a band, of an output's ASD divided by its mask
    rms         an output's RMS over a band, divided by its limit
    authority   (|trim value| + k σ) / the hardware's limit; see `authority.py`
    margins     a loop's required stability margin, divided by its actual margin
                (likewise its crossover); or its peak sensitivity, divided by its limit
    multi_loop  the required disk margin of all loops at once, divided by the actual one
    transfers   the largest value, over a band, of a response's magnitude divided by its mask
    tdi         TDI over its floor, or the strain sensitivity over the required curve, divided
                by its limit; see `science.py`
    trim        the command that would balance the constant forces, divided by its limit;
                this one is listed only if the command is beyond that limit

An ASD is an amplitude spectral density, and a PSD is its square. A mask is an upper limit on an
ASD. The standard deviation σ covers the *whole band*, from below the slowest loop up to the Nyquist
frequency, and k is `requirements.authority_factor`.
"""

from collections.abc import Mapping

import numpy as np

from lisactl.design.noise import NoiseSource
from lisactl.design.specification import Mask
from lisactl.dfacs.model import THRUST_COMMANDS, LoopModel
from lisactl.dfacs.noise_response import Scaling
from lisactl.errors import DesignError
from lisactl.frequency.densities import band_rms, decade_maxima, mask_curve
from lisactl.frequency.margins import MARGIN_LABELS, LoopMargins, judge_margin, required_margins
from lisactl.hardware.wiring import trim_overloads
from lisactl.numerics.frequency_grids import quadrature_weights
from lisactl.numerics.maxima import peak_between_samples
from lisactl.support import plotting
from lisactl.support.arrays import Array
from lisactl.verdicts.authority import (
    LimitedSignal,
    ThrustUtilisation,
    limited_signals,
    thruster_utilisations,
)
from lisactl.verdicts.requirement import Requirement, new_requirement
from lisactl.verdicts.responses import response_requirements
from lisactl.verdicts.science import ScienceEvaluator

_MARGIN_UNITS = {"crossover": "Hz"} | {name: unit for name, (_, unit) in MARGIN_LABELS.items()}


class NoiseEvaluator:
    """Evaluates the requirements that depend on noise: spectra, RMS limits, authority and TDI.

    The closed loop is solved once, on the union of all their frequency grids. The sources are
    independent, so their PSDs add, and one of them can be scaled without another solution.
    """

    def __init__(self, model: LoopModel) -> None:
        self._model, self._specification, self._units = (
            model,
            model.design.requirements,
            model.signals.units,
        )
        self._limited_signals = limited_signals(model)
        band_limits = [*self._specification.spectra.items(), *self._specification.rms.items()]
        lowest, nyquist = model.whole_band
        self._band_grids: dict[tuple[float, ...], Array] = {}  # frequencies in Hz, by band
        for name, limit in band_limits:
            if limit.band[0] >= nyquist:  # the loop's noises end there
                raise DesignError(
                    f"requirements: the band of {name} lies above half of dfacs.rate."
                )
            if limit.band not in self._band_grids:
                self._band_grids[limit.band] = model.band_grid(
                    limit.band[0], min(limit.band[1], nyquist)
                )
        # Within a requirement's band, that band's grid serves the whole-band integral too.
        outside_bands = model.band_grid(lowest, nyquist)
        for grid in self._band_grids.values():
            outside_bands = outside_bands[(outside_bands < grid[0]) | (outside_bands > grid[-1])]
        self._frequencies = np.unique(np.concatenate([outside_bands, *self._band_grids.values()]))
        self._in_whole_band = self._frequencies >= lowest
        outputs = [*(name for name, _ in band_limits), *self._limited_signals]
        # Without bands this is the grid of `thrust_noise`, which then needs no solution of its own.
        self._includes_thrust = bool(model.wiring.thrusters.names) and not band_limits
        self._outputs = list(dict.fromkeys(outputs + THRUST_COMMANDS * self._includes_thrust))
        self._noise = model.noise_response(self._outputs, self._frequencies)
        self._total_psd = self._noise.psds()
        self._science = ScienceEvaluator(model) if self._specification.tdi.limits else None

    @property
    def sources(self) -> list[NoiseSource]:
        """The sources that reach some requirement."""
        reaching = [each for each in self._noise.sources if self._noise.psds_from(each).any()]
        return list(dict.fromkeys([*reaching, *(self._science.powers if self._science else ())]))

    def requirements(self, scaling: Scaling) -> list[Requirement]:
        """The requirements, with some sources' PSDs multiplied by their factors."""
        psd = self._total_psd
        for source in scaling.keys() & self._noise.sources:
            psd = psd + (scaling[source] - 1) * self._noise.psds_from(source)
        asds = dict(zip(self._outputs, np.sqrt(psd).T, strict=True))
        weights = quadrature_weights(self._frequencies[self._in_whole_band])
        variances = weights @ psd[self._in_whole_band]
        sigmas = dict(zip(self._outputs, np.sqrt(variances).tolist(), strict=True))

        def grid_and_asd(output: str, grid: Array) -> tuple[Array, Array]:
            return grid, asds[output][np.searchsorted(self._frequencies, grid)]

        requirements = [
            _mask_requirement(
                name, self._units[name], mask, *grid_and_asd(name, self._band_grids[mask.band])
            )
            for name, mask in self._specification.spectra.items()
        ]
        for name, rms_limit in self._specification.rms.items():
            rms = band_rms(*grid_and_asd(name, self._band_grids[rms_limit.band]))
            requirements.append(
                new_requirement(
                    "rms",
                    name,
                    value=rms,
                    limit=rms_limit.limit,
                    unit=self._units[name],
                    whole_band=sigmas[name],
                )
            )
        for name, signal in self._limited_signals.items():
            requirements.append(self._authority_requirement(name, signal, sigmas[name]))
        if self._model.wiring.thrusters.names:
            thrust_noise = (
                self._noise.of_outputs(THRUST_COMMANDS)
                if self._includes_thrust
                else self._model.thrust_noise
            )
            utilisations = thruster_utilisations(self._model, thrust_noise, scaling)
            for quantity, by_unit in zip(("thrust", "without"), utilisations, strict=True):
                requirements += [
                    _thruster_requirement(name, quantity, utilisation)
                    for name, utilisation in by_unit.items()
                ]
        if self._science:
            requirements += self._science.requirements(scaling)
        return requirements

    def _authority_requirement(self, name: str, signal: LimitedSignal, sigma: float) -> Requirement:
        excursion = self._specification.authority_factor * sigma
        extremes = excursion + signal.trim_value, excursion - signal.trim_value
        return new_requirement(
            "authority",
            name,
            signal.quantity,
            value=max(extremes),
            limit=signal.limit,
            unit=self._units[name],
            whole_band=sigma,
            branches=tuple(extreme / signal.limit for extreme in extremes),
        )


def evaluate_requirements(
    model: LoopModel, margins: Mapping[str, LoopMargins]
) -> list[Requirement]:
    """The requirements of a stable closed loop in one mode. `margins` are given by loop."""
    requirements = NoiseEvaluator(model).requirements({})
    for loop in margins.values():
        minima = required_margins(model.design, loop.name)
        requirements += [
            _margin_requirement(loop, margin_name, minimum)
            for margin_name, minimum in minima.items()
        ]
    requirements += response_requirements(model)
    for name, (command, limit) in trim_overloads(model.design, model.wiring).items():
        unit = model.signals.units[name]
        requirements.append(new_requirement("trim", name, value=command, limit=limit, unit=unit))
    return requirements


def _thruster_requirement(name: str, quantity: str, utilisation: ThrustUtilisation) -> Requirement:
    return new_requirement(
        "authority",
        name,
        quantity,
        value=utilisation.required,
        limit=utilisation.available,
        unit="N",
        ratio=utilisation.ratio,
        whole_band=utilisation.standard_deviation,
        branches=utilisation.branches,
    )


def _mask_requirement(
    output: str, unit: str, mask: Mask, frequencies: Array, asd: Array
) -> Requirement:
    """The peak of r = ASD / mask over the mask's band, and its largest value in each decade.

    Args:
        output: the closed-loop output's name.
        unit: the output's unit.
        mask: the limit on its ASD.
        frequencies: the grid of the mask's band, (n_frequencies,), in Hz.
        asd: the output's total ASD there, (n_frequencies,), in `unit` per √Hz.
    """
    ratios = asd / mask_curve(mask, frequencies)
    ratio, frequency = peak_between_samples(frequencies, ratios)
    refined = np.where(np.arange(len(ratios)) == np.argmax(ratios), ratio, ratios)
    limit = float(mask_curve(mask, np.array([frequency]))[0])
    return new_requirement(
        "spectra",
        output,
        value=float(ratio * limit),
        limit=limit,
        unit=plotting.per_root_hertz(unit),
        ratio=float(ratio),
        frequency=float(frequency),
        by_decade=decade_maxima(frequencies, refined),
    )


def _margin_requirement(loop: LoopMargins, margin_name: str, limit: float) -> Requirement:
    """The requirement on one margin of a loop. `margin_name` is a field of `LoopMargins`."""
    ratio, value, frequency = judge_margin(loop, margin_name, limit)
    return new_requirement(
        "margins",
        loop.name,
        margin_name,
        value=value,
        limit=limit,
        unit=_MARGIN_UNITS.get(margin_name, ""),
        ratio=ratio,
        frequency=frequency,
    )
