"""The report's section on actuator authority: how much of its limit each command uses.

A command's *utilisation* is (|u₀| + k σ) / limit, and above 1 it misses the authority requirement.
Here u₀ is the command at trim, the steady state that balances the constant forces. σ is its
standard deviation in the sampled loop, up to the Nyquist frequency, and k is the design's
`requirements.authority_factor`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from lisactl.design.specification import is_miss
from lisactl.dfacs.closed_loop import ClosedLoop, model_of
from lisactl.dfacs.model import LoopModel
from lisactl.frequency.densities import standard_deviations
from lisactl.report.parts import Part, Picture
from lisactl.support import plotting
from lisactl.support.table import Table, flagged_if, number
from lisactl.verdicts.authority import limited_commands, thruster_utilisations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def actuators_section(closed: ClosedLoop) -> Iterator[Part]:
    """A table of the commands, one of any thruster units, and a bar chart of the utilisation."""
    model = model_of(closed)
    allowances, factor = limited_commands(model), closed.design.requirements.authority_factor
    sigmas = standard_deviations(model, list(allowances))
    rows, limit_fractions = [], {}  # the fractions are |u₀| / limit and k σ / limit, by command
    for (name, (trim, limit, _)), sigma in zip(allowances.items(), sigmas, strict=True):
        if not sigma and not trim:
            continue
        limit_cells = ["none", "-"]
        if math.isfinite(limit):
            limit_fractions[name] = abs(trim) / limit, factor * sigma / limit
            utilisation = sum(limit_fractions[name])
            limit_cells = [number(limit), flagged_if(is_miss(utilisation), f"{utilisation:.1%}")]
        # A trim far below the noise is the round-off of a zero, and would only distract.
        printed_trim = trim if abs(trim) > 1e-6 * sigma else 0.0
        rows.append(
            [
                name,
                model.wiring.signals.units[name],
                number(printed_trim),
                number(sigma),
                *limit_cells,
            ]
        )
    note = (
        f"The utilisation is the magnitude of the trim value plus {factor:g} standard deviations, "
        "divided by the limit. The standard deviation covers the whole band, up to the Nyquist "
        "frequency."
    )
    columns = "Signal", "Unit", "Trim value", "Standard\ndeviation", "Limit", "Utilisation"
    tables = [Table("", columns, rows, [note], 2)]
    thruster_ratios = {}
    if model.wiring.thrusters.names:
        tables.append(_thruster_table(model))
        uses, uses_after_loss = thruster_utilisations(model, model.thrust_noise, {})
        thruster_ratios = {name: use.ratio for name, use in uses.items()}
        if uses_after_loss:
            thruster_ratios["worst after a loss"] = max(u.ratio for u in uses_after_loss.values())
    if limit_fractions or thruster_ratios:
        figure = _plot_utilisation(model, limit_fractions, thruster_ratios)
        yield Picture(figure, "The fraction of its limit that each actuator uses.", tables)
    else:
        yield from tables


def _plot_utilisation(
    model: LoopModel,
    limit_fractions: dict[str, tuple[float, float]],
    thruster_ratios: dict[str, float],
) -> Figure:
    """A bar for each limited signal, split into trim and noise, and one for each thruster unit."""
    size = 8, 1.2 + 0.17 * (len(limit_fractions) + len(thruster_ratios))  # in inches
    title = f"Utilisation of the actuators: {model.design.name}"
    figure, axes = plotting.panels(size=size, title=title)
    panel = axes[0, 0]
    if limit_fractions:
        names, factor = list(limit_fractions), model.design.requirements.authority_factor
        trim, noise = 100 * np.transpose(list(limit_fractions.values()))
        panel.barh(names, trim, height=0.6, label="trim value")
        panel.barh(names, noise, height=0.6, left=trim, label=f"{factor:g} standard deviations")
    if thruster_ratios:
        names = [f"thruster {name}" for name in thruster_ratios]
        # An infinite ratio, as of a loss that leaves no allocation, gets a bar far past the limit.
        percent = np.nan_to_num(100 * np.array(list(thruster_ratios.values())), posinf=200)
        panel.barh(names, percent, height=0.6, label="thruster's authority ratio")
    panel.axvline(100, color=plotting.FAULT, linestyle="--", label="limit")
    panel.set_xlabel("Utilisation (% of the limit)")
    panel.margins(y=0.02)
    panel.invert_yaxis()
    plotting.legend(panel, beside=True)
    return figure


def _thruster_table(model: LoopModel) -> Table:
    """Each enabled thruster's limits and thrust, with two authority ratios that miss above 1.

    The first ratio is the thruster's, at the tighter end of its range. The second is the worst
    among the remaining thrusters after this one is lost, if the design has that requirement.
    """
    thrusters, rows = model.wiring.thrusters, []
    uses, uses_after_loss = thruster_utilisations(model, model.thrust_noise, {})
    for index, name in enumerate(thrusters.names):
        if nominal_use := uses.get(name):
            thrusts = (  # in N
                thrusters.min_thrust[index],
                model.thrust_commands[index],
                nominal_use.standard_deviation,
                thrusters.max_thrust[index],
            )
            ratio_cells = [
                flagged_if(is_miss(use.ratio), f"{use.ratio:.3f}") if use else "-"
                for use in (nominal_use, uses_after_loss.get(name))
            ]
            rows.append([name, *(number(1e6 * thrust, ".1f") for thrust in thrusts), *ratio_cells])
    thrust_labels = ("Lower limit", "Mean", "Standard deviation", "Upper limit")
    columns = ["Thruster", *(f"{label}\n(µN)" for label in thrust_labels)]
    columns += ["Authority\nratio", "Worst ratio of the\nothers if it is lost"]
    return Table("Thrusters", columns, rows, [model.thrust_summary])
