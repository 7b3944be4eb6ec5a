"""The closed loop as python-control systems, wired by name."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import control
import numpy as np

from lisactl import limits, signals
from lisactl.dfacs.stability import HINGE_TORQUES, controlled_basis, side_by_side
from lisactl.errors import DesignError
from lisactl.hardware.wiring import Wiring
from lisactl.numerics.filters import Filter, Rational
from lisactl.signals import INPUTS, LOOPS, SENSORS, STATES, prefixed
from lisactl.support.arrays import Array


def transfer_function(controller: Rational, loop: str) -> control.TransferFunction:
    numerator = controller.gain * np.atleast_1d(np.poly(controller.zeros)).real
    denominator = np.atleast_1d(np.poly(controller.poles)).real
    names = {"inputs": f"error_{loop}", "outputs": f"demand_{loop}", "name": f"controller_{loop}"}
    return control.tf(numerator, denominator, dt=0, **names)


def interconnect(systems: Sequence[Any], inputs: Sequence[str], outputs: Sequence[str]) -> Any:
    """Connect signals of the same name. python-control would only warn of a misspelt one."""
    made = {name for system in systems for name in system.output_labels}
    taken = {name for system in systems for name in system.input_labels}
    if loose := (taken ^ made ^ set(inputs)) - (made & set(outputs)):
        raise DesignError(f"These signals are not connected: {', '.join(sorted(loose))}.")
    # Its own matching by name tries every pair of signals as a regular expression.
    source = {name: (k, j) for k, s in enumerate(systems) for j, name in enumerate(s.output_labels)}
    sinks = [(name, (k, j)) for k, s in enumerate(systems) for j, name in enumerate(s.input_labels)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every signal is accounted for above
        return control.interconnect(
            list(systems),
            connections=[[sink, source[name]] for name, sink in sinks if name in source],
            inplist=[[sink for name, sink in sinks if name == port] for port in inputs],
            outlist=[source[port] for port in outputs],
            inputs=list(inputs),
            outputs=list(outputs),
            check_unused=False,
        )


def closed_system(
    wiring: Wiring, controllers: Sequence[Rational], sampled: bool
) -> control.StateSpace:
    timing = wiring.timing
    period = timing.period if sampled else 0
    if sampled and timing.samples[0] > limits.SAMPLED_SYSTEM_DELAY_SAMPLES:
        raise DesignError(
            f"dfacs.delay: {timing.samples[0]} samples are past the limit of "
            f"{limits.SAMPLED_SYSTEM_DELAY_SAMPLES} for a sampled StateSpace. Use the "
            "continuous one."
        )

    def block(
        name: str, matrices: Sequence[Any], inputs: Sequence[str], outputs: Sequence[str]
    ) -> Any:
        a, b, c, d = matrices
        if sampled:  # from delta form
            a, b = np.eye(len(a)) + period * a, period * b
        states = list(STATES) if name == "plant" else [f"{name}[{k}]" for k in range(len(a))]
        ports = {"inputs": list(inputs), "outputs": list(outputs), "states": states}
        return control.ss(a, b, c, d, period, name=name, **ports)

    def gain(
        name: str, matrices: Sequence[Array], inputs: Sequence[str], outputs: Sequence[str]
    ) -> Any:
        d = np.hstack(matrices)
        empty = np.zeros((0, 0)), np.zeros((0, len(inputs))), np.zeros((len(outputs), 0))
        return block(name, (*empty, d), inputs, outputs)

    def diagonal(name: str, channels: Sequence[Filter], source: str, target: str) -> Any:
        return block(name, side_by_side(channels), prefixed(source, LOOPS), prefixed(target, LOOPS))

    realised = [controller.realised() for controller in controllers]
    lags = [timing.lag_filter(lag, sampled) for lag in wiring.loop_time_constants]
    measured, applied = prefixed("measured", SENSORS), prefixed("applied", INPUTS)
    each_force = np.eye(len(INPUTS))
    blocks = [
        block("plant", (*wiring.dynamics(sampled), np.eye(len(STATES)), 0), applied, STATES),
        gain(
            "sensors",
            [wiring.sensing, np.eye(len(SENSORS))],
            [*STATES, *prefixed("noise", SENSORS)],
            measured,
        ),
        gain(
            "errors",
            [np.eye(len(LOOPS)), -wiring.coordinates],
            [*prefixed("guidance", LOOPS), *measured],
            prefixed("error", LOOPS),
        ),
        diagonal(
            "controllers", [c.tustin(period) if sampled else c for c in realised], "error", "demand"
        ),
        diagonal("delay", [timing.delay_filter(sampled)] * len(LOOPS), "demand", "delayed"),
        gain(
            "decoupling",
            [wiring.decoupling],
            prefixed("delayed", LOOPS),
            prefixed("command", INPUTS),
        ),
        # A lag is the same on all of an actuator's axes, so it can act on the 16 accelerations.
        diagonal("lag", lags, "delayed", "lagged"),
        gain(
            "actuators",
            [wiring.driving, each_force, each_force],
            [
                *prefixed("lagged", LOOPS),
                *prefixed("disturbance", INPUTS),
                *prefixed("noise", INPUTS),
            ],
            applied,
        ),
        gain(
            "free_fall",
            [wiring.acceleration],
            [*STATES, *applied],
            signals.CLOSED_LOOP_OUTPUTS[-2:],
        ),
    ]
    loop = interconnect(blocks, signals.CLOSED_LOOP_INPUTS, signals.CLOSED_LOOP_OUTPUTS)
    return control.ss(
        *control.ssdata(loop),
        period,
        inputs=loop.input_labels,
        outputs=loop.output_labels,
        states=[label for part in blocks for label in part.state_labels],
        name="closed_loop",
    )


def between(
    system: Any, wiring: Wiring, inputs: list[str], outputs: list[str]
) -> control.StateSpace:
    """Part of the closed loop, without the MOSA common mode unless one of the inputs drives it."""
    from scipy.linalg import block_diag

    columns = signals.indices(inputs, signals.CLOSED_LOOP_INPUTS)
    rows = signals.indices(outputs, signals.CLOSED_LOOP_OUTPUTS)
    basis = np.eye(system.nstates)
    if not any(name.endswith(HINGE_TORQUES) for name in inputs):
        basis = block_diag(controlled_basis(wiring), np.eye(system.nstates - len(STATES)))
    return control.ss(
        basis.T @ system.A @ basis,
        basis.T @ system.B[:, columns],
        system.C[rows] @ basis,
        system.D[np.ix_(rows, columns)],
        system.dt,
        inputs=inputs,
        outputs=outputs,
    )


class OpenLoop(control.FrequencyResponseData):
    """Dense frequency data that is also exact between its samples."""

    exact: Callable[[Array], Array] | None = None

    def eval(self, omega: Any, squeeze: bool | None = None) -> Any:
        asked = np.atleast_1d(omega)
        if self.exact is None or np.any(np.imag(asked)) or np.array_equal(asked, self.omega):
            return super().eval(omega, squeeze)
        values = self.exact(np.real(asked) / (2 * np.pi))
        if squeeze is False:
            return values.reshape(1, 1, *np.shape(omega))
        return values.reshape(np.shape(omega))[()]


def open_loop(gain_at: Callable[[Array], Array], frequencies: Array, loop: str) -> OpenLoop:
    """The loop gain as data, led in by the Nyquist contour's arc around the origin.

    python-control takes the first sample's phase as it comes and adds no arc to data. Without
    these eight samples, three integrators would put its Bode phase 360° off and its count of
    encirclements off by two.
    """
    angles = np.linspace(0, np.pi / 2, 8, endpoint=False)
    arc = frequencies[0] * np.exp(1j * angles) / 1j
    labels = frequencies[0] * np.linspace(0.92, 1, len(arc), endpoint=False)
    system = OpenLoop(
        gain_at(np.concatenate([arc, frequencies])),
        2 * np.pi * np.concatenate([labels, frequencies]),
        dt=0,
        inputs=f"error_{loop}",
        outputs=f"return_{loop}",
        name=f"open_loop_{loop}",
    )
    system.exact = gain_at
    return system
