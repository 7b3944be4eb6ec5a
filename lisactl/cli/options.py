"""The options that commands share, and turning their text into values."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from lisactl.errors import DesignError


def option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


Plot = Annotated[
    Path | None, option("Also draw the result, as .png, .pdf or .svg.", "--plot", metavar="FILE")
]
Duration = Annotated[str, option('Seconds, or with a unit, as "2 h".', metavar="TIME")]
Seed = Annotated[int, option("Fixes every random sample.")]
Model = Annotated[str | None, option("nonlinear (the default) or linear.")]
Solver = Annotated[
    str | None, option("rk4 (the default), euler or rkf45; for the linear model zoh or foh.")
]
Source = Annotated[str | None, option("A closed-loop input.", "--from", metavar="SIGNAL")]
Target = Annotated[str | None, option("A closed-loop output.", "--to", metavar="SIGNAL")]
Frequencies = Annotated[
    str | None, option("F1,F2,... or LOW:HIGH:COUNT, logarithmically spaced.", metavar="LIST")
]
Robust = Annotated[bool, option("Judge each requirement in its worst case.", "--robust")]
Sampled = Annotated[bool, option("The sampled loop in place of the continuous one.", "--sampled")]


def changes_from(changes: list[str] | None, orbit: str | None) -> dict[str, Any]:
    found = {}
    for key, text in (pair(change, "--set") for change in changes or ()):
        found[key] = text if key == "name" and not text.startswith('"') else value_of(text)
    if orbit is not None:
        is_three_files = orbit.count(",") == 2 and not Path(orbit).exists()
        found["orbit.source"] = orbit.split(",") if is_three_files else orbit
    return found


def pair(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise DesignError(f"{flag} takes KEY=VALUE, not {text!r}.")
    return key.strip(), value.strip()


def value_of(text: str) -> Any:
    """A TOML value if it is one, and otherwise the text itself, such as 80 mHz."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def listed(text: str | list[str] | None, separators: str = ",") -> list[str]:
    """Items between separators, which do not count inside brackets or quotes."""
    items, depth = [""], 0
    joined = ",".join(text) if isinstance(text, list) else text or ""
    for token in re.findall(r'"[^"]*"|.', joined, re.DOTALL):
        if token in "[{":
            depth += 1
        elif token in "]}":
            depth -= 1
        if token in separators and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items if item.strip()]


def quantity(text: str, unit: str, flag: str) -> float:
    from lisactl.support.units import to_unit

    try:
        return to_unit(text, unit)
    except ValueError as problem:
        raise DesignError(f"{flag}: {problem}.") from None


def spaced(low: float, high: float, count: str, logarithmic: bool, flag: str) -> list[float]:
    import numpy as np

    from lisactl.limits import CAMPAIGN_POINTS

    if not count.isdecimal() or len(count) > 30 or not 2 <= int(count) <= CAMPAIGN_POINTS:
        raise DesignError(
            f"{flag}: a range has from 2 points to the limit of {CAMPAIGN_POINTS:,}, not {count!r}."
        )
    if logarithmic and min(low, high) <= 0:
        raise DesignError(f"{flag}: a logarithmic range needs positive ends.")
    spacing = np.geomspace if logarithmic else np.linspace
    return [float(f"{point:.12g}") for point in spacing(low, high, int(count))]


def numbers_from(text: str | None, unit: str, flag: str) -> list[float] | None:
    """A list with commas, or LOW:HIGH:COUNT on a logarithmic scale."""
    if text is None:
        return None
    parts = listed(text, ":")
    if len(parts) == 3:
        low, high, count = parts
        return spaced(quantity(low, unit, flag), quantity(high, unit, flag), count, True, flag)
    return [quantity(item, unit, flag) for item in listed(text)]
