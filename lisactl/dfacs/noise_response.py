"""The noise that each source puts into some outputs of the closed loop, with its phase.

Source k, with the amplitude spectral density a_k and the closed-loop response H_k, puts
h_k = H_k a_k into the outputs. The sources are independent, so the outputs' cross-spectral matrix
is Σ h_k h_kᴴ, and its diagonal holds their power spectral densities (PSDs).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lisactl.design.noise import NoiseSource
from lisactl.numerics.frequency_grids import quadrature_weights
from lisactl.support.arrays import Array

Scaling = Mapping[NoiseSource, float]  # a factor on the PSD of each of some sources


class NoiseResponse(NamedTuple):
    """The responses h of the module's docstring, for the sources whose level is not zero."""

    frequencies: Array  # (n_frequencies,), in Hz
    outputs: Sequence[str]
    sources: Sequence[NoiseSource]
    amplitudes: Array  # h, (n_frequencies, n_outputs, n_sources), in each output's unit per √Hz

    def of_outputs(self, outputs: Sequence[str]) -> "NoiseResponse":
        """The response of some of the outputs."""
        rows = [self.outputs.index(name) for name in outputs]
        return self._replace(outputs=outputs, amplitudes=self.amplitudes.take(rows, axis=1))

    def scaled(self, scaling: Scaling) -> "NoiseResponse":
        """The response with some sources' PSDs multiplied by their factors."""
        if not scaling:
            return self
        factors = [scaling.get(source, 1.0) for source in self.sources]
        return self._replace(amplitudes=self.amplitudes * np.sqrt(factors))

    def psds(self) -> Array:
        """The outputs' total PSDs, (n_frequencies, n_outputs)."""
        parts = self.amplitudes.view(float)  # the real and imaginary parts, side by side
        return np.vecdot(parts, parts)

    def psds_from(self, source: NoiseSource) -> Array:
        """One of the sources' contribution to `psds`."""
        return np.abs(self.amplitudes[..., self.sources.index(source)]) ** 2

    def weighted_cross_spectra(self) -> Array:
        """The cross-spectral matrix times its weight in a quadrature over the frequencies.

        The result is (n_frequencies, n_outputs, n_outputs), and its sum over the frequencies has
        the covariance as its real part.
        """
        h = self.amplitudes
        return quadrature_weights(self.frequencies)[:, None, None] * (h @ h.conj().swapaxes(1, 2))

    def covariance(self) -> Array:
        """The outputs' covariance over the span of the frequencies, (n_outputs, n_outputs)."""
        parts = self.amplitudes.view(float)
        return np.tensordot(quadrature_weights(self.frequencies), parts @ parts.swapaxes(1, 2), 1)
