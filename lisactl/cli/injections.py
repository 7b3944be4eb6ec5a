"""Injections from the text of `--inject`."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lisactl
from lisactl.cli.options import listed, pair, value_of
from lisactl.errors import FileError, SimulationError, require_name
from lisactl.support.files import as_path

if TYPE_CHECKING:
    from lisactl.injections.base import Injection

HELP = (
    "KIND:VALUE,... with KIND one of sine, step, chirp, impulse, file, impact and glitch, and the "
    "values by position or by name, as in sine:guidance_x1,1e-5,5mHz or "
    "file:guidance_x1,path=x.csv. Or change:TIME,KEY=VALUE,... to alter the design on the way."
)
_TEXT = ("port", "path", "column", "time_column", "unit", "time_unit", "axis", "method")


def injection_from(text: str, output: Path | None = None) -> Injection:
    """`output` is a file that the command will write, and so must not read here."""
    makers: dict[str, Any] = {
        "sine": lisactl.Sine,
        "step": lisactl.Step,
        "chirp": lisactl.Chirp,
        "impulse": lisactl.Impulse,
        "csv": lisactl.TimeSeries.from_file,
        "file": lisactl.TimeSeries.from_file,
        "impact": lisactl.Impact,
        "glitch": lisactl.Glitch,
        "change": lisactl.Change,
    }
    kind, _, rest = text.partition(":")
    maker = makers[require_name(kind.strip().lower(), makers, "kind of injection")]
    if maker is lisactl.Change:
        time, *settings = listed(rest) or [""]
        pairs = (pair(setting, "--inject change:TIME,") for setting in settings)
        return makers["change"](time, {key: value_of(value) for key, value in pairs})
    signature = inspect.signature(maker)
    has_path = kind in ("csv", "file") and "," in rest  # which may hold a colon
    items = [item.split("=", 1) for item in listed(rest, "," if has_path else ",:")]
    named = {
        require_name(item[0].strip(), signature.parameters, f"value of a {kind}"): item[1]
        for item in items
        if len(item) == 2
    }
    try:
        given = signature.bind(*(item[0] for item in items if len(item) == 1), **named).arguments
    except TypeError as problem:
        raise SimulationError(
            f"--inject {text}: {problem}. A {kind} takes {', '.join(signature.parameters)}."
        ) from None
    values = {key: v.strip(' "') if key in _TEXT else value_of(v) for key, v in given.items()}
    if output and "path" in values and as_path(values["path"]).resolve() == output.resolve():
        raise FileError(
            f"The result would replace {output}, which it injects. Choose another name."
        )
    return maker(**values)
