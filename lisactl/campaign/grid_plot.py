"""A sweep's picture: a curve over one key, or a map over two."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.support import plotting
from lisactl.support.table import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from lisactl.support.arrays import Array

_UNITS = {
    "bandwidth": "Hz",
    "rate": "Hz",
    "phase_margin": "deg",
    "delay": "s",
    "start": "s",
    "time_constant": "s",
    "mass": "kg",
    "opening": "rad",
}


def shown_value(value: object) -> str:
    return number(value, ".5g") if isinstance(value, float) else str(value)


def plot_grid(
    vary: Mapping[str, list[Any]], table: DataFrame, shown: Array, column: str, title: str
) -> Figure:
    """`shown` are the values of the table's `column`."""
    values = np.array(shown, float)
    values[~np.isfinite(values)] = np.nan
    figure, axes = plotting.panels(size=(8.4, 5.4), title=title)
    panel = axes[0, 0]
    places = [_axis(panel, name, key, vary[key]) for name, key in zip("xy", vary, strict=False)]
    is_ratio = column == "worst_ratio"
    label = "Worst requirement ratio" if is_ratio else column.replace("$", r"\$")
    if len(places) == 1:
        x = places[0]
        y = _curve(panel, x, values, label, is_ratio)
    else:
        x, y = (axis.ravel() for axis in np.meshgrid(*places, indexing="ij"))
        _map(figure, panel, places, values, label, is_ratio)
    size = 70 / max(map(len, places)) ** (len(places) / 2)
    _mark_outcomes(panel, table, x, y, size=min(max(size, 1.5), 6))
    return figure


def _mark_outcomes(panel: Axes, table: DataFrame, x: Array, y: Array, size: float) -> None:
    passed = table["passed"].to_numpy().astype(bool)
    broken = table["error"].to_numpy() != ""
    unstable = table["stable"].eq(False).to_numpy()
    for chosen, marker, colour, meaning in (
        (passed, "o", plotting.COLOURS[2], "meets every requirement"),
        (~passed & ~broken & ~unstable, ".", plotting.INK, "misses one"),
        (unstable, "x", plotting.FAULT, "unstable"),
        (broken & ~unstable, "+", plotting.COLOURS[-1], "cannot be built"),
    ):
        if chosen.any():
            style = {"color": colour, "markersize": size, "label": meaning, "clip_on": False}
            panel.plot(x[chosen], y[chosen], marker, **style)
    plotting.legend(panel, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1.0))


def _axis(panel: Axes, name: str, key: str, values: list[Any]) -> Array:
    """Set an axis up for a key, and return where its values stand on it."""
    axis = panel.xaxis if name == "x" else panel.yaxis
    unit = _UNITS.get(key.rpartition(".")[2])
    axis.set_label_text(f"{key} ({unit})" if unit else key)
    if not all(isinstance(value, float | int) and not isinstance(value, bool) for value in values):
        labels = [shown_value(value)[-24:] for value in values]
        axis.set_ticks(range(len(values)), labels, parse_math=False)
        return np.arange(len(values))
    steps = np.diff(np.sort(values))
    if min(values) > 0 and max(values) > 5 * min(values) and steps[-1] > 1.5 * steps[0]:
        panel.set(**{f"{name}scale": "log"})
        if max(values) < 1e3 * min(values):
            plotting.plain_ticks(axis)
    return np.array(values, float)


def _curve(panel: Axes, x: Array, values: Array, label: str, is_ratio: bool) -> Array:
    """Returns each point's height. Those without a value stand on the upper edge."""
    order = np.argsort(x)
    panel.plot(x[order], values[order], color="#aab2bd")
    panel.set_ylabel(label)
    if is_ratio:
        panel.axhline(1, color=plotting.FAULT, linestyle="--", linewidth=1)
    top = panel.get_ylim()[1]
    panel.set_ylim(top=top)
    return np.where(np.isnan(values), top, values)


def _map(
    figure: Figure, panel: Axes, places: list[Array], values: Array, label: str, is_ratio: bool
) -> None:
    from matplotlib.colors import LogNorm

    across, down = (np.argsort(axis) for axis in places)
    x, y = places[0][across], places[1][down]
    table = values.reshape(len(x), len(y))[np.ix_(across, down)].T
    edges = _edges(x, panel.get_xscale()), _edges(y, panel.get_yscale())
    style = {"cmap": "coolwarm", "norm": LogNorm(1 / 3, 3)} if is_ratio else {"cmap": "Blues"}
    mesh = panel.pcolormesh(*edges, table, **style)
    bar = figure.colorbar(mesh, label=label, extend="both" if is_ratio else "neither")
    panel.grid(False)
    if is_ratio:
        bar.set_ticks([0.5, 1, 2, 3], labels=["0.5", "1", "2", "3"])
        bar.minorticks_off()
        if min(table.shape) > 1 and np.any(table < 1) and np.any(table > 1):
            panel.contour(x, y, table, [1], colors=plotting.INK, linewidths=1.2)


def _edges(centres: Array, scale: str) -> Array:
    """Of the cells around sorted centres, midway between them as the axis shows them."""
    x = np.log(centres) if scale == "log" else centres.astype(float)
    if len(x) > 1:
        padded = np.pad(x, 1, "reflect", reflect_type="odd")
    else:
        padded = x * [0.9, 1, 1.1] + [-1e-9, 0, 1e-9]
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if scale == "log" else middles
