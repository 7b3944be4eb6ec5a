"""Requirements on the science data: TDI's excess over its floor, and the strain sensitivity.

Both are ratios of spectra, and are taken for equal arms, where the nulls of TDI cancel from them.
The loop that is being checked stands for all three spacecraft, each with the tilt-to-length
coupling of its own links. Their working points differ by about a degree of opening angle.
"""

import numpy as np

from lisactl.design.specification import TdiLimit
from lisactl.dfacs.model import LoopModel
from lisactl.dfacs.noise_response import Scaling
from lisactl.errors import DesignError
from lisactl.frequency import tdi_response
from lisactl.frequency.densities import decade_maxima
from lisactl.frequency.science import strain_weights
from lisactl.frequency.sky_average import required_strain
from lisactl.frequency.tdi_response import MICHELSONS
from lisactl.numerics.maxima import peak_between_samples
from lisactl.orbit.links import SPACECRAFT
from lisactl.support.arrays import Array
from lisactl.verdicts.requirement import Requirement, new_requirement


class ScienceEvaluator:
    """Evaluates the requirements under `requirements.tdi`, of which there must be one.

    Attributes:
        powers: each source's power in X, Y and Z as a strain, (n_frequencies, 3), in 1/Hz.
    """

    def __init__(self, model: LoopModel) -> None:
        self._limits, nyquist = model.design.requirements.tdi.limits, model.design.dfacs.rate / 2
        ends = [min(end, nyquist) for limit in self._limits.values() for end in limit.band]
        if any(limit.band[0] >= nyquist for limit in self._limits.values()):
            raise DesignError("requirements.tdi: a band lies above half of dfacs.rate.")
        grid = tdi_response.fringe_grid([model], min(ends), max(ends))
        self._frequencies = frequencies = np.union1d(grid, ends)
        still = tdi_response.instrument_lengths(model.design, frequencies)
        fleet = [tdi_response.lengths_of(model, frequencies, still)] * len(SPACECRAFT)
        weights = strain_weights(tdi_response.light_times(model.design), frequencies)
        self.powers = tdi_response.source_powers(fleet, weights, frequencies)
        self._floors = tdi_response.source_powers([still] * len(SPACECRAFT), weights, frequencies)
        self._total, self._floor = sum(self.powers.values()), sum(self._floors.values())

    def requirements(self, scaling: Scaling) -> list[Requirement]:
        """The requirements, with some sources' powers multiplied by their factors."""
        total, floor = np.asarray(self._total), np.asarray(self._floor)
        for source in scaling.keys() & self.powers:
            total = total + (scaling[source] - 1) * self.powers[source]
            floor = floor + (scaling[source] - 1) * self._floors.get(source, 0.0)
        requirements = []
        if limit := self._limits.get("excess"):
            # Without a floor, any jitter at all is an infinite excess.
            with np.errstate(divide="ignore"):
                excess = np.sqrt(np.where(total > 0, total, 1) / np.where(total > 0, floor, 1))
            worst = MICHELSONS[int(np.argmax(excess[self._in_band(limit)].max(axis=0)))]
            requirements.append(self._worst("excess", excess, f"It is worst in {worst}."))
        if "strain" in self._limits:
            ratios = np.sqrt(total.mean(axis=1)) / required_strain(self._frequencies)
            requirements.append(self._worst("strain", ratios[:, None], ""))
        return requirements

    def _in_band(self, limit: TdiLimit) -> Array:
        return (self._frequencies >= limit.band[0]) & (self._frequencies <= limit.band[1])

    def _worst(self, quantity: str, curves: Array, remark: str) -> Requirement:
        """The requirement on the peak of some curves, (n_frequencies, n_curves), in its band."""
        limit = self._limits[quantity]
        frequencies, curves = self._frequencies[self._in_band(limit)], curves[self._in_band(limit)]
        values = curves.max(axis=1)
        value, frequency = peak_between_samples(frequencies, values)
        ratios = np.where(curves == values.max(), value, curves) / limit.limit
        by_curve = [decade_maxima(frequencies, curve) for curve in ratios.T]
        return new_requirement(
            "tdi",
            quantity=quantity,
            value=value,
            limit=limit.limit,
            unit="",
            frequency=frequency,
            by_decade=tuple(map(max, zip(*by_curve, strict=True))),
            branches=sum(by_curve, ()),
            remark=remark,
        )
