"""The mode logic of a run: when the design changes, and when each mode is left.

An `Exit` leads to another mode, on one of three conditions: a time has passed, some signals have
settled within bounds, or an event occurs. It is *armed* once its time `after` has passed since the
mode began, and cannot be taken before. Time is counted in control steps.
"""

import math
import warnings
from collections.abc import Iterable, Sequence

from lisactl.design import Design
from lisactl.design.control import SHAPING_KEYS
from lisactl.design.modes import Exit, reachable_modes
from lisactl.design.tree import key_under, keys_set_by
from lisactl.design.unused import warn_of_unused_keys, why_unused
from lisactl.dfacs.model import LoopModel
from lisactl.errors import LisactlError, LisactlWarning
from lisactl.injections.events import Change
from lisactl.simulation.stages import Stage

StageKey = tuple[str, int]  # the mode, and the number of changes that have been made
_MOST_KEPT_MODELS = 256  # bounds the memory; later ones are built a second time, when they are due


class Schedule:
    """The present stage of a run, and the changes that are still to come.

    Attributes:
        stage: the present mode, with the changes so far.
        entry_step: the step at which the present mode began.
    """

    def __init__(self, stage: Stage, changes: Iterable[Change], duration: float) -> None:
        """Build the closed loop of every stage that a run of `duration` s can reach.

        A change or a mode that cannot be built is so refused before the run, and not at its time.
        """
        self.stage, self.entry_step = stage, 0
        self._rate = stage.base.design.dfacs.rate
        self._changes, self._n_applied = sorted(changes, key=lambda change: change.time), 0
        self._models: dict[StageKey, LoopModel] = {}
        modes = reachable_modes(stage.base.design.modes, stage.mode)
        self._build(stage, modes, 0)
        for count, change in enumerate(self._changes, 1):
            stage = stage.changed(change.changes)
            try:
                designs = [stage.in_mode(mode).design() for mode in modes]
                if change.time < duration:
                    self._build(stage, modes, count)
            except LisactlError as error:
                raise type(error)(f"The change at t = {change.time:g} s: {error}") from None
            _warn_of_change(change, designs)

    def _build(self, stage: Stage, modes: Sequence[str], n_changes: int) -> None:
        for mode in modes:
            try:
                model = stage.in_mode(mode).model()
                _ = model.poles, model.bias
            except LisactlError as error:
                raise type(error)(f"In mode {mode}: {error}" if modes[1:] else error) from None
            if len(self._models) < _MOST_KEPT_MODELS:
                self._models[mode, n_changes] = model

    @property
    def key(self) -> StageKey:
        return self.stage.mode, self._n_applied

    def model(self) -> LoopModel:
        """The closed loop of the present stage."""
        if self.key not in self._models:
            self._models = {key: m for key, m in self._models.items() if key[1] >= self._n_applied}
            self._models[self.key] = self.stage.model()
        return self._models[self.key]

    @property
    def signal_exits(self) -> list[Exit]:
        """The present mode's exits that wait for signals to settle, which the kernel watches."""
        return [exit_ for exit_ in self.stage.exits if exit_.within]

    def take_change(self, step: int) -> Change | None:
        """Apply the next change to the stage, if it is due."""
        if not self._next or self._steps_in(self._next.time) > step:
            return None
        change = self._next
        self.stage, self._n_applied = self.stage.changed(change.changes), self._n_applied + 1
        return change

    def enter(self, mode: str, step: int) -> None:
        self.stage, self.entry_step = self.stage.in_mode(mode), step

    def due_exit(self, step: int, settled: Sequence[bool]) -> Exit | None:
        """The first listed exit whose time has come, or whose signals have settled.

        Args:
            settled: for each of `signal_exits`, whether its condition is met.
        """
        due = [exit_ for exit_, met in zip(self.signal_exits, settled, strict=True) if met]
        due += [
            exit_
            for exit_ in self.stage.exits
            if not exit_.within and not exit_.event and self._arming_step(exit_) <= step
        ]
        return min(due, key=self.stage.exits.index, default=None)

    def exit_on(self, kind: str, subject: str, step: int) -> Exit | None:
        """The first listed exit that an event triggers."""
        for exit_ in self.stage.exits:
            is_armed = step - self.entry_step >= self._steps_in(exit_.after)
            if is_armed and exit_.is_triggered_by(kind, subject):
                return exit_
        return None

    def newly_armed(self, step: int) -> list[Exit]:
        """The exits on an event that become armed at this step."""
        return [
            exit_ for exit_ in self.stage.exits if exit_.event and self._arming_step(exit_) == step
        ]

    def upcoming_steps(self, step: int) -> list[int]:
        """The later steps at which a change or an exit is due, or an exit is armed."""
        steps = [self._steps_in(self._next.time)] if self._next else []
        steps += [self._arming_step(exit_) for exit_ in self.stage.exits if not exit_.within]
        return [later for later in steps if later > step]

    @property
    def _next(self) -> Change | None:
        return self._changes[self._n_applied] if self._n_applied < len(self._changes) else None

    def _arming_step(self, exit_: Exit) -> int:
        """The step at which an exit is armed, at least one step after the mode began."""
        return self.entry_step + max(1, self._steps_in(exit_.after))

    def _steps_in(self, seconds: float) -> int:
        """A time in steps, rounded up unless it is a whole number but for round-off."""
        return math.ceil(seconds * self._rate - 1e-6)


def _warn_of_change(change: Change, designs: Sequence[Design]) -> None:
    """Warn of keys without effect, and of a controller that is shaped on a plant it cannot know.

    Args:
        designs: the design after the change, in each mode that the run can reach.
    """
    keys, prefix = keys_set_by(change.changes), f"In the change at t = {change.time:g} s, "
    reasons = {
        key: "on a run"
        if key_under(key, "requirements", "uncertainty")
        else why_unused(designs, key, keys)
        for key in keys
    }
    warn_of_unused_keys({key: reason for key, reason in reasons.items() if reason}, prefix)
    nominal = designs[0].dfacs.nominal
    shaping = [key for key in keys if key_under(key, *(f"loops.*.{name}" for name in SHAPING_KEYS))]
    if shaping and nominal and not nominal.plant:
        warnings.warn(
            f"{prefix}{shaping[0]} shapes a controller on the plant as it is, and not on the one "
            "for which the design was frozen. To avoid that, put the key in a mode, or the change "
            "in a scenario.",
            LisactlWarning,
            stacklevel=2,
        )
