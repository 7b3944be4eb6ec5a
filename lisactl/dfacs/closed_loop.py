"""The closed loop."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design, require_design
from lisactl.design.explicit import in_hertz
from lisactl.dfacs import stability
from lisactl.dfacs.response import Responder
from lisactl.dfacs.synthesis import make_controllers
from lisactl.errors import DesignError, Names, UnstableError, names_among, require_name
from lisactl.hardware.loops import nominal_masses
from lisactl.hardware.wiring import Wiring, wiring_of
from lisactl.numerics.filters import Rational
from lisactl.numerics.sampling import Sweep, sweep
from lisactl.signals import CLOSED_LOOP_INPUTS, CLOSED_LOOP_OUTPUTS, LOOPS
from lisactl.support import plotting
from lisactl.support.arrays import Array, log_grid, positive_array
from lisactl.support.libraries import one_blas_thread
from lisactl.support.table import Table, Tabular, hertz

if TYPE_CHECKING:
    import control
    from matplotlib.figure import Figure

_ORBITAL = 2e-6  # rad/s; slower roots come from the orbit's turning, ten times below this


class ClosedLoop(Tabular):
    """A design's 16 loops, closed around its linear plant. Get one from `close_loop`.

    `system`, `transfer` and `response` are continuous or sampled, as asked. The verdict and the
    loop gains are always those of the sampled loop, which is the one that flies.
    """

    uncontrolled = stability.UNCONTROLLED

    def __init__(self, design: Design, sampled: bool = False) -> None:
        self.design = require_design(design)
        self.sampled = bool(sampled)
        self._wiring = wiring_of(design)
        self._flown = Responder(self._wiring, sampled=True)
        self._made = make_controllers(design, self._flown)
        self._controllers = [
            controller.times(design.loop(name).gain)
            for name, controller in zip(LOOPS, self._made, strict=True)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return ClosedLoop, (self.design, self.sampled)  # a StateSpace cannot be pickled

    @functools.cached_property
    def poles(self) -> Array:
        """In rad/s, least stable first, without the two of the uncontrolled mode."""
        try:
            with one_blas_thread(), np.errstate(over="raise", invalid="raise"):
                return stability.closed_poles(self._wiring, self._controllers)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise DesignError(
                "loops: a controller's gain overflows, or it has a pole at twice dfacs.rate in "
                "rad/s, where it cannot be sampled."
            ) from None

    @property
    def stable(self) -> bool:
        return bool(self.poles[0].real < -stability.LEAST_DECAY)

    @property
    def verdict(self) -> str:
        """One sentence on stability."""
        pole, free = self.poles[0], f"Uncontrolled by design: the {self.uncontrolled[0]}."
        if self.stable:
            return f"Stable: the slowest pole decays in {-1 / pole.real:.0f} s. {free}"
        count = np.count_nonzero(self.poles.real >= -stability.LEAST_DECAY)
        worst = f"grows by e in {1 / pole.real:.3g} s" if pole.real > 1e-7 else "does not decay"
        if abs(pole.imag) > _ORBITAL:
            worst += f" and oscillates at {hertz(abs(pole.imag) / (2 * np.pi))}"
        return f"UNSTABLE: {count} of its poles fail to decay; the worst {worst}. {free}"

    @functools.cached_property
    def system(self) -> control.StateSpace:
        """The whole loop, with every closed-loop input and output by name."""
        return _systems().closed_system(self._wiring, self._controllers, self.sampled)

    @functools.cached_property
    def controllers(self) -> Mapping[str, control.TransferFunction]:
        """Each loop's continuous controller, from its error to an acceleration."""
        pairs = zip(LOOPS, self._controllers, strict=True)
        return MappingProxyType({name: _systems().transfer_function(c, name) for name, c in pairs})

    def transfer(self, source: Names, target: Names) -> control.StateSpace:
        """The system from one closed-loop input, or several, to one output or several."""
        return _systems().between(self.system, self._wiring, *_ports(source, target))

    def response(self, source: Names, target: Names, frequencies: Any) -> Array:
        """The complex response at frequencies in Hz; faster and more exact than `transfer`'s.

        It is indexed by frequency, then by target and by source where those are lists.
        """
        if self.sampled:
            points = below_nyquist(self.design, frequencies)
        else:
            points = positive_array(frequencies, "Frequencies")
        values = self._responder.controller_values(self._controllers, points)
        response = self._responder.between(values, points, *_ports(source, target))
        single = [0 if isinstance(names, str) else slice(None) for names in (target, source)]
        return response[:, single[0], single[1]]

    def loop_gain(self, loop: str, frequencies: Any) -> Array:
        """One loop's complex gain at frequencies in Hz, with the other 15 closed."""
        column = LOOPS.index(require_name(loop, LOOPS, "loop"))
        return self._loop_gains(below_nyquist(self.design, frequencies))[:, column]

    def open_loop(self, loop: str) -> control.FrequencyResponseData:
        """One loop broken with the other 15 closed, for negative feedback.

        It is frequency data up to half the rate: on a state space of this order,
        `control.stability_margins` goes through polynomials and is silently wrong.
        """
        column = LOOPS.index(require_name(loop, LOOPS, "loop"))
        found = self._sweep.frequencies
        dense = log_grid(found[0] / 3, found[-1], 200)
        closer = found[:-1][found[1:] / found[:-1] < 1.05]
        apart = np.abs(np.log(closer[:, None] / dense)).min(axis=1) > 1e-6
        return _systems().open_loop(
            lambda points: self._loop_gains(points)[:, column],
            np.union1d(dense, closer[apart]),
            loop,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "stable": self.stable,
            "sampled": self.sampled,
            "uncontrolled": list(self.uncontrolled),
        }

    def tables(self) -> list[Table]:
        form = f"sampled at {hertz(self.design.dfacs.rate)}" if self.sampled else "continuous"
        return [Table(f"Closed loop of '{self.design.name}', {form}", notes=[self.verdict])]

    def plot(self) -> Figure:
        """The poles, by natural frequency and damping."""
        figure, axes = plotting.panels(title=f"Closed-loop poles of '{self.design.name}'")
        panel, poles = axes[0, 0], self.poles[self.poles.imag >= 0]
        size = np.maximum(np.abs(poles), stability.LEAST_DECAY)
        decays = poles.real < -stability.LEAST_DECAY
        for chosen, colour, label in (
            (decays, None, "stable"),
            (~decays, plotting.FAULT, "unstable"),
        ):
            if chosen.any():
                place = size[chosen] / (2 * np.pi), -poles.real[chosen] / size[chosen]
                panel.semilogx(*place, "x", color=colour, label=label)
        panel.axhline(0, color=plotting.INK, linewidth=0.8)
        panel.set(xlabel="Natural frequency (Hz)", ylabel="Damping ratio")
        plotting.legend(
            panel, title=f"Not shown: {self.uncontrolled[0]}", title_fontsize=8, loc="lower left"
        )
        return figure

    @functools.cached_property
    def _responder(self) -> Responder:
        return self._flown if self.sampled else Responder(self._wiring, sampled=False)

    def _loop_gains(self, frequencies: Array) -> Array:
        values = self._flown.controller_values(self._controllers, frequencies)
        return self._flown.loop_gains(values, frequencies)

    @functools.cached_property
    def _sweep(self) -> Sweep:
        """From where every loop gain has reached its last slope, up to half the rate."""
        stiffness = np.sqrt(np.array(self.design.test_mass.stiffness, complex))
        own = {root for c in self._controllers for root in (*c.zeros, *c.poles)}
        roots = np.array([*self.poles, *stiffness, *own])
        sizes = np.abs(roots) / (2 * np.pi)
        high = 0.499 * self.design.dfacs.rate
        low = sizes[sizes > _ORBITAL / (2 * np.pi) / 10].min(initial=high / 10) / 30
        return sweep(self._loop_gains, low, high, roots.tolist())


def below_nyquist(design: Design, frequencies: Any) -> Array:
    """Frequencies at which the sampled loop has a response."""
    points, nyquist = positive_array(frequencies, "Frequencies"), design.dfacs.rate / 2
    if points.max() > nyquist:
        raise DesignError(
            f"{hertz(points.max())} is above {hertz(nyquist)}, half of dfacs.rate, where a "
            "sampled loop's response ends. Frequencies are in Hz."
        )
    return points


def _systems() -> Any:
    """python-control takes over a second to load, and most analyses never need it."""
    from lisactl.dfacs import systems

    return systems


def _ports(source: Names, target: Names) -> tuple[list[str], list[str]]:
    return (
        names_among(source, CLOSED_LOOP_INPUTS, "closed-loop input"),
        names_among(target, CLOSED_LOOP_OUTPUTS, "closed-loop output"),
    )


def close_loop(design: Design, sampled: bool = False) -> ClosedLoop:
    """Make the design's controllers and close the 16 loops.

    The continuous loop counts the hold and the delay by a Padé approximation. The sampled one is
    exactly what the linear simulation runs.
    """
    return ClosedLoop(design, sampled)


def as_closed(subject: Design | ClosedLoop) -> ClosedLoop:
    return subject if isinstance(subject, ClosedLoop) else ClosedLoop(subject)


def as_sampled(subject: Design | ClosedLoop) -> ClosedLoop:
    """The loop as it flies. What is known of a closed loop already is not worked out again."""
    if not isinstance(subject, ClosedLoop):
        return ClosedLoop(subject, sampled=True)
    if subject.sampled:
        return subject
    twin = object.__new__(ClosedLoop)
    shared = {k: v for k, v in vars(subject).items() if k not in ("system", "_responder")}
    vars(twin).update(shared, sampled=True)
    return twin


def require_stable(closed: ClosedLoop, what: str) -> ClosedLoop:
    if not closed.stable:
        raise UnstableError(f"'{closed.design.name}' has no {what}. {closed.verdict}")
    return closed


def flown(closed: ClosedLoop) -> tuple[Wiring, list[Rational]]:
    """What the simulation needs of a closed loop."""
    return closed._wiring, closed._controllers


def loop_sweep(closed: ClosedLoop) -> Sweep:
    return closed._sweep


def loop_gains(closed: ClosedLoop, frequencies: Array) -> Array:
    """All 16 loop gains, by frequency and loop."""
    return closed._loop_gains(frequencies)


def freeze(design: Design) -> Design:
    """Fix the controllers and the decoupling, so that overrides change the plant only."""
    changes: dict[str, Any] = {"dfacs.nominal": nominal_masses(require_design(design))}
    for name, made in zip(LOOPS, ClosedLoop(design)._made, strict=True):
        if not design.loop(name).controller:
            table = {
                "zeros": in_hertz(made.zeros),
                "poles": in_hertz(made.poles),
                "gain": made.gain,
            }
            changes[f"loops.{name}.controller"] = table
    return design.override(changes)
