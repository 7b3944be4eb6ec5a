"""A commented design file for a user to edit."""

import os
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from lisactl.design.reading import SHIPPED, load_design, shipped_path
from lisactl.design.tree import as_tree, value_at
from lisactl.design.writing import FORMAT
from lisactl.errors import DesignError

_HEADER = """\
# A lisactl design. Edit a value, then run: lisactl report {file}
#
# A key that is left out comes from the design that this one extends, and "none" removes one.
# A value may carry a unit, as "80 mHz" does; a bare number is SI, Hz or degrees.
# Beside bandwidth and phase_margin, a table under [loops] takes gain, integrators,
# integrator_ratio, leads, roll_off_ratio, roll_off_order and notches. A table for one loop,
# such as [loops.x1], beats its group's. None of the values below is a flight value.

"""


def starter(parent: str, changes: Mapping[str, Any], path: Path) -> str:
    """The text of a file at `path` that extends `parent`, with `changes` made."""
    base = load_design(parent)
    design = base.override(changes)  # refuses a bad change before anything is written
    if parent in SHIPPED:
        text = shipped_path(parent).read_text(encoding="utf-8")
        document = tomlkit.parse(text[text.index("format =") :])
    else:
        if Path(parent).resolve() == path.resolve():
            raise DesignError(f"{path} cannot extend itself.")
        parent = Path(os.path.relpath(parent, path.parent)).as_posix()
        document = tomlkit.document()
    document.update(format=FORMAT, extends=parent, name=path.stem)
    if "loops" not in document:
        document["loops"] = {
            name: {
                "bandwidth": f"{1e3 * entry.bandwidth:.12g} mHz",
                "phase_margin": f"{entry.phase_margin:.12g} deg",
            }
            for name, entry in base.loops.items()
            if entry.bandwidth and entry.phase_margin and not base.dfacs.nominal
        }
    for key, value in changes.items():
        # An element of a list is written as the whole list, and a path as the design holds it.
        whole = _without_position(key)
        *tables, last = whole.split(".")
        node: MutableMapping[str, Any] = document
        for name in tables:
            node = node.setdefault(name, {})
        node.pop(last, None)  # with its comment, which told of the old value
        node[last] = value if whole == key != "orbit.source" else as_tree(value_at(design, whole))
    return _HEADER.format(file=" ".join(path.name.split())) + tomlkit.dumps(document)


def _without_position(key: str) -> str:
    """The key of the list that this one reaches into, if any. A link's name only looks like one."""
    parts = key.split(".")
    for index, part in enumerate(parts):
        if part.isdecimal() and parts[index - 1] != "tilt_to_length":
            return ".".join(parts[:index])
    return key
