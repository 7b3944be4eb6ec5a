"""The load on the other thruster units once one is lost, and the allocation knows of it.

If the true units are those that the allocation assumes, a loss leaves the closed loop and the load
as they are. Otherwise it changes the matrix from the six thrust commands to the applied wrench, by
ΔW. That acts as a disturbance, so the commands c₀ become

    c = (I − G Λ ΔW)⁻¹ c₀,

with G the closed loop's response from a wrench to those commands, and Λ the thrusters' lag. By the
small-gain theorem the loop stays stable if G Λ ΔW is small at every frequency. Only where it is not
is the loop closed again. The lost unit's own noise stays in c₀, which is conservative.
"""

import functools
from typing import NamedTuple

import numpy as np

from lisactl.design import apply_changes
from lisactl.dfacs.model import THRUST_COMMANDS, LoopModel, nominal_table, with_plant
from lisactl.dfacs.noise_response import NoiseResponse, Scaling
from lisactl.hardware.thrusters import Bias, ThrusterSet, ThrustLoad, minimum_bias
from lisactl.plant.linear import THRUST
from lisactl.signals import INPUTS, prefixed
from lisactl.support.arrays import Array

_STATIC_FREQUENCY = 1e-9  # Hz; it stands for zero, at which an integrator has no response
_SMALL_GAIN = 0.5  # the most that the Frobenius norm of G Λ ΔW may be, on the grid
_MAX_CACHED_FALLBACKS = 16

# By the bytes of all that they depend on. Every case of a search has the same.
_FALLBACKS: dict[bytes, dict[str, tuple[ThrusterSet, Bias] | None]] = {}


class Degraded(NamedTuple):
    """The propulsion after a loss. Only the allocation and the ranges of `thrusters` are valid."""

    thrusters: ThrusterSet
    load: ThrustLoad
    bias: Array  # (n_units,), in N


def load_of(model: LoopModel, noise: NoiseResponse) -> ThrustLoad:
    """The mean and covariance of the thrust commands, whose `noise` is given."""
    return ThrustLoad((model.wiring.decoupling @ model.trim.demand)[THRUST], noise.covariance())


class ThrusterLosses:
    """The losses of one stable design's units.

    Args:
        noise: that of the model's thrust commands, without the `scaling`.
        scaling: applies to that noise, and to the noise of any loop that is closed again.
    """

    def __init__(self, model: LoopModel, noise: NoiseResponse, scaling: Scaling) -> None:
        self._model, self._thrusters = model, model.wiring.thrusters
        self._noise, self._scaling = noise, scaling
        self._true_configuration = self._thrusters.configuration * self._thrusters.gains

    def without(self, name: str, load: ThrustLoad) -> Degraded | None:
        """The propulsion without one unit, given the load with all of them.

        It is None if the others lack an axis. With true units that differ from the nominal ones,
        it is also None if they cannot hold the load, or if the loop is unstable.
        """
        if (fallback := self._fallbacks[name]) is None:
            return None
        others, (bias, shortfall) = fallback
        if np.array_equal(self._true_configuration, self._thrusters.nominal_configuration):
            return Degraded(others, load, bias)
        if shortfall is not None:
            return None
        new_load = self._updated_load(others, bias, load) or self._load_by_closing_again(name)
        return new_load and Degraded(others, new_load, bias)

    @functools.cached_property
    def _fallbacks(self) -> dict[str, tuple[ThrusterSet, Bias] | None]:
        """The allocation and the new bias after each loss; None if the others lack an axis."""
        units, load, factor = self._thrusters, self._model.bias_load, self._model.bias_factor
        inputs = [units.nominal_configuration, units.min_thrust, units.max_thrust, units.resolution]
        numbers = np.concatenate([*inputs, *load, [factor], units.bias_floor], axis=None)
        key = numbers.tobytes() + repr(units.names).encode()
        if key not in _FALLBACKS:
            if len(_FALLBACKS) >= _MAX_CACHED_FALLBACKS:
                _FALLBACKS.clear()
            sets = {name: units.without(name) for name in units.names}
            _FALLBACKS[key] = {
                name: (each, minimum_bias(each, load, factor))
                if each.missing_axis() is None
                else None
                for name, each in sets.items()
            }
        return _FALLBACKS[key]

    @functools.cached_property
    def _responses(self) -> tuple[Array, Array]:
        """G Λ, and the commands' cross-spectral matrix times the weight of its quadrature.

        Both are (1 + n_frequencies, 6, 6). The first entry is the static one, which has no weight.
        """
        model, with_static = self._model, np.append(_STATIC_FREQUENCY, self._noise.frequencies)
        wrench = prefixed("disturbance", [INPUTS[axis] for axis in THRUST])
        response = model.response(wrench, THRUST_COMMANDS, with_static)
        response *= model.sampled_solver.thrust_lag(with_static)[:, None, None]
        spectra = self._noise.scaled(self._scaling).weighted_cross_spectra()
        return response, np.insert(spectra, 0, 0, axis=0)

    def _updated_load(
        self, others: ThrusterSet, bias: Array, load: ThrustLoad
    ) -> ThrustLoad | None:
        """The load by the module's formula, or None if the gain is not small."""
        (response, spectra), scales = self._responses, self._thrusters.axis_scales
        mixing = self._model.wiring.actuator_mixing[np.ix_(THRUST, THRUST)]
        to_wrench = mixing @ self._true_configuration
        change = to_wrench @ (others.allocation - self._thrusters.allocation)  # ΔW
        gain = response @ change
        if np.linalg.norm(gain * scales[:, None] / scales, axis=(1, 2)).max() > _SMALL_GAIN:
            return None
        factor = np.linalg.inv(np.eye(6) - gain)
        constant = factor[0] @ (load.constant + response[0] @ to_wrench @ (bias - self._model.bias))
        covariance = (factor @ spectra @ factor.conj().swapaxes(1, 2)).sum(axis=0)
        return ThrustLoad(constant.real, covariance.real)

    def _load_by_closing_again(self, name: str) -> ThrustLoad | None:
        loss = {
            "dfacs.nominal": nominal_table(self._model),
            f"actuators.thrusters.units.{name}.enabled": False,
        }
        degraded = with_plant(self._model, apply_changes(self._model.design, loss))
        if not degraded.stable:
            return None
        return load_of(degraded, degraded.thrust_noise.scaled(self._scaling))
