"""The closed loop's frequency response, solved from its equations one frequency at a time.

The unknowns are the plant's states x, (n_states,), and the loops' errors e, (16,). They satisfy

    (q I − a) x − b M Λ D K e = b f          the plant, driven by the controller
    C F H x     +           e = r − C n      the error: guidance minus measured coordinate

The right-hand sides are the closed loop's inputs, or *sources*: the guidance r, the sensor noise
n, and the sum f of the disturbances and the actuators' noise. These matrices of the `Wiring` are
constant:

    a, b   the plant, from `dynamics`; if sampled, its zero-order-hold equivalent in delta form.
           Its states are those of `sparse_basis.py`
    H      `sensing`, from states to sensor readings
    C      `coordinates`, from readings to the coordinates that the loops regulate
    M      `demand_to_force`, from the loops' demanded accelerations to forces and torques

These *factors* depend on the frequency, through s = jω:

    q      s if the loop is continuous; if it is sampled with the period T, δ = (exp(sT) − 1) / T
    F      the sensors' lags and delays, a diagonal matrix
    K      the controller, from errors to demands; if sampled, discretised by Tustin's rule
    D      the computing delay, a scalar; if continuous, a Padé approximant that includes the hold
    Λ      the actuators' first-order lags, one for each loop, as a diagonal matrix

Each output, or *target*, is a linear combination of x, F H x, e, D K e and Λ D K e, plus a
feedthrough from the sources. The equations and the outputs are stacked as one matrix,

    [ left-hand sides   right-hand sides ]      n_states + 16 rows
    [ outputs           feedthrough      ]      n_targets rows

from which `numerics/elimination.py` eliminates the unknowns. The factors enter as complex numbers,
so the order of a controller or a delay costs nothing, and no polynomial is ever formed.

A block with named inputs adds unknowns v, called *nodes*: one for each signal that it takes, and
one for each of its demands. With G and Y from `signal_weights`, their equations are

    Y F H x + v = G r − Y n       for an error, a reading or the guidance
    v − K (e, v) = 0              for a demand

Such a block's demands reach the plant from their nodes, so that its loops can be broken there.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lisactl.controllers.blocks import DEMANDS, Controller, Structure, signal_weights
from lisactl.dfacs.sparse_basis import in_sparse_basis
from lisactl.hardware.wiring import Wiring
from lisactl.numerics.elimination import Terms, solve_frequency_response
from lisactl.plant.linear import THRUST
from lisactl.support.arrays import Array

_BATCH_SIZE = 512  # frequencies solved at once, which bounds the memory


class _Combinations(NamedTuple):
    """Linear combinations of the loop's signals, one a row: equations' left sides, or outputs.

    Each field holds the real coefficients of one signal vector.
    """

    states: Array  # of x, (n_rows, n_states)
    readings: Array  # of F H x, the readings without their noise, (n_rows, n_sensors)
    unknowns: Array  # of e and then v, (n_rows, 16 + n_nodes)
    demands: Array  # of the controller's own outputs K (e, v), (n_rows, 16)
    delayed_demands: Array  # of D K e, (n_rows, 16)
    lagged_demands: Array  # of Λ D K e, (n_rows, 16)


class _LoopMatrix(NamedTuple):
    """The stacked equations and outputs, as `solve_frequency_response` takes them."""

    fixed: Array  # the constant part, (n_unknowns + n_targets, n_unknowns + n_sources)
    terms: Terms  # the rest: a sparse list of real weights, each of which multiplies one factor


class _Graph(NamedTuple):
    """Where a controller's entries act. A *place* is an index in (e, v)."""

    signals: Array  # the index in `CONTROLLER_INPUTS` at each place, (16 + n_nodes,)
    entry_places: Array  # of the input of each entry, (n_entries,)
    cuts: Array  # the place at which each loop is broken: its error, or its demand's node, (16,)
    # The *paths* to the plant are the entries of the ordinary blocks, and then the cut nodes.
    path_entries: Array  # those entries' indices
    path_loops: Array  # the loop of each path, (n_paths,)
    path_places: Array  # the input of each path, (n_paths,)

    @property
    def has_nodes(self) -> bool:
        return len(self.signals) > len(self.cuts)


@functools.lru_cache(maxsize=32)
def _graph_of(structure: Structure) -> _Graph:
    cut_loops = [loop for loops, named in structure if named for loop in loops]
    cut_signals = [DEMANDS.start + loop for loop in cut_loops]
    nodes = sorted({*cut_signals, *(signal for _, named in structure for signal in named)})
    cuts = np.arange(sum(len(loops) for loops, _ in structure))
    place_of = {signal: len(cuts) + k for k, signal in enumerate(nodes)}
    signals = np.array([*cuts, *nodes])
    cuts[cut_loops] = [place_of[signal] for signal in cut_signals]
    rows, places = np.transpose(
        [
            (row, place)
            for loops, named in structure
            for row in loops
            for place in [place_of[signal] for signal in named] or loops
        ]
    )
    direct = np.flatnonzero(~np.isin(rows, cut_loops))
    path_loops = np.array([*rows[direct], *cut_loops])
    return _Graph(
        signals, places, cuts, direct, path_loops, np.append(places[direct], cuts[cut_loops])
    )


class FrequencyResponseSolver:
    """A solver for one plant, continuous or sampled, around which any controller can be closed."""

    def __init__(self, wiring: Wiring, sampled: bool) -> None:
        self.wiring, self.sampled = wiring, sampled
        self._a, self._b, self._basis = in_sparse_basis(wiring, sampled)
        self._lag_coefficients = wiring.timing.lag_coefficients(wiring.loop_time_constants, sampled)
        # Sensors with the same lag and delay share one scalar filter F_k, so F H = Σ F_k H_k. Here
        # H_k is H with zeros in the other sensors' rows: (n_filters, n_sensors, n_states) in all.
        timings = list(dict.fromkeys(wiring.sensor_timing))
        has_timing = np.array(
            [[sensor == timing for sensor in wiring.sensor_timing] for timing in timings]
        )
        self._sensing_by_filter = has_timing[:, :, None] * (wiring.sensing @ self._basis)
        self._sensor_filters = [timing.filter(sampled) for timing in timings]
        # The matrix of `loop_gains`, cached by `Controller.structure`, on which alone it depends.
        self._loop_gain_matrices: dict[Structure, _LoopMatrix] = {}
        self._signal_weights = signal_weights(wiring.coordinates)  # G and Y

    def loop_gains(self, controller: Controller, frequencies: Array) -> Array:
        """The gain L of each loop, broken with the other 15 closed.

        A loop is broken at its error, or at its demand if its block has named inputs. A probe is
        added there. The sensitivity S is the response of the sum, and T = I − S that of the
        returning signal, negated. Their diagonals are 1 / (1 + L) and L / (1 + L), so one solution
        of the closed loop gives all 16 gains as L_i = T_ii / S_ii.

        Args:
            frequencies: (n_frequencies,), in Hz. They may be complex, for s = 2πj × frequency.

        Returns:
            L for negative feedback, (n_frequencies, 16), complex and dimensionless.
        """
        n_loops, graph = len(self.wiring.coordinates), _graph_of(controller.structure)
        if controller.structure not in self._loop_gain_matrices:
            # The returning signal, negated, is the cut's equation without its own unknown.
            cut_rows = len(self._a) + graph.cuts
            outputs = self._zero_combinations(2 * n_loops, graph)
            outputs.readings[:n_loops] = self._equations(graph).readings[cut_rows]
            outputs.demands[:n_loops] = self._equations(graph).demands[cut_rows]
            outputs.unknowns[n_loops + np.arange(n_loops), graph.cuts] = 1
            probes = np.eye(len(self._a) + len(graph.signals) + 2 * n_loops)[:, cut_rows]
            self._loop_gain_matrices[controller.structure] = self._assemble(
                controller, outputs, probes
            )

        matrix = self._loop_gain_matrices[controller.structure]
        gains = np.empty((len(frequencies), n_loops), complex)
        for batch, response in self._solve(controller, frequencies, matrix):
            # Forming 1/S − 1 instead of T / S would lose a small gain to round-off.
            complementary, sensitivity = response[:, :n_loops], response[:, n_loops:]
            with np.errstate(divide="ignore", invalid="ignore"):
                gains[batch] = complementary.diagonal(0, 1, 2) / sensitivity.diagonal(0, 1, 2)
        return gains

    def response(
        self,
        controller: Controller,
        frequencies: Array,
        sources: Sequence[str],
        targets: Sequence[str],
    ) -> Array:
        """The frequency response from closed-loop inputs to closed-loop outputs.

        Args:
            frequencies: (n_frequencies,), in Hz.
            sources: names from `Signals.sources`.
            targets: names from `Signals.targets`.

        Returns:
            Complex gains, (n_frequencies, n_targets, n_sources), in the target's SI unit over the
            source's.
        """
        wiring, signals, n_states = self.wiring, self.wiring.signals, len(self._a)
        # For each kind of source, a matrix of zeros and ones, (n_of_that_kind, n_sources).
        source = {
            kind: rows.T for kind, rows in signals.sources.selection_matrices(sources).items()
        }
        thruster_gains = wiring.thrusters.gains[:, None]
        # Rounding is the quantisation error of a thruster's command, so it passes through the lag
        # and `actuator_mixing`. Thrust noise bypasses both.
        rounding_thrust = thruster_gains * source["rounding"]  # (n_units, n_sources)
        forces = (  # f
            source["disturbance"]
            + source["force_noise"]
            + wiring.thruster_configuration @ (thruster_gains * source["thrust_noise"])
            + wiring.actuator_mixing @ wiring.thruster_configuration @ rounding_thrust
        )
        graph = _graph_of(controller.structure)
        of_guidance, of_readings = (weights[graph.signals] for weights in self._signal_weights)
        reference = of_guidance @ source["guidance"] - of_readings @ source["sensor_noise"]

        # For each kind of target, a matrix of zeros and ones, (n_targets, n_of_that_kind).
        target = signals.targets.selection_matrices(targets)
        acceleration = target["acceleration"] @ wiring.test_mass_acceleration  # from x and forces
        force_weights = target["applied"] + acceleration[:, n_states:]
        command_weights = target["command"] + target["thrust"] @ wiring.command_to_thrust
        states = target["state"] + target["beam"] @ wiring.plant.c + acceleration[:, :n_states]
        outputs = _Combinations(
            states=states @ self._basis,
            readings=target["measured"],
            unknowns=target["error"] @ np.eye(len(graph.cuts), len(graph.signals)),
            demands=np.zeros_like(target["error"]),
            delayed_demands=command_weights @ wiring.decoupling,
            lagged_demands=force_weights @ wiring.demand_to_force,
        )
        feedthrough = target["measured"] @ source["sensor_noise"] + force_weights @ forces
        source_columns = np.vstack([self._b @ forces, reference, feedthrough])

        matrix = self._assemble(controller, outputs, source_columns)
        batches = [batch for _, batch in self._solve(controller, frequencies, matrix)]
        response = batches[0] if len(batches) == 1 else np.concatenate(batches)
        if rounding_thrust.any():
            # A rounding error is part of a thruster's command, so it passes through the thrusters'
            # lag before it acts. The "thrust" outputs are taken before that lag.
            is_rounding = rounding_thrust.any(axis=0)
            response[..., is_rounding] *= self.thrust_lag(frequencies)[:, None, None]
            response += target["thrust"] @ rounding_thrust
        return response

    def thrust_lag(self, frequencies: Array) -> Array:
        """The response of the thrusters' lag, (n_frequencies,), at frequencies in Hz."""
        timing = self.wiring.timing
        lag = timing.lag_filter(self.wiring.time_constants[THRUST[0]], self.sampled)
        return lag.at(timing.transfer_variable(2j * np.pi * frequencies, self.sampled))[:, 0, 0]

    def _zero_combinations(self, n_rows: int, graph: _Graph) -> _Combinations:
        n_loops, n_sensors = self.wiring.coordinates.shape
        widths = len(self._a), n_sensors, len(graph.signals), n_loops, n_loops, n_loops
        return _Combinations(*(np.zeros((n_rows, width)) for width in widths))

    def _equations(self, graph: _Graph) -> _Combinations:
        """The left-hand sides of the loop's equations, without q x, which `_assemble` adds.

        They are −a x − b M (Λ D K e), and then those of e and v.
        """
        n_states, n_places = len(self._a), len(graph.signals)
        left = self._zero_combinations(n_states + n_places, graph)
        left.states[:n_states] = -self._a
        left.lagged_demands[:n_states] = -self._b @ self.wiring.demand_to_force
        left.unknowns[n_states:] = np.eye(n_places)
        left.readings[n_states:] = self._signal_weights[1][graph.signals]
        demand_places = np.flatnonzero(graph.signals >= DEMANDS.start)
        left.demands[n_states + demand_places, graph.signals[demand_places] - DEMANDS.start] = -1
        return left

    def _assemble(
        self, controller: Controller, outputs: _Combinations, source_columns: Array
    ) -> _LoopMatrix:
        """Stack the equations and the outputs, and write them in terms of the unknowns x, e and v.

        A term's factor index is a column of the result of `_factors`.

        Args:
            source_columns: the right-hand sides above the feedthrough,
                (n_unknowns + n_targets, n_sources).
        """
        graph = _graph_of(controller.structure)
        stacked = _Combinations(*map(np.vstack, zip(self._equations(graph), outputs, strict=True)))
        n_states = len(self._a)
        diagonal = np.arange(n_states)
        derivative = Terms(diagonal, diagonal, np.zeros(n_states, int), np.ones(n_states))  # q x

        # The readings are Σ F_k H_k x. These weights are (n_filters, n_rows, n_states).
        state_weights = stacked.readings @ self._sensing_by_filter
        filters, rows, states = np.nonzero(state_weights)
        sensing = Terms(rows, states, 1 + filters, state_weights[filters, rows, states])

        # Demand i is Σ K_ij e_j, over the entries (i, j) that lie in the controller's blocks. These
        # weights have a column for each delayed path, each lagged path, and each entry.
        weights = np.hstack(
            [
                stacked.delayed_demands[:, graph.path_loops],
                stacked.lagged_demands[:, graph.path_loops],
                stacked.demands[:, controller.rows],
            ]
        )
        rows, factors = np.nonzero(weights)
        places = np.concatenate([graph.path_places, graph.path_places, graph.entry_places])[factors]
        first_factor = 1 + len(state_weights)
        control = Terms(rows, n_states + places, first_factor + factors, weights[rows, factors])

        fixed = np.hstack([stacked.states, stacked.unknowns, source_columns])
        fields = zip(derivative, sensing, control, strict=True)
        return _LoopMatrix(fixed, Terms(*map(np.concatenate, fields)))

    def _factors(self, controller: Controller, frequencies: Array) -> Array:
        """The factors at frequencies in Hz, (n_frequencies, n_factors).

        The columns are q, each sensor filter F_k, each path's D K, each path's Λ D K and, if there
        are nodes, each entry of K.
        """
        timing = self.wiring.timing
        decay_rate, state_weight = self._lag_coefficients
        s = 2j * np.pi * frequencies
        q = timing.transfer_variable(s, self.sampled)[:, None]
        delay = timing.delay_response(s, self.sampled)[:, None]
        # 1 / (1 + τ s) if continuous; if sampled, the lag's mean output over a step.
        lag = 1 - state_weight * q / (q + decay_rate)
        graph = _graph_of(controller.structure)
        paths = entries = controller.at(timing.warped(s, self.sampled))
        if graph.has_nodes:
            paths = np.ones((len(s), len(graph.path_loops)), complex)
            paths[:, : len(graph.path_entries)] = entries[:, graph.path_entries]
        delayed = paths * delay
        filter_gains = np.ones((len(s), len(self._sensor_filters)), complex)
        for index, sensor_filter in enumerate(self._sensor_filters):
            if sensor_filter.order:
                filter_gains[:, index] = sensor_filter.at(q[:, 0])[:, 0, 0]
        factors = [q, filter_gains, delayed, delayed * lag[:, graph.path_loops]]
        return np.hstack([*factors, entries] if graph.has_nodes else factors)

    def _solve(
        self, controller: Controller, frequencies: Array, matrix: _LoopMatrix
    ) -> Iterator[tuple[slice, Array]]:
        """Yield each batch's slice of the frequencies, and its (n_batch, n_targets, n_sources)."""
        n_unknowns = len(self._a) + len(_graph_of(controller.structure).signals)
        for start in range(0, len(frequencies), _BATCH_SIZE):
            batch = slice(start, start + _BATCH_SIZE)
            factors = self._factors(controller, frequencies[batch])
            yield batch, solve_frequency_response(*matrix, factors, n_unknowns)
