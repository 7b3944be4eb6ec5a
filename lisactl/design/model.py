"""The design: everything about one instrument and its controllers, frozen and validated."""

import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import ValidationError, model_validator

from lisactl import limits
from lisactl.design import tree as trees
from lisactl.design.control import (
    SHAPE_KEYS,
    Dfacs,
    GivenBlock,
    Loops,
    LoopSettings,
    given_blocks,
    loop_list,
    sizes_differ,
)
from lisactl.design.controller_file import embed_controllers
from lisactl.design.explicit import form_of, other_rate, table_of
from lisactl.design.fields import (
    OPTIONAL,
    UNKNOWN_KEY,
    FrozenMap,
    KeyProblem,
    Section,
    inertia_fault,
    order,
)
from lisactl.design.goals import LeastMargins, Requirements, Uncertainty
from lisactl.design.hardware import (
    LINKS,
    Actuators,
    Constellation,
    Forces,
    Mosa,
    OrbitChoice,
    Sensors,
    Spacecraft,
    TestMass,
)
from lisactl.design.modes import SCIENCE, Mode, Modes, ReleaseConditions, mode_names
from lisactl.design.noise import NOISE_KEYS, SOURCES, Noise, NoiseEntry, source_of
from lisactl.design.platform import platform_of
from lisactl.design.writing import to_toml
from lisactl.errors import (
    DesignError,
    LisactlWarning,
    Names,
    UnknownNameError,
    require_name,
    suggestion,
)
from lisactl.signals import GROUP_OF, GROUPS, LOOPS, UNITS, Signals, loops_named, signals_for
from lisactl.support.files import PathLike, as_path, write_text
from lisactl.support.table import Table

_TABLE_KEYS = (*UNITS, *GROUPS, *NOISE_KEYS, *LINKS)

# Copying these takes a tenth of the time that making them does, and a retune needs fifty.
_NO_SETTINGS, _NO_NOISE = LoopSettings(bandwidth=0, phase_margin=0), NoiseEntry()


class Design(Section):
    """One instrument with its controllers, requirements and uncertainties.

    Get one from `load_design`. Attributes follow the keys of the TOML file, in SI units, with
    frequencies in Hz. Methods return new designs and never change this one.
    """

    name: str
    spacecraft: Spacecraft
    test_mass: TestMass
    mosa: Mosa
    orbit: OrbitChoice = OrbitChoice()
    dfacs: Dfacs
    loops: Loops
    sensors: Sensors = Sensors()
    actuators: Actuators = Actuators()
    forces: Forces = FrozenMap()
    noise: Noise = FrozenMap()
    requirements: Requirements = Requirements()
    uncertainty: Uncertainty = Uncertainty()
    constellation: Constellation
    modes: Modes = FrozenMap()
    release: Annotated[ReleaseConditions, OPTIONAL] = ReleaseConditions()

    def override(self, changes: Mapping[str, Any]) -> "Design":
        """A design with new values at dotted keys, such as `{"dfacs.delay": "0.25 s"}`.

        `None` removes a key, and a number in a key picks a list's element from 0.
        """
        if not isinstance(changes, Mapping):
            raise DesignError(f"override takes a dictionary of keys and values, not {changes!r}.")
        touched = {str(key).split(".")[0] for key in changes}
        tree = {
            key: trees.as_tree(value) if key in touched else value
            for key, value in vars(self).items()
        }
        plain = trees.as_tree(changes)
        for key, value in plain.items():
            trees.assign(tree, key, value)
        trees.anchor_orbit(tree, Path.cwd())
        embed_controllers(tree, Path.cwd(), plain)
        design = build(tree)
        warn_of_ignored_shapes(design, plain)
        if "modes" in touched:
            check_modes(design)
        return design

    def in_mode(self, mode: str) -> "Design":
        """The design as it is in one of its `modes`, for any analysis. "science" is itself."""
        if require_name(mode, mode_names(self.modes), "mode") == SCIENCE:
            return self
        changes = dict(trees.flattened(trees.as_tree(self.modes[mode].changes)))
        try:
            found = overriding(self, {**changes, "name": f"{self.name}, {mode}", "modes": None})
        except DesignError as error:
            raise type(error)(f"modes.{mode}.{error}") from None
        if signals_of(found) is not signals_of(self):
            raise DesignError(
                f"modes.{mode}: thruster units and resonances are the same in every mode."
            )
        return found

    def with_controller(self, loop: Names, controller: Any) -> "Design":
        """A design in which some loops run your own controller, from errors to accelerations.

        Args:
            loop: a loop, a group, or a list of them.
            controller: a `TransferFunction` or `StateSpace` of python-control, or SciPy's `lti` or
                `dlti`; continuous, or discrete at `dfacs.rate`. With one input and one output, each
                of the loops gets it. Otherwise its inputs and outputs are the loops, in order.

        What is stored is compared with what was given over the whole band, and refused if the two
        differ by a millionth.
        """
        loops = loops_named(loop)
        table = loop if isinstance(loop, str) else loops[0]
        try:
            loop_list(loops)
            form = form_of(controller)
            stored = table_of(form, self.dfacs.rate)
            size = form.shape[0]
            if size not in (1, len(loops)):
                raise ValueError(sizes_differ(size, loops))
        except ValueError as problem:
            raise DesignError(f"loops.{table}.controller: {problem}.") from None
        if scaled := [name for name in loops if self.loop(name).gain != 1]:
            warnings.warn(
                f"The gain of {self.loop(scaled[0]).gain:g} on {scaled[0]} multiplies this "
                "controller too. One from `closed.controllers` holds that factor already.",
                LisactlWarning,
                stacklevel=2,
            )
        tables: dict[str, Any] = dict.fromkeys(self._replaced_by(loops))
        if size == 1:
            tables |= dict.fromkeys(loops, stored)
        else:
            tables[table] = stored if table in GROUPS else {**stored, "loops": loops}
        return self.override({f"loops.{name}.controller": new for name, new in tables.items()})

    def _replaced_by(self, loops: list[str]) -> list[str]:
        """The tables whose controller must make way for a new one on these loops."""
        blocks, replaced = given_blocks(self.loops), []
        for table, own, _ in (blocks[loop] for loop in loops if loop in blocks):
            if left := [name for name in own if name not in loops]:
                raise DesignError(
                    f"loops.{table}.controller is one block for {', '.join(own)}, and this would "
                    f"leave {', '.join(left)} without it. Give a controller for all of them, or "
                    f'first set loops.{table}.controller to "none".'
                )
            if table in LOOPS or len(own) > 1 or set(GROUPS[table]) <= set(loops):
                replaced.append(table)
        return replaced

    def save(self, path: PathLike) -> Path:
        """Write the complete design: it loads back equal, whatever ships later."""
        return write_text(path, self.to_toml(as_path(path).absolute().parent))

    def to_toml(self, folder: Path | None = None) -> str:
        """The complete design as text, with orbit files under `folder` named relative to it."""
        return to_toml(self.to_dict(), folder)

    def to_dict(self) -> dict[str, Any]:
        return trees.as_tree(self)

    def loop(self, name: str) -> LoopSettings:
        """The settings in force for one loop: its own keys over its group's."""
        require_name(name, LOOPS, "loop")
        settings = _layered(self.loops, (GROUP_OF[name], name))
        for entry in self.loops.values():
            if entry.controller and name in (entry.controller.loops or ()):
                settings["controller"] = entry.controller
        return _NO_SETTINGS.model_copy(update=settings)

    def noise_of(self, source: str) -> NoiseEntry:
        """The settings in force for one noise source."""
        if source not in SOURCES:
            require_name(source, noise_sources(self), "noise source")
        return _NO_NOISE.model_copy(update=_layered(self.noise, source_of(source).keys))

    def least_margins(self, loop: str) -> LeastMargins:
        """The margins that the requirements ask of one loop."""
        keys = ("all", GROUP_OF[require_name(loop, LOOPS, "loop")], loop)
        return LeastMargins.model_construct(**_layered(self.requirements.margins, keys))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for group, loops in GROUPS.items():
            for name in loops:
                given = _layered(self.loops, (group, name))
                for key in ("bandwidth", "phase_margin"):
                    if key not in given:
                        raise KeyProblem(f"loops.{group}.{key}", "this key is required")
        for table, _, controller in given_blocks(self.loops).values():
            own = controller.fixed_rate
            if own and not math.isclose(own, self.dfacs.rate, rel_tol=1e-9):
                raise KeyProblem(f"loops.{table}.controller", other_rate(own, self.dfacs.rate))
        self._check_own_signals()
        for key, entry in self.noise.items():
            for name in noise_sources(self) if entry.zeros or entry.poles is not None else ():
                shape = self.noise_of(name)
                if key in source_of(name).keys and order(shape.zeros or ()) > order(
                    shape.poles or ()
                ):
                    raise KeyProblem(f"noise.{key}.zeros", "there are more zeros than poles")
        for kind, sensor in vars(self.sensors).items():
            if sensor.delay * self.dfacs.rate > limits.SENSOR_DELAY_SAMPLES:
                raise KeyProblem(
                    f"sensors.{kind}.delay",
                    f"it is past the limit of {limits.SENSOR_DELAY_SAMPLES} samples: put what all "
                    "sensors share in dfacs.delay",
                )
        if self.mosa.moving_mass:
            self._check_platform()
        return self

    def _check_own_signals(self) -> None:
        signals = signals_of(self)
        tables: dict[str, tuple[Iterable[str], Collection[str]]] = {
            "requirements.spectra": (self.requirements.spectra, signals.targets),
            "requirements.rms": (self.requirements.rms, signals.targets),
            "noise": (self.noise, (*NOISE_KEYS, *signals.thrusts)),
        }
        for table, (names, valid) in tables.items():
            for name in names:
                if name not in valid:
                    raise KeyProblem(f"{table}.{name}", f"{UNKNOWN_KEY} {suggestion(name, valid)}")
        frozen = self.dfacs.nominal.thrust if self.dfacs.nominal else None
        if frozen and len(frozen.levers) != len(signals.thrusts):
            raise KeyProblem(
                "dfacs.nominal.thrust",
                f"the allocation is frozen for {len(frozen.levers)} units, and there are "
                f'{len(signals.thrusts)}. Set a unit\'s enabled to false, or this key to "none"',
            )

    def _check_platform(self) -> None:
        if 2 * self.mosa.mass >= self.spacecraft.mass:
            raise KeyProblem(
                "mosa.mass", "two MOSAs leave no mass of spacecraft.mass for the platform"
            )
        if fault := inertia_fault(platform_of(self.spacecraft, self.mosa).inertia):
            raise KeyProblem(
                "spacecraft.inertia",
                "without its two MOSAs (mosa.moving_mass) the platform is unphysical, "
                f"since {fault}",
            )

    def _table(self) -> Table:
        rows = [(key, str(value)) for key, value in trees.leaves(self.to_dict())]
        return Table(f"Design '{self.name}'", ("Key", "Value (SI, Hz, degrees)"), rows, labels=2)

    def __repr__(self) -> str:
        return f"<Design {self.name!r}>"

    def __str__(self) -> str:
        return self.to_toml()

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def _layered(table: Mapping[str, Section], keys: Iterable[str]) -> dict[str, Any]:
    entries = (vars(table[key]) for key in keys if key in table)
    return {key: value for entry in entries for key, value in entry.items() if value is not None}


def overriding(design: Design, changes: Mapping[str, Any]) -> Design:
    """As `override`, for a mode or a change in flight, whose word on a loop is the last.

    A key for a group then beats the loops' own, and a shape or a new controller beats an explicit
    controller. A block that loses one of its loops gives the others back to their shapes.
    """
    if not changes:
        return design
    blocks = given_blocks(design.loops)
    cleared: dict[str, None] = {}
    keys = [key for key in changes if re.match(r"loops\.\w+\.", key)]
    for key in keys:
        _, table, field, *below = key.split(".")
        if field == "controller" and not below:
            for name in _displaced(blocks, table, changes[key]):
                cleared[f"loops.{name}.controller"] = None
        for loop in GROUPS.get(table, (table,)):
            if table in GROUPS and getattr(design.loops.get(loop), field, None) is not None:
                cleared[f"loops.{loop}.{field}"] = None
            if field in SHAPE_KEYS and loop in blocks:
                cleared[f"loops.{blocks[loop].table}.controller"] = None
    return design.override({**{k: None for k in cleared if k not in changes}, **changes})


def _displaced(blocks: Mapping[str, GivenBlock], table: str, new: Any) -> list[str]:
    """The tables with a controller on a loop of the new one. A group's single one is a fallback."""
    if new in (None, "none"):
        return []
    listed = new.get("loops") if isinstance(new, Mapping) else None
    loops = map(str, listed) if isinstance(listed, list) else GROUPS.get(table, (table,))
    old = [blocks[loop] for loop in loops if loop in blocks]
    return [block.table for block in old if block.table not in GROUPS or len(block.loops) > 1]


def check_modes(design: Design) -> None:
    outputs = signals_of(design).targets
    for name, mode in design.modes.items():
        design.in_mode(name)
        for signal in (signal for each in mode.leave for signal in each.within):
            require_name(signal, outputs, f"signal in modes.{name}.leave,")


def signals_of(design: Design) -> Signals:
    return signals_for(tuple(design.spacecraft.resonances), tuple(design.actuators.thrusters.units))


def noise_sources(design: Design) -> list[str]:
    return [*SOURCES, *signals_of(design).thrusts]


def require_design(design: object) -> Design:
    if not isinstance(design, Design):
        raise DesignError(f"Expected a design from load_design(), got {type(design).__name__}.")
    return design


def build(tree: trees.Tree) -> Design:
    """Validate a complete tree. The first fault becomes one message with its key and cause."""
    try:
        design = Design.model_validate(_without_removed(tree))
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault.get("ctx", {}).get("error")
        path = [*map(str, fault["loc"]), *([cause.key] if isinstance(cause, KeyProblem) else [])]
        if fault["type"] == "missing":
            cause = "this key is required"
        elif cause is None:
            expected = fault["msg"].replace("Input should be a valid", "expected a")
            cause = f"{expected.replace('tuple', 'list').split(',')[0]}, got {fault['input']!r}"
        message = f"{'.'.join(path)}: {cause}"
        kind = UnknownNameError if str(cause).startswith(UNKNOWN_KEY) else DesignError
        raise kind(message if message.endswith((".", "?")) else f"{message}.") from None
    _check_removed(design, tree)
    return design


def _without_removed(tree: trees.Tree) -> trees.Tree:
    return {
        key: _without_removed(value) if isinstance(value, dict) else value
        for key, value in tree.items()
        if value is not None
    }


def _check_removed(node: Any, tree: trees.Tree, prefix: str = "") -> None:
    """A misspelt key must not pass for removed."""
    for key, value in tree.items():
        if isinstance(node, Mode):  # its keys are checked as the mode is made
            return
        if isinstance(value, dict):
            _check_removed(getattr(node, key), value, f"{prefix}{key}.")
        elif value is None:
            valid = type(node).model_fields if isinstance(node, Section) else (*_TABLE_KEYS, *node)
            if key not in valid:
                raise UnknownNameError(f"{prefix}{key}: {UNKNOWN_KEY} {suggestion(key, valid)}")


def warn_of_ignored_shapes(design: Design, changes: Mapping[str, Any]) -> None:
    """Say so when a change has no effect on a loop, since its controller is fixed elsewhere."""
    keys = [key.split(".") for key, _ in trees.leaves(changes) if key.startswith("loops.")]
    changed = dict.fromkeys((key[1], key[2]) for key in keys if len(key) > 2)
    blocks = given_blocks(design.loops)
    for table, field in changed:
        fixed = [
            loop
            for loop in GROUPS.get(table, (table,))
            if loop in blocks and (blocks[loop].table, "controller") not in changed
        ]
        if fixed and (field in SHAPE_KEYS or (field == "controller" and table in GROUPS)):
            warnings.warn(
                f"loops.{table}.{field} has no effect on {', '.join(fixed)}: the controller is "
                f'explicit or frozen. Set loops.{blocks[fixed[0]].table}.controller = "none" to '
                "drop that one.",
                LisactlWarning,
                stacklevel=3,
            )
