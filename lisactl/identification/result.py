"""The result of `identify`: the fitted values with their errors, and the design that has them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lisactl.design import Design, apply_changes
from lisactl.design.parameters import full_value, twin_of
from lisactl.design.tree import key_under
from lisactl.design.uncertainty import SHORTHANDS, split_key
from lisactl.errors import DesignError
from lisactl.identification.diagnostics import Goodness
from lisactl.identification.unknowns import Unknown
from lisactl.injections.base import Injection
from lisactl.runs.run import MIN_ASD_SAMPLES, Run
from lisactl.runs.spectrum import Spectrum, draw_spectrum
from lisactl.support import plotting
from lisactl.support.arrays import Array, positive
from lisactl.support.table import Flagged, Table, Tabular, json_ready

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PLOTTED = 6
_MAX_LABEL_LENGTH = 22  # with "fitted_" and a count, a name then stays within its 32 characters


@dataclass(frozen=True, repr=False, eq=False)
class Identification(Tabular):
    """A model that was fitted to data. Get one from `identify`.

    Attributes:
        unknowns: the fitted numbers, each with its name, its starting value and its unit.
        estimates: their values, (n,), in SI units and Hz.
        covariance: (n, n). A number that the data do not determine has an infinite variance.
        design: the design with those values, frozen so that it has the controllers that flew.
        unfrozen: the same, with its default controllers left to be redesigned for the fitted plant.
        injections: the injections, with their fitted values.
        goodness: the statistics of the residual.
        inseparable: the groups of names of which the data determine only a combination.
        warnings: the messages that `identify` gave.
        residuals: the fitted signals less the model's, within the fitted band.
        data: the data.
        band: the lowest and the highest frequency that were fitted, in Hz.
    """

    unknowns: tuple[Unknown, ...]
    estimates: Array
    covariance: Array
    design: Design
    unfrozen: Design
    injections: tuple[Injection, ...]
    goodness: Goodness
    inseparable: tuple[tuple[str, ...], ...]
    warnings: tuple[str, ...]
    residuals: Run
    data: Run
    band: tuple[float, float]

    @property
    def names(self) -> list[str]:
        """The fitted keys, in the order of `correlation`."""
        return [each.name for each in self.unknowns]

    @property
    def values(self) -> dict[str, float]:
        """The fitted values by key, in SI units and Hz."""
        return dict(zip(self.names, self.estimates.tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        """The standard errors of the fitted values."""
        return dict(zip(self.names, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    @property
    def correlation(self) -> Array:
        """The fitted values' correlation matrix, (n, n); NaN beside an undetermined one."""
        errors = np.sqrt(self.covariance.diagonal())
        errors = np.where(np.isfinite(errors), errors, np.nan)
        return np.where(np.eye(len(errors)), 1.0, self.covariance / errors / errors[:, None])

    @property
    def reduced_chi_square(self) -> float:
        """The residual's power over that of the design's noise, which is near 1 for a good fit."""
        return self.goodness.reduced_chi_square

    def with_uncertainty(self, sigmas: float = 3.0, frozen: bool = True) -> Design:
        """The fitted design, with a tolerance on each fitted key of the plant.

        Each replaces the design's own tolerance on the same number. One fitted number may stand for
        several axes or for both test masses, as a common gain does. The data then say nothing of
        their differences, so a tolerance that lets them vary independently stays.

        Args:
            sigmas: the half-width of each range, in standard errors. Correlations are ignored.
            frozen: False lets the default controllers be redesigned, as `tune` needs.

        Returns:
            A design for the robust check, for Monte Carlo campaigns or for tuning.
        """
        width, changes = positive(sigmas, "sigmas"), dict[str, object]()
        for name, error in self.errors.items():
            if not (split := split_key(name)):
                continue
            if not math.isfinite(error):
                raise DesignError(f"The data do not determine {name}, so it can have no tolerance.")
            key, indices = split
            value = full_value(self.design, key)
            is_shared = twin_of(key) is not None or (
                value is not None and value.ndim > len(indices)
            )
            for own, tolerance in self.design.uncertainty.tolerances.items():
                if key_under(tolerance.key, name) and (tolerance.together or not is_shared):
                    is_stated = own in self.design.uncertainty.parameters or own not in SHORTHANDS
                    changes[f"uncertainty.{'parameters.' * is_stated}{own}"] = None
            stated = (f"uncertainty.parameters.{k}" for k in self.design.uncertainty.parameters)
            taken = [key for key in (*stated, *changes) if changes.get(key, True)]
            changes[_entry_for(name, taken)] = {
                "key": name,
                "offset": [-width * error, width * error],
                "together": True,
                "distribution": "normal" if width == 3 else "uniform",
            }
        return apply_changes(self.design if frozen else self.unfrozen, changes)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for NaN and infinity."""
        statistics = ("reduced_chi_square", "degrees_of_freedom", "p_value")
        return json_ready(
            {
                **{key: getattr(self, key) for key in ("values", "errors", "correlation")},
                **{key: getattr(self.goodness, key) for key in statistics},
                "inseparable": self.inseparable,
                "warnings": self.warnings,
            }
        )

    def tables(self) -> list[Table]:
        flagged, rows = {name for group in self.inseparable for name in group}, []
        for place, (each, value, error) in enumerate(
            zip(self.unknowns, self.estimates, self.errors.values(), strict=True)
        ):
            # The value has the digits that its error supports, and one more.
            digits = (
                2 + math.floor(math.log10(abs(value) / error + 1)) if 0 < error < math.inf else 4
            )
            others = np.nan_to_num(self.correlation[place]) * (
                np.arange(len(self.unknowns)) != place
            )
            partner = int(np.argmax(np.abs(others)))
            correlation = (
                f"{others[partner]:+.3f} with {self.names[partner]}" if others.any() else ""
            )
            remark = Flagged("INSEPARABLE") if each.name in flagged else correlation
            rows.append(
                [
                    each.name,
                    each.unit,
                    f"{each.start:.6g}",
                    f"{value:#.{min(digits + 1, 15)}g}",
                    f"{error:.2g}",
                    remark,
                ]
            )
        columns = ("Key", "Unit", "Start", "Fitted", "Standard\nerror", "Largest correlation")
        chi_square, freedom, p_value, *_ = self.goodness
        summary = f"The reduced χ² is {chi_square:.3f}, with {freedom} degrees of freedom"
        summary += f" (p = {p_value:.2g})."
        return [Table(f"Fit of '{self.design.name}'", columns, rows, [summary, *self.warnings], 2)]

    def plot(self) -> Figure:
        """Each signal with its fitted part, its residual, and the residual's spectrum."""
        names = self.residuals.names[:_MAX_PLOTTED]
        title = f"Residuals of the fit of {self.design.name}"
        figure, axes = plotting.panels(len(names), 3, size=(12, 1 + 2.8 * len(names)), title=title)
        is_valid = np.isfinite(self.residuals[names[0]])
        edges = np.flatnonzero(np.diff(is_valid, prepend=False, append=False)).reshape(-1, 2)
        longest = edges[np.argmax(np.diff(edges))]
        part = self.residuals.between(*(self.data.time[0] + (longest - 0.5) / self.data.rate))
        for name, (in_time, of_residual, in_frequency) in zip(names, axes, strict=True):
            unit = self.data.units[name]
            time, measured, residual = self.data.time, self.data[name], self.residuals[name]
            in_time.plot(time, measured, linewidth=1.5, label="data")
            in_time.plot(time, measured - residual, linewidth=0.5, label="data less residual")
            of_residual.plot(time, residual, color=plotting.INK, linewidth=0.5)
            of_residual.set(xlabel=plotting.TIME, ylabel=f"Residual ({unit})")
            in_time.set(xlabel=plotting.TIME, ylabel=f"{name} ({unit})")
            in_time.margins(y=0.2)
            plotting.legend(in_time, loc="upper right", ncols=2)
            if part.samples >= MIN_ASD_SAMPLES:
                label = f"Residual ({plotting.per_root_hertz(unit)})"
                whole = part.asd(name, per_decade=20)
                kept = (self.band[0] <= whole.frequencies) & (whole.frequencies <= self.band[1])
                if kept.any() and whole.error is not None:
                    fitted = Spectrum(
                        whole.frequencies[kept], whole.asd[kept], whole.error[kept], name
                    )
                    draw_spectrum(in_frequency, fitted, label, self.design)
        return figure


def _entry_for(key: str, taken: Collection[str]) -> str:
    """The design key of a new tolerance on a fitted key, named for as much of it as fits."""
    words = key.split(".")[1:]
    while len(words) > 1 and len("_".join(words)) > _MAX_LABEL_LENGTH:
        del words[0]
    first = "uncertainty.parameters.fitted_" + "_".join(words)
    numbered = (f"{first}_{count}" for count in itertools.count(2))
    return next(entry for entry in itertools.chain([first], numbered) if entry not in taken)
