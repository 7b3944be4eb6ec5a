"""What the page shows and what was done on it. It is all here, so a reload loses nothing."""

import dataclasses
import functools
import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import lisactl
from lisactl.design import Design, signals_of
from lisactl.design.modes import SCIENCE, mode_names
from lisactl.errors import DesignError, LisactlError, LisactlWarning, require_name
from lisactl.live import fields
from lisactl.live.document import Document, Edits
from lisactl.live.fields import Field
from lisactl.signals import GROUPS, LOOPS
from lisactl.tuning.comparison import default_outputs
from lisactl.verdicts.check import Check

PLOTS = ("bode", "nyquist", "nichols", "step")
_MOST_UNDONE = 200


@dataclass(frozen=True)
class State:
    """What undo takes back."""

    edits: Edits = dataclasses.field(default_factory=dict)  # these are saved
    trial: Edits | None = None  # with the controllers frozen: changes to the plant, never saved
    mode: str = SCIENCE


@dataclass(frozen=True, eq=False)
class Shown:
    """A state that could be built, with its results."""

    state: State
    edited: Design  # as it would be saved
    check: Check
    notes: tuple[str, ...]

    @property
    def closed(self) -> lisactl.ClosedLoop:
        return self.check.margins.closed


@functools.lru_cache(maxsize=4)
def _frozen(design: Design) -> Design:
    return lisactl.freeze(design)


def shown_for(base: Design, state: State) -> Shown:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LisactlWarning)
        edited = base.override(state.edits)
        design = edited.in_mode(state.mode)
        if state.trial is not None:
            design = _frozen(design).override(state.trial)
        result = lisactl.check(lisactl.close_loop(design, sampled=True))
    notes = [str(each.message) for each in caught if each.category is LisactlWarning]
    return Shown(state, edited, result, tuple(dict.fromkeys(notes)))


class Session:
    """Each action is a method that starts with `on_`. A refusal leaves the design as it was."""

    def __init__(self, document: Document, state: State) -> None:
        self.document, self.shown = document, shown_for(document.design, state)
        self.reference: Shown | None = None
        self.table, self.plot = "drag_free", "bode"
        self.output = default_outputs(self.design)[0]
        self.refusal: tuple[str, str] = ("", "")  # the field that it belongs to, and the message
        self.notice = ""
        self.outside = ""  # the digest of a change on disk that has not been taken up
        self.outside_fault = ""
        self.undone: deque[State] = deque(maxlen=_MOST_UNDONE)
        self.redone: list[State] = []
        self._gesture: object = None

    @property
    def state(self) -> State:
        return self.shown.state

    @property
    def design(self) -> Design:
        return self.shown.closed.design

    @property
    def loop(self) -> str:
        """The one that is plotted."""
        return GROUPS.get(self.table, (self.table,))[0]

    @property
    def prefix(self) -> str:
        return "" if self.state.mode == SCIENCE else f"modes.{self.state.mode}."

    @property
    def fields(self) -> dict[str, Field]:
        frozen = self.state.trial is not None
        prefix = "" if frozen else self.prefix
        found = fields.loop_fields(self.design, self.table, prefix, frozen)
        found += fields.plant_fields(self.design, self.document.design, prefix)
        return {field.key: field for field in found}

    def act(self, message: Mapping[str, Any]) -> None:
        self.refusal, self.notice = ("", ""), ""
        try:
            names = [name.removeprefix("on_") for name in dir(self) if name.startswith("on_")]
            getattr(self, "on_" + require_name(message.get("action"), names, "action"))(message)
        except LisactlError as error:
            self.refusal = str(message.get("key", "")), str(error)

    def go(self, state: State, gesture: object = None) -> None:
        """All moves of one drag are one step to undo."""
        if state == self.state:
            return
        before, self.shown = self.state, shown_for(self.document.design, state)
        if gesture is None or gesture != self._gesture:
            self.undone.append(before)
        self._gesture, self.redone = gesture, []

    def edit(self, changes: Edits, gesture: object = None) -> None:
        if self.state.trial is not None:
            self.go(dataclasses.replace(self.state, trial={**self.state.trial, **changes}), gesture)
        else:
            self.go(dataclasses.replace(self.state, edits={**self.state.edits, **changes}), gesture)

    def on_set(self, message: Mapping[str, Any]) -> None:
        offered = self.fields
        field = offered[require_name(message.get("key"), offered, "field")]
        value = fields.value_from(field, self.document.design, dict(message))
        key, value = fields.whole_edit(field.key, value, self._notches())
        self.edit({key: value}, message.get("gesture"))

    def _notches(self) -> Any:
        own = getattr(self.design.loops.get(self.table), "notches", None)
        return self.design.loop(self.loop).notches if own is None else own

    def on_notch(self, message: Mapping[str, Any]) -> None:
        """Add one, at a `number` of Hz or well above the crossover; or `remove` the last."""
        bandwidth = self.fields.get(f"{self.prefix}loops.{self.table}.bandwidth")
        if bandwidth is None:
            raise DesignError("A controller that is given or frozen takes no notch.")
        notches = fields.notch_list(self._notches())
        if message.get("remove"):
            notches = notches[:-1]
        else:
            usual = min(15 * bandwidth.value, 0.4 * self.design.dfacs.rate)
            place = {"number": message.get("number", usual)}
            notches.append({"frequency": fields.value_from(bandwidth, self.design, place)})
        self.edit({f"{self.prefix}loops.{self.table}.notches": notches})

    def on_choose(self, message: Mapping[str, Any]) -> None:
        outputs = signals_of(self.design).targets
        self.table = require_name(message.get("table", self.table), [*GROUPS, *LOOPS], "loop")
        self.plot = require_name(message.get("plot", self.plot), PLOTS, "plot")
        self.output = require_name(message.get("output", self.output), outputs, "output")

    def on_mode(self, message: Mapping[str, Any]) -> None:
        mode = require_name(message.get("mode"), mode_names(self.shown.edited.modes), "mode")
        self.go(dataclasses.replace(self.state, mode=mode))

    def on_freeze(self, message: Mapping[str, Any]) -> None:
        self.go(dataclasses.replace(self.state, trial={} if message.get("on") else None))

    def on_pin(self, message: Mapping[str, Any]) -> None:
        self.reference = self.shown if message.get("on") else None

    def on_undo(self, message: Mapping[str, Any]) -> None:
        if self.undone:
            self.redone.append(self.state)
            self.shown, self._gesture = shown_for(self.document.design, self.undone.pop()), None

    def on_redo(self, message: Mapping[str, Any]) -> None:
        if self.redone:
            self.undone.append(self.state)
            self.shown, self._gesture = shown_for(self.document.design, self.redone.pop()), None

    def on_save(self, message: Mapping[str, Any]) -> None:
        self.look_at_the_file()
        if self.outside:
            raise DesignError("Not saved: the file has changed too. Say which changes to keep.")
        self.document.save(self.state.edits, self.shown.edited)
        self.notice = "Saved."

    def on_follow(self, message: Mapping[str, Any]) -> None:
        """Take up the file, and `keep` the page's unsaved changes on top of it, or not."""
        saved, edits = self.document.saved, self.state.edits
        own = {key: value for key, value in edits.items() if saved.get(key, self) != value}
        self._reload(own if message.get("keep") else {})

    def has_news(self) -> bool:
        return self.document.on_disk() != (self.outside or self.document.known)

    def look_at_the_file(self) -> None:
        """Follow a change on disk, unless that would lose one on the page."""
        now = self.document.on_disk()
        self.outside, self.outside_fault = "" if now == self.document.known else now, ""
        if self.outside and not self.document.unsaved(self.state.edits):
            try:
                self._reload({})
            except LisactlError as error:
                self.outside_fault = str(error)

    def _reload(self, edits: Edits) -> None:
        document = Document(self.document.source)
        mode = self.state.mode if self.state.mode in document.design.modes else SCIENCE
        self.shown = shown_for(document.design, State(edits, self.state.trial, mode))
        self.document, self.outside, self.outside_fault = document, "", ""
        self.undone.clear()
        self.redone.clear()
        if self.output not in signals_of(self.design).targets:
            self.output = default_outputs(self.design)[0]
        self.notice = "The page now shows the file as it is on disk" + (
            ", with your changes." if edits else "."
        )
