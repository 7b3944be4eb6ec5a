"""`LoopModel`: the internal form of a design's closed loop, which every analysis takes.

A model joins a `Wiring` (the linear plant, sensors, actuators and timing) to a `Controller`. Each
of the 16 loops turns its error into a *demand*, an acceleration. The decoupling matrix turns the
demands into 20 *commands*, which are forces and torques. Six of them are the spacecraft's thrust.

A design may share those six among n_units thrusters, or *units*. A unit can only push, so each is
given a constant *bias* thrust, about which it works. The bias is designed for a *load*: the mean
and the covariance of the six thrust commands.

Frequencies are in Hz, and poles in rad/s. Results are those of the sampled loop unless they say
otherwise.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lisactl.controllers.blocks import Controller, signal_weights
from lisactl.controllers.shaping import design_controller
from lisactl.design import Design, apply_changes
from lisactl.design.noise import NoiseSource
from lisactl.design.specification import MEASUREMENT_BAND
from lisactl.design.tree import as_tree
from lisactl.dfacs import stability
from lisactl.dfacs.noise_response import NoiseResponse
from lisactl.dfacs.response import FrequencyResponseSolver
from lisactl.dfacs.trim import Trim, trim
from lisactl.errors import DesignError, UnstableError
from lisactl.hardware.instruments import constant_forces
from lisactl.hardware.loops import nominal_masses
from lisactl.hardware.thrusters import ThrustLoad, checked_bias, describe_wrench, minimum_bias
from lisactl.hardware.wiring import Wiring, wiring_of
from lisactl.noise.spectrum import NoiseSpectrum, loop_spectra
from lisactl.numerics.frequency_grids import LoopGainGrid, adaptive_gain_grid, resolving_grid
from lisactl.plant.linear import THRUST
from lisactl.signals import INPUTS, LOOPS, Signals, prefixed
from lisactl.support.arrays import Array
from lisactl.support.libraries import one_blas_thread
from lisactl.support.table import hertz

THRUST_COMMANDS = prefixed("command", [INPUTS[axis] for axis in THRUST])
# In rad/s: ten times the orbital angular frequency. A root that is slower than this comes from the
# orbit's rotation, and not from a loop.
_ORBITAL_OMEGA_LIMIT = 2e-6
_STANDARD_GRAVITY = 9.80665  # m/s²
_JULIAN_YEAR = 365.25 * 86400  # s


@dataclass(frozen=True, eq=False)
class LoopModel:
    """The linear closed loop of one design: its plant, sensors, actuators and controller.

    It is immutable, so poles, trim and loop gains are computed on first use and cached.
    """

    design: Design
    wiring: Wiring
    sampled_solver: FrequencyResponseSolver
    unscaled_controller: Controller  # before the loops' `gain` factors
    controller: Controller  # with those factors: the one that closes the loop

    @property
    def signals(self) -> Signals:
        return self.wiring.signals

    @functools.cached_property
    def continuous_solver(self) -> FrequencyResponseSolver:
        return FrequencyResponseSolver(self.wiring, sampled=False)

    @functools.cached_property
    def poles(self) -> Array:
        """The poles, (n_poles,), in rad/s, least stable first.

        The two poles of the hinges' uncontrolled common mode are left out: see `stability.py`.
        """
        try:
            with one_blas_thread(), np.errstate(over="raise", invalid="raise"):
                return stability.closed_poles(self.wiring, self.controller)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise DesignError(
                "loops: a controller's gain overflows, or it has a pole at twice dfacs.rate in "
                "rad/s, where it cannot be sampled."
            ) from None

    @property
    def stable(self) -> bool:
        return bool(self.poles[0].real < -stability.MIN_DECAY_RATE)

    @functools.cached_property
    def unstable_loops(self) -> tuple[str, ...]:
        """The loops that take part in the poles that do not decay, and any that are left open."""
        if self.stable:
            return ()
        with one_blas_thread():
            involved = stability.unstable_loops(self.wiring, self.controller)
        return tuple(name for name in LOOPS if name in involved or not self.design.loop(name).gain)

    @property
    def stability_summary(self) -> str:
        """One sentence on stability, with the time constant of the least stable pole."""
        pole = self.poles[0]
        if self.stable:
            return (
                f"Stable: the slowest pole decays with a time constant of {-1 / pole.real:.0f} s."
            )
        n_unstable = np.count_nonzero(self.poles.real >= -stability.MIN_DECAY_RATE)
        worst = "does not decay"
        if pole.real > 1e-7:
            worst = f"grows with a time constant of {1 / pole.real:.3g} s"
        if abs(pole.imag) > _ORBITAL_OMEGA_LIMIT:
            worst += f" and oscillates at {hertz(abs(pole.imag) / (2 * np.pi))}"
        summary = f"UNSTABLE: {n_unstable} of its poles fail to decay; the worst {worst}."
        if loops := self.unstable_loops:
            at_fault = "loops at fault are" if len(loops) > 1 else "loop at fault is"
            summary += f" The {at_fault} {', '.join(loops)}."
        return summary

    @property
    def verdict(self) -> str:
        """The stability summary, and the motion that it leaves out."""
        return f"{self.stability_summary} Uncontrolled by design: the {stability.UNCONTROLLED[0]}."

    def require_stable(self, result: str) -> None:
        """Refuse to give a `result`, such as "noise budget", that only a stable loop has."""
        if not self.stable:
            raise UnstableError(f"'{self.design.name}' has no {result}. {self.verdict}")

    @functools.cached_property
    def sensors_in_use(self) -> Array:
        """Whether some controller takes each reading, itself or in an error, (n_sensors,)."""
        return np.any(signal_weights(self.wiring.coordinates)[1][self.controller.columns], axis=0)

    def takes_guidance(self, loop: str) -> bool:
        """Whether a loop's controller takes its guidance, itself or in its error."""
        index = LOOPS.index(loop)
        taken = self.controller.columns[self.controller.rows == index]
        return bool(signal_weights(self.wiring.coordinates)[0][taken, index].any())

    def sensitivity_matrix(self, frequencies: Array, sampled: bool) -> Array:
        """S, from a disturbance of each coordinate to the measured ones, (n_frequencies, 16, 16).

        Every sensor sees the disturbance. If all controllers take errors, S is also the response
        from the guidance to the errors.
        """
        sources, wiring = self.signals.sources, self.wiring
        errors = self.signals.targets.part("error")
        response = self.response(sources.part("sensor_noise"), errors, frequencies, sampled)
        return -response @ wiring.sensing @ np.linalg.pinv(wiring.state_to_coordinate)

    def response(
        self,
        sources: Sequence[str],
        targets: Sequence[str],
        frequencies: Array,
        sampled: bool = True,
    ) -> Array:
        """The closed loop's complex gains, (n_frequencies, n_targets, n_sources), in SI units."""
        if sampled:
            require_below_nyquist(self.design, frequencies)
        solver = self.sampled_solver if sampled else self.continuous_solver
        return solver.response(self.controller, frequencies, sources, targets)

    @functools.cached_property
    def noise_spectra(self) -> dict[NoiseSource, NoiseSpectrum]:
        """The spectrum of each noise source that enters the loop."""
        return loop_spectra(self.design)

    @property
    def whole_band(self) -> tuple[float, float]:
        """The band, in Hz, over which a signal's total variance is integrated.

        It ends at the Nyquist frequency. It cannot start at zero, since a noise with a knee has
        unbounded power there. So it starts at the slowest pole, but not below 1e-7 Hz, nor above
        the start of the measurement band.
        """
        slowest = float(np.abs(self.poles).min()) / (2 * np.pi)
        return min(MEASUREMENT_BAND[0], max(slowest, 1e-7)), self.design.dfacs.rate / 2

    def band_grid(self, low: float, high: float) -> Array:
        """A grid, (n_frequencies,), in Hz, that resolves the loop's and the noises' resonances."""
        noise_poles = [pole for spectrum in self.noise_spectra.values() for pole in spectrum.poles]
        return resolving_grid(low, high, [*self.poles.tolist(), *noise_poles])

    def noise_response(
        self, outputs: Sequence[str], frequencies: Array, sampled: bool = True
    ) -> NoiseResponse:
        """The noise that each source puts into some outputs, at frequencies in Hz."""
        spectra = {source: each for source, each in self.noise_spectra.items() if each.level}
        amplitudes = np.zeros((len(frequencies), len(outputs), 0), complex)
        if spectra:
            ports = [source.port for source in spectra]
            amplitudes = self.response(ports, outputs, frequencies, sampled)
            asds = {spectrum: spectrum.asd(frequencies) for spectrum in set(spectra.values())}
            amplitudes *= np.column_stack([asds[each] for each in spectra.values()])[:, None]
        return NoiseResponse(frequencies, outputs, list(spectra), amplitudes)

    @functools.cached_property
    def thrust_noise(self) -> NoiseResponse:
        """The noise in the six thrust commands over `whole_band`. The loop must be stable."""
        return self.noise_response(THRUST_COMMANDS, self.band_grid(*self.whole_band))

    @functools.cached_property
    def bias_load(self) -> ThrustLoad:
        """The mean and covariance of the thrust commands, for which the bias is designed.

        A frozen design keeps the load that it had when it was frozen.
        """
        nominal = self.design.dfacs.nominal
        if nominal and nominal.thrust:
            return ThrustLoad(
                np.array(nominal.thrust.constant), np.array(nominal.thrust.covariance)
            )
        if repaired := _repaired(self.design):
            return build_model(repaired).bias_load
        steady = trim(self.wiring, self.controller, constant_forces(self.design))
        covariance = self.thrust_noise.covariance() if self.stable else np.zeros((6, 6))
        return ThrustLoad((self.wiring.decoupling @ steady.demand)[THRUST], covariance)

    @property
    def bias_factor(self) -> float:
        """The authority factor for which the bias is designed, which a frozen design keeps too."""
        frozen = self.design.dfacs.nominal and self.design.dfacs.nominal.thrust
        if frozen and frozen.authority_factor is not None:
            return frozen.authority_factor
        return self.design.requirements.authority_factor

    @functools.cached_property
    def bias(self) -> Array:
        """The constant thrust that is added to each unit's command, (n_units,), in N.

        It is the stated one, or else the frozen one, or else it is designed. Neither of the first
        two cancels once a unit is lost, so the bias is then redesigned.
        """
        thrusters, stated = self.wiring.thrusters, self.design.actuators.thrusters.stated_bias
        frozen = self.design.dfacs.nominal and self.design.dfacs.nominal.thrust
        if not thrusters.names:
            return np.zeros(0)
        if stated is not None and thrusters.enabled.all():
            return checked_bias(thrusters, stated)
        if frozen and frozen.bias and frozen.enabled == tuple(thrusters.enabled.tolist()):
            return np.array(frozen.bias)
        thrusts, shortfall = minimum_bias(thrusters, self.bias_load, self.bias_factor)
        means = thrusters.allocation @ self.bias_load.constant + thrusts
        margin = np.minimum(means - thrusters.min_thrust, thrusters.max_thrust - means).min()
        floor = self.design.actuators.thrusters.bias_floor
        if floor and thrusters.enabled.all() and shortfall is None and margin < 0.999 * floor:
            raise DesignError(
                f"actuators.thrusters.bias_floor: the ranges leave a margin of only {margin:.3g} N."
            )
        if shortfall is not None:
            raise DesignError(
                "actuators.thrusters.units: within their ranges they cannot hold the constant "
                "forces, and push both ways from there. They fall short in "
                f"{describe_wrench(shortfall)}."
            )
        return thrusts

    @property
    def constant_forces(self) -> Array:
        """The constant forces and torques on the plant, (20,), in N or N m.

        They are the design's `forces`, plus the net force and torque of the bias. That is zero
        unless the units differ from what the control system assumes.
        """
        wiring = self.wiring
        bias_wrench = wiring.thruster_configuration @ (wiring.thrusters.gains * self.bias)
        return constant_forces(self.design) + wiring.actuator_mixing @ bias_wrench

    @functools.cached_property
    def trim(self) -> Trim:
        """The equilibrium under `constant_forces`, with the working point standing still."""
        return trim(self.wiring, self.controller, self.constant_forces)

    @property
    def thrust_commands(self) -> Array:
        """Each unit's command in trim, with its bias, (n_units,), in N."""
        commands = self.wiring.decoupling @ self.trim.demand
        return self.wiring.thrusters.allocation @ commands[THRUST] + self.bias

    @property
    def mean_thrust(self) -> float:
        """The thruster units' mean total thrust, in N."""
        return float(self.wiring.thrusters.gains @ self.thrust_commands)

    @property
    def propellant(self) -> float:
        """The propellant used in a year, in kg; NaN if no specific impulse is stated.

        The mass flow is F / (g₀ I_sp), with F the mean total thrust and g₀ standard gravity.
        """
        settings = self.design.actuators.thrusters
        if not (settings.units and settings.specific_impulse):
            return math.nan
        return self.mean_thrust / (_STANDARD_GRAVITY * settings.specific_impulse) * _JULIAN_YEAR

    @property
    def thrust_summary(self) -> str:
        """One sentence on the mean total thrust and, if it is known, the propellant."""
        text = f"The mean total thrust is {1e6 * self.mean_thrust:.1f} µN"
        if math.isnan(self.propellant):
            return f"{text}."
        return f"{text}, which uses {self.propellant:.3g} kg of propellant a year."

    def loop_gains(self, frequencies: Array) -> Array:
        """Each loop's complex gain L with the other 15 closed, (n_frequencies, 16)."""
        return self.sampled_solver.loop_gains(self.controller, frequencies)

    @property
    def resonance_poles(self) -> list[complex]:
        """The poles of the structure's resonances, in rad/s, aliased below the Nyquist frequency.

        First come those with the spacecraft clamped, one for each resonance in the design's order.
        Those with it free to recoil follow.
        """
        clamped = [
            2 * np.pi * resonance.frequency * (1j - resonance.damping)
            for resonance in self.design.spacecraft.resonances.values()
        ]
        if not clamped:
            return []
        # The plant's last states are the resonances', two for each.
        free = np.linalg.eigvals(self.wiring.plant.a[-2 * len(clamped) :, -2 * len(clamped) :])
        poles, period = np.array([*clamped, *free]), self.wiring.timing.period
        omega_aliased = np.abs(np.angle(np.exp(1j * poles.imag * period))) / period
        return (poles.real + 1j * omega_aliased).tolist()

    @functools.cached_property
    def gain_grid(self) -> LoopGainGrid:
        """The loop gains on an adaptive grid that is fine enough to bracket every crossing.

        The grid starts 30 times below the slowest pole or zero, where every gain has reached its
        low-frequency asymptote, and ends just below the Nyquist frequency. Roots below the orbital
        angular frequency do not count.
        """
        # A test mass with x'' = k x has its open-loop poles at ±√k.
        stiffness_poles = np.sqrt(np.ravel(self.design.test_mass.stiffnesses).astype(complex))
        roots = np.array(
            [*self.poles, *stiffness_poles, *self.resonance_poles, *self.controller.roots]
        )
        corners = np.abs(roots) / (2 * np.pi)  # Hz
        high = 0.499 * self.design.dfacs.rate
        low = corners[corners > _ORBITAL_OMEGA_LIMIT / (2 * np.pi) / 10].min(initial=high / 10) / 30
        return adaptive_gain_grid(self.loop_gains, low, high, roots.tolist())


def require_below_nyquist(design: Design, frequencies: Array) -> Array:
    """Return frequencies in Hz if the sampled loop has a response at all of them."""
    nyquist = design.dfacs.rate / 2
    if frequencies.max() > nyquist:
        raise DesignError(
            f"{hertz(frequencies.max())} is above {hertz(nyquist)}, half of dfacs.rate, where a "
            "sampled loop's response ends. Frequencies are in Hz."
        )
    return frequencies


def build_model(design: Design) -> LoopModel:
    """Linearise a design's plant, and design each controller that is not given explicitly.

    No controller can be designed for a dead sensor or actuator, whose gain is 0. The control system
    is then that of the working hardware. Likewise, a frozen design that keeps its nominal plant has
    its controllers shaped on that.
    """
    if assumed := _with_nominal_plant(design) or _repaired(design):
        return with_plant(build_model(assumed), design)
    wiring = wiring_of(design)
    solver = FrequencyResponseSolver(wiring, sampled=True)
    unscaled = design_controller(design, wiring, solver.loop_gains)
    gain_factors = np.array([design.loop(name).gain for name in LOOPS])
    model = LoopModel(design, wiring, solver, unscaled, unscaled.scaled(gain_factors))
    _ = model.bias  # a layout of thrusters that cannot fly is refused here
    return model


def _with_nominal_plant(design: Design) -> Design | None:
    """A frozen design with the plant that it keeps, if a controller is to be shaped; else None."""
    nominal = design.dfacs.nominal
    if not (nominal and nominal.plant) or all(design.loop(name).controller for name in LOOPS):
        return None
    tables = dict(vars(nominal.plant))
    dfacs = {"delay": tables.pop("delay"), "nominal": nominal.model_copy(update={"plant": None})}
    orbit = design.orbit.model_copy(update={"opening": tables.pop("opening")})
    return design.model_copy(
        update={**tables, "dfacs": design.dfacs.model_copy(update=dfacs), "orbit": orbit}
    )


def _repaired(design: Design) -> Design | None:
    """The design with a gain of 1 for each dead sensor or actuator; None if none is dead."""
    repairs = {
        f"{table}.{kind}.gain": np.where(settings.gain, settings.gain, 1.0)
        for table in ("sensors", "actuators")
        for kind, settings in vars(getattr(design, table)).items()
        if not np.all(settings.gain)
    }
    return apply_changes(design, repairs) if repairs else None


def with_plant(model: LoopModel, design: Design) -> LoopModel:
    """A model with the same controller, not redesigned, around the wiring of another design."""
    wiring = wiring_of(design)
    return LoopModel(
        design,
        wiring,
        FrequencyResponseSolver(wiring, sampled=True),
        model.unscaled_controller,
        model.controller,
    )


def nominal_table(model: LoopModel) -> dict[str, Any]:
    """The table `dfacs.nominal` of a frozen design: the plant that its control system assumes.

    It holds the masses behind the decoupling and, if there are thruster units, the geometry behind
    their allocation, and their bias with what it was designed for.
    """
    table, thrusters = as_tree(nominal_masses(model.design)), model.wiring.thrusters
    if thrusters.names:
        table["thrust"] = as_tree(
            {
                "levers": thrusters.nominal_configuration.T,
                **model.bias_load._asdict(),
                "authority_factor": model.bias_factor,
                "bias": model.bias,
                "enabled": thrusters.enabled,
            }
        )
    return table
