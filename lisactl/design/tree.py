"""Trees, which are designs as nested dictionaries, and access to them by dotted key.

A tree is the mutable, unvalidated form of a design, into which files and overrides are merged. A
dotted key such as "loops.x1.bandwidth" is a path through the tree. A number in it indexes a list
from 0, as in "mosa.pivot1.0". The value None, or "none" in TOML, removes a key.
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from lisactl.design.fields import optional_keys
from lisactl.design.hardware import BUILT_IN_ORBITS
from lisactl.errors import DesignError, UnknownNameError

Tree = dict[str, Any]  # the type of a value depends on its key
_STORED_SPELLINGS = {"mosa.center_of_mass": "mosa.centre_of_mass"}


def as_tree(value: object) -> Any:
    """A deep copy of a design or any part of one, as dictionaries, lists and plain values.

    A section's key is left out if it is None, or if it is marked `OPTIONAL` and has its default.
    """
    if isinstance(value, float | str):
        return value
    if isinstance(value, BaseModel):
        omitted_defaults, fields = (
            optional_keys(type(value)),
            vars(value) | (value.model_extra or {}),
        )
        return {
            key: as_tree(item) for key, item in fields.items() if item != omitted_defaults.get(key)
        }
    if isinstance(value, Mapping):
        return {key: as_tree(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else as_tree(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def key_under(key: str, *patterns: str) -> bool:
    """Whether a dotted key is, or lies below, one of some patterns such as "loops.*.notches".

    Parts are compared whole and by position, and "*" stands for any one part. So a name that the
    user chose, such as a mode's or a thruster's, is never taken for a built-in key.
    """
    parts = key.split(".")
    for pattern in patterns:
        pattern_parts = pattern.split(".")
        pairs = zip(pattern_parts, parts, strict=False)
        if len(parts) >= len(pattern_parts) and all(
            expected in ("*", actual) for expected, actual in pairs
        ):
            return True
    return False


def keys_overlap(first: str, second: str) -> bool:
    """Whether two dotted keys are equal, or one lies below the other."""
    return key_under(first, second) or key_under(second, first)


def split_mode(key: str) -> tuple[str | None, str]:
    """Split "modes.capture.dfacs.delay" into ("capture", "dfacs.delay").

    A key outside any mode gives (None, key).
    """
    if not key_under(key, "modes.*.*"):
        return None, key
    _, mode, rest = key.split(".", 2)
    return mode, rest


def is_controller_table(key: str) -> bool:
    """Whether a dotted key is exactly `loops.<name>.controller`, in a mode or not."""
    key_in_mode = split_mode(key)[1]
    return key_under(key_in_mode, "loops.*.controller") and key_in_mode.count(".") == 2


def assign(tree: Tree, key: str, value: object) -> None:
    """Set a dotted key in place, and create any missing tables on the way.

    A table is merged into the existing one, except that a controller's table replaces it. Any
    other value, a list included, replaces the existing value. None or "none" removes the key.
    """
    if not isinstance(key, str):
        raise DesignError(f"A design key is text such as 'spacecraft.mass', not {key!r}.")
    *path, last = standard_spelling(key).split(".")
    node: Any = tree
    for part in path:
        index = _index_in(node, part, key)
        node = node.setdefault(index, {}) if isinstance(node, dict) else node[index]
    index = _index_in(node, last, key)
    if isinstance(node, list) and _means_removal(value):
        list_key = ".".join(path)
        raise DesignError(f"{key}: an element cannot be removed. Give {list_key} without it.")
    if isinstance(node, list):
        node[index] = value
    elif value is None or (_means_removal(value) and _none_removes_now(key)):
        if node.pop(index, None) is None:
            node[index] = None  # nothing was there: `building.validated` checks the name
    elif isinstance(value, dict):
        if is_controller_table(key) or not isinstance(node.get(index), dict):
            node[index] = {}  # new zeros and poles never mix with the old
        for name, item in value.items():
            assign(tree, f"{key}.{name}", item)
    else:
        node[index] = value


def _means_removal(value: object) -> bool:
    return value is None or (isinstance(value, str) and value == "none")


def _none_removes_now(key: str) -> bool:
    """Whether "none" at this key removes it from the tree, rather than being stored as a value.

    A design's name may be "none". In a mode, "none" is stored so that it removes the design's key
    while that mode lasts. The mode's own key `leave` is removed at once.
    """
    mode, key_in_mode = split_mode(key)
    return key != "name" if mode is None else key_under(key_in_mode, "leave")


def _index_in(node: object, part: str, key: str) -> Any:
    """The dictionary key or list index that one part of the dotted `key` means in `node`.

    A None that an earlier removal left there is deleted, so that the key can be set again.
    """
    if isinstance(node, dict):
        if part in node and node[part] is None:
            del node[part]
        return part
    if isinstance(node, list):
        if part.isdecimal() and int(part) < len(node):
            return int(part)
        raise UnknownNameError(
            f"{key}: '{part}' is not a position in a list of {len(node)}, from 0."
        )
    raise UnknownNameError(f"{key}: there is no '{part}' below a plain value.")


def leaves(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted key and the value of everything in a tree that is not itself a table."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def assignments(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Like `leaves`, but a controller's table stays whole, since it replaces and does not merge."""
    for key, value in tree.items():
        if isinstance(value, Mapping) and not is_controller_table(f"{prefix}{key}"):
            yield from assignments(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def keys_set_by(changes: Mapping[str, object]) -> list[str]:
    """The dotted keys to which some changes give a value, and so not those that they remove.

    A controller that is set to "none" counts, since other controllers can hide that change too.
    """
    return [
        standard_spelling(key)
        for key, value in assignments(changes)
        if not _means_removal(value) or (value is not None and is_controller_table(key))
    ]


def anchored_path(written: str, folder: Path) -> str:
    """A user's path, resolved from `folder`. It may use backslashes, or start with "~"."""
    return os.path.normpath(folder / os.path.expanduser(written.replace("\\", "/")))  # noqa: PTH111


def anchor_orbit(tree: Tree, folder: Path) -> None:
    """Make the orbit's paths absolute, in place, so that they outlive a change of directory.

    Relative paths start from `folder`. The name of a built-in orbit is put in lower case, and a
    malformed value is left for validation to refuse.
    """

    def anchored(source: object) -> object:
        if not isinstance(source, str) or not source.strip():
            return source
        if source.strip().lower() in BUILT_IN_ORBITS:
            return source.strip().lower()
        return anchored_path(source, folder)

    orbit = tree.get("orbit")
    if isinstance(orbit, dict) and "source" in orbit:
        source = orbit["source"]
        orbit["source"] = (
            list(map(anchored, source)) if isinstance(source, list) else anchored(source)
        )


def value_at(node: Any, key: str) -> Any:
    """The value at a dotted key of a design, or of one of its tables."""
    for part in standard_spelling(key).split("."):
        if isinstance(node, Mapping):
            node = node[part]
        else:
            node = node[int(part)] if isinstance(node, tuple) else getattr(node, part)
    return node


def standard_spelling(key: str) -> str:
    """A dotted key with any American spelling replaced by the one under which it is stored."""
    mode, key_in_mode = split_mode(key)
    for american, stored in _STORED_SPELLINGS.items():
        if key_under(key_in_mode, american):
            return f"modes.{mode}." * (mode is not None) + key_in_mode.replace(american, stored, 1)
    return key
