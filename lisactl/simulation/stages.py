"""The designs that a run passes through. A fault, a fallback and a change of mode are all this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lisactl.design import Design, signals_of
from lisactl.design.control import is_control_key
from lisactl.design.model import overriding
from lisactl.design.modes import SCIENCE, Exit, exits_of
from lisactl.design.tree import as_tree, flattened
from lisactl.dfacs.model import LoopModel, build_model, nominal_of, with_plant
from lisactl.errors import SimulationError


@dataclass(frozen=True)
class Stage:
    """The control system is made for the design that it knows of: its mode, and its own keys."""

    base: LoopModel  # of the run's design, in science mode
    mode: str = SCIENCE
    own_changes: Mapping[str, Any] = field(default_factory=dict)
    plant_changes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def exits(self) -> tuple[Exit, ...]:
        return exits_of(self.base.design.modes, self.mode)

    def in_mode(self, mode: str) -> "Stage":
        return Stage(self.base, mode, self.own_changes, self.plant_changes)

    def changed(self, changes: Mapping[str, Any]) -> "Stage":
        own, plant = dict(self.own_changes), dict(self.plant_changes)
        for key, value in flattened(as_tree(changes)):
            table = own if is_control_key(key) else plant
            table.pop(key, None)  # so that the latest comes last
            table[key] = value
        return Stage(self.base, self.mode, own, plant)

    def known_design(self) -> Design:
        return overriding(self.base.design.in_mode(self.mode), self.own_changes)

    def design(self) -> Design:
        design = self.known_design().override(self.plant_changes)
        if signals_of(design) is not signals_of(self.base.design):
            raise SimulationError(
                "Thruster units and resonances cannot come or go during a run. Set a unit's gain "
                "to 0, or its enabled to false."
            )
        return design

    def model(self) -> LoopModel:
        design = self.known_design()
        known = self.base if design == self.base.design else build_model(design)
        if not self.plant_changes:
            return known
        return with_plant(
            known, design.override({"dfacs.nominal": nominal_of(known), **self.plant_changes})
        )
