"""`Design`, the public class that describes one instrument and its controllers.

Its fields are declared in `tables.py`. A design is immutable, so every change goes through
`override`: the design becomes a *tree* of nested dictionaries, the changes are merged into the
tree, and the tree is validated as a new design.
"""

import contextlib
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from lisactl.design.building import validated
from lisactl.design.consistency import check_consistency
from lisactl.design.control import (
    LoopSettings,
    checked_inputs,
    checked_loops,
    size_mismatch_message,
)
from lisactl.design.controller_file import embed_controllers
from lisactl.design.explicit import ControllerTable, checked_table, form_of
from lisactl.design.modes import SCIENCE, mode_names
from lisactl.design.noise import NoiseEntry, settable_sources
from lisactl.design.overlaps import range_exclusions
from lisactl.design.parameters import full_value
from lisactl.design.precedence import replaced_controllers, superseded_keys
from lisactl.design.scenarios import map_scenario_paths
from lisactl.design.specification import LeastMargins
from lisactl.design.tables import DesignTables, merged_settings, noise_settings, signals_of
from lisactl.design.tree import (
    anchor_orbit,
    anchored_path,
    as_tree,
    assign,
    assignments,
    key_under,
    keys_set_by,
    leaves,
    split_mode,
    value_at,
)
from lisactl.design.uncertainty import split_key
from lisactl.design.unused import warn_of_unused_keys, why_never_taken, why_unused
from lisactl.design.writing import to_toml
from lisactl.errors import DesignError, LisactlWarning, Names, require_name
from lisactl.signals import GROUP_OF, GROUPS, LOOPS, loops_named
from lisactl.support.files import PathLike, as_path, write_text
from lisactl.support.table import Table

# `Design.loop` copies this, which is ten times faster than validating a new `LoopSettings`.
# A redesign of the controllers needs about fifty of them.
_DEFAULT_SETTINGS = LoopSettings(bandwidth=0, phase_margin=0)


class Design(DesignTables):
    """One instrument with its controllers, requirements and uncertainties.

    Get one from `load_design`. Attributes follow the keys of the TOML file, in SI units, with
    frequencies in Hz. Methods return new designs and never change this one.

    Attributes:
        name: the design's name in tables and plots.
        spacecraft: the spacecraft's mass, inertia and resonances.
        test_mass: each test mass's mass, size, gaps and stiffness.
        mosa: the geometry and inertia of the two telescopes.
        orbit: the orbit, which of its three spacecraft is modelled, and the epoch.
        dfacs: the drag-free and attitude control system's sampling rate, delay and anti-windup.
        loops: the keys set for each group or loop. `loop` gives the settings in force.
        sensors: each kind's cross-talk, range and timing.
        actuators: each kind's gain, lag, limits and cross-talk, and the thruster units.
        forces: constant forces and torques, by plant input.
        noise: the keys set for each source or group. `noise_of` gives the settings in force.
        requirements: the limits and margins that `check` verifies.
        uncertainty: the parameter ranges that are searched for worst cases.
        constellation: the optics, for beat notes and TDI.
        modes: the keys that differ in each operating mode, and its exits. See `in_mode`.
        release: the bounds on the test masses' state at their release.
        scenarios: named nonlinear runs, with limits on their peaks and settling times.
    """

    def override(self, changes: Mapping[str, object]) -> "Design":
        """A copy of the design with some keys changed.

        Args:
            changes: new values by dotted key, in SI units and Hz, or as text with a unit. `None`
                removes a key, and a number in a key picks a list's element from 0.

        Returns:
            The new design. Its lead controllers are redesigned for a changed plant, unless the
            design was frozen first with `freeze`. A key that has no effect gives a
            `NoEffectWarning`.

        Example:
            >>> design = lisactl.load_design().override({"loops.drag_free.bandwidth": "80 mHz"})
            >>> design.loop("x2").bandwidth
            0.08
        """
        design = apply_changes(self, changes)
        warn_of_unused_keys(unused_keys(design, keys_set_by(changes)))
        return design

    def in_mode(self, mode: str) -> "Design":
        """The design as it is in one of its modes.

        Args:
            mode: a name under `modes`, or "science" for the design itself.

        Returns:
            A design that any analysis takes. Unless it is the design itself, it has no modes and no
            scenarios.
        """
        if require_name(mode, mode_names(self.modes), "mode") == SCIENCE:
            return self
        changes = dict(assignments(as_tree(self.modes[mode].changes)))
        dropped: dict[str, object] = {"scenarios": None} if self.scenarios else {}
        dropped |= range_exclusions(self, changes)
        if self.requirements.tdi.limits and not any(
            key_under(k, "requirements.tdi") for k in changes
        ):
            dropped["requirements.tdi"] = None  # no science data are taken in that mode
        try:
            mode_design = override_with_precedence(
                self, {**changes, "name": f"{self.name}, {mode}", "modes": None, **dropped}
            )
        except DesignError as error:
            raise type(error)(f"modes.{mode}.{error}") from None
        # Designs with the same resonances and thruster units share one cached `Signals`.
        if signals_of(mode_design) is not signals_of(self):
            raise DesignError(
                f"modes.{mode}: thruster units and resonances are the same in every mode."
            )
        return mode_design

    def with_controller(
        self, loop: Names, controller: object, inputs: Names | None = None
    ) -> "Design":
        """Put your own controller on some loops. Its outputs are their demanded accelerations.

        The controller is converted for storage. It is refused if the conversion changes its
        frequency response by a relative error of more than 1e-6.

        Args:
            loop: a loop, a group, or a list of them.
            controller: a `TransferFunction` or `StateSpace` of python-control, or SciPy's `lti` or
                `dlti`, in rad/s and SI units; continuous, or discrete at `dfacs.rate`. With one
                input and one output, each of the loops gets it. Otherwise its outputs are the
                loops' demands, in order.
            inputs: the signals that it takes, in order: any `error_<loop>`, `measured_<sensor>`,
                `guidance_<loop>`, and `demand_<loop>` of other loops. By default they are its own
                loops' errors. An error is the guidance minus the measured coordinate, so a reading
                needs the opposite sign.

        Returns:
            The new design.

        Example:
            >>> import control
            >>> lead = control.zpk([-0.2], [-2], 1.2)
            >>> design = lisactl.load_design().with_controller("z1", lead)
            >>> round(lisactl.margins(design)["z1"].phase_margin)
            54
        """
        loops = loops_named(loop)
        table = loop if isinstance(loop, str) else loops[0]
        try:
            checked_loops(loops)
            form = form_of(controller)
            if inputs is not None:
                inputs = checked_inputs([inputs] if isinstance(inputs, str) else list(inputs))
            stored = checked_table(form, self.dfacs.rate, inputs)
            size = form.shape[0]
            if size != len(loops) and (size != 1 or inputs):
                raise ValueError(size_mismatch_message(size, loops))
        except ValueError as problem:
            raise DesignError(f"loops.{table}.controller: {problem}.") from None
        if scaled_loops := [name for name in loops if self.loop(name).gain != 1]:
            warnings.warn(
                f"The gain of {self.loop(scaled_loops[0]).gain:g} on {scaled_loops[0]} "
                "multiplies this controller too. One from `closed.controllers` holds that factor "
                "already.",
                LisactlWarning,
                stacklevel=2,
            )
        # None removes a controller that the new one replaces.
        controllers: dict[str, ControllerTable | None] = dict.fromkeys(
            replaced_controllers(self.loops, loops)
        )
        if size == 1:
            controllers |= dict.fromkeys(loops, stored)
        else:
            controllers[table] = stored if table in GROUPS else {**stored, "loops": loops}
        return self.override({f"loops.{name}.controller": new for name, new in controllers.items()})

    def save(self, path: PathLike) -> Path:
        """Write the complete design. It extends no other, so later releases load it unchanged.

        Args:
            path: a TOML file, which is replaced if it exists.

        Returns:
            That path.
        """
        return write_text(path, self.to_toml(as_path(path).absolute().parent))

    def to_toml(self, folder: Path | None = None) -> str:
        """The complete design as TOML.

        Args:
            folder: orbit files in or below this folder are written with relative paths.

        Returns:
            The text that `save` writes.
        """
        return to_toml(self.to_dict(), folder)

    def to_dict(self) -> dict[str, Any]:
        """The keys as nested dictionaries, in SI units, Hz and degrees."""
        return as_tree(self)

    def loop(self, name: str) -> LoopSettings:
        """The settings in force for one loop: its own keys over its group's.

        Args:
            name: one of `LOOPS`.

        Returns:
            A record with `bandwidth` in Hz, `phase_margin` in degrees, and a loop's other keys.
        """
        require_name(name, LOOPS, "loop")
        settings = merged_settings(self.loops, (GROUP_OF[name], name))
        for entry in self.loops.values():
            if entry.controller and name in (entry.controller.loops or ()):
                settings["controller"] = entry.controller
        return _DEFAULT_SETTINGS.model_copy(update=settings)

    def noise_of(self, source: str) -> NoiseEntry:
        """The settings in force for one noise source.

        Args:
            source: its name, such as "ifo_x1" or "sc_fx".

        Returns:
            A record with `asd` in the source's unit per √Hz, and the other keys of a noise. Those
            that no table sets are None.
        """
        sources = settable_sources(signals_of(self))
        return noise_settings(self, sources[require_name(source, sources, "noise source")])

    def least_margins(self, loop: str) -> LeastMargins:
        """The minimum stability margins that the requirements set for one loop.

        Args:
            loop: one of `LOOPS`.

        Returns:
            A record with `phase_margin` in degrees, `gain_margin` in dB, `delay_margin` in s and
            `disk_margin`. Those that are not required are None.
        """
        keys = ("all", GROUP_OF[require_name(loop, LOOPS, "loop")], loop)
        return LeastMargins.model_construct(**merged_settings(self.requirements.margins, keys))

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        check_consistency(self)
        return self

    def _table(self) -> Table:
        rows = [(key, str(value)) for key, value in leaves(self.to_dict())]
        return Table(f"Design '{self.name}'", ("Key", "Value (SI, Hz, degrees)"), rows, labels=2)

    def __repr__(self) -> str:
        return f"<Design {self.name!r}>"

    def __str__(self) -> str:
        return self.to_toml()

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def apply_changes(design: Design, changes: Mapping[str, object]) -> Design:
    """`Design.override` without its warnings, for changes that lisactl makes itself."""
    if not isinstance(changes, Mapping):
        raise DesignError(f"override takes a dictionary of keys and values, not {changes!r}.")
    # The other tables stay validated sections, which pydantic does not validate again.
    changed_tables = {str(key).split(".")[0] for key in changes}
    tree = {
        key: as_tree(value) if key in changed_tables else value
        for key, value in vars(design).items()
    }
    plain_changes = as_tree(changes)
    for key, value in (_full_forms(design, changes) | plain_changes).items():
        assign(tree, key, value)
    anchor_orbit(tree, Path.cwd())
    map_scenario_paths(tree, lambda path: anchored_path(path, Path.cwd()))
    embed_controllers(tree, Path.cwd(), plain_changes)
    changed = validated(Design, tree)
    if "modes" in changed_tables:
        check_modes(changed)
    return changed


def _full_forms(design: Design, keys: Iterable[object]) -> dict[str, object]:
    """The lists whose elements some keys pick, where the design has one number or none for all."""
    forms = {}
    for key in keys:
        if isinstance(key, str) and key[-1:].isdecimal() and (parts := split_key(key)) and parts[1]:
            whole_key = parts[0]
            with contextlib.suppress(LookupError, AttributeError):  # `assign` names the bad key
                form = full_value(design, whole_key)
                if form is not None and not isinstance(value_at(design, whole_key), tuple):
                    forms[whole_key] = form.tolist()
    return forms


def unused_keys(design: Design, keys: Collection[str]) -> dict[str, str]:
    """The newly set keys that have no effect in any mode, each with the reason."""
    reasons = {}
    for key in keys:
        mode, own_key = split_mode(key)
        if mode is None:
            inheriting = (
                name
                for name in mode_names(design.modes)
                if name not in design.modes
                or not any(
                    key_under(key, own) for own, _ in assignments(design.modes[name].changes)
                )
            )
            reasons[key] = why_unused(map(design.in_mode, inheriting), key, keys)
        elif mode in design.modes and key_under(own_key, "leave"):
            reasons[key] = why_never_taken(design, mode, design.in_mode(mode))
        elif mode in design.modes:
            in_same_mode = [own for name, own in map(split_mode, keys) if name == mode]
            reasons[key] = why_unused(map(design.in_mode, [mode]), own_key, in_same_mode)
    return {key: reason for key, reason in reasons.items() if reason}


def override_with_precedence(design: Design, changes: Mapping[str, object]) -> Design:
    """Like `Design.override`, but the changes win over any setting that would mask them.

    This is how a mode, or a change during a run, is applied. A key set for a group then replaces
    that key of the group's single loops. A shaping key, such as `bandwidth`, or a new controller
    removes a loop's explicit controller. If that is a MIMO controller, its other loops lose it too,
    and return to their default controllers.
    """
    if not changes:
        return design
    removed = [key for key in superseded_keys(design.loops, changes) if key not in changes]
    return apply_changes(design, {**dict.fromkeys(removed), **changes})


def check_modes(design: Design) -> None:
    """Raise `DesignError` unless every mode is a valid design whose exits name known signals."""
    outputs = signals_of(design).targets
    for name, mode in design.modes.items():
        design.in_mode(name)
        for signal in (signal for mode_exit in mode.leave for signal in mode_exit.within):
            require_name(signal, outputs, f"signal in modes.{name}.leave,")


def require_design(design: object) -> Design:
    if not isinstance(design, Design):
        raise DesignError(f"Expected a design from load_design(), got {type(design).__name__}.")
    return design
