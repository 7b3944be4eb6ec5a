"""The drivers of a random campaign's failures: the drawn values that differ in the failing cases.

For each drawn value, the null hypothesis is that it has the same distribution in the failing and
the passing cases. A number is tested by the two-sided Mann-Whitney U test, and any other value by
Pearson's χ² test of independence (SciPy's `mannwhitneyu` and `chi2_contingency`). Each value is
tested alone, so a failure that needs a combination of values may go unexplained.

With m values tested, one is a driver if its p-value is below α / m. This is the Bonferroni
correction (https://rdrr.io/rforge/mutoss/man/bonferroni.html), which keeps the probability of
naming any false driver below α.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from lisactl.design.specification import is_miss
from lisactl.support.table import Table, number

if TYPE_CHECKING:
    from pandas import DataFrame

_FAMILY_WISE_ERROR_RATE = 0.02  # α


class Driver(NamedTuple):
    """A drawn value that differs significantly between the failing and the passing cases.

    Attributes:
        name: its column in the campaign's table.
        failing: its median among the failing cases, in the column's unit. For a value that is not
            a number, the commonest one.
        passing: the same among the passing cases.
        chance: the p-value of the difference, before the Bonferroni correction.
    """

    name: str
    failing: float | str
    passing: float | str
    chance: float


def drivers_of(table: DataFrame, drawn_columns: Sequence[str]) -> list[Driver]:
    """The drivers among some columns, by rising p-value. There are none if all pass or all fail."""
    from pandas import crosstab
    from scipy.stats import chi2_contingency, mannwhitneyu

    passed = table["passed"].astype(bool)
    if passed.all() or not passed.any():
        return []
    tested = []
    for name in (name for name in drawn_columns if table[name].nunique() > 1):
        failing, passing = table[name][~passed].dropna(), table[name][passed].dropna()
        if failing.empty or passing.empty:  # a pick from `vary` can add or remove a parameter
            continue
        if table[name].dtype.kind in "fi":
            p_value = mannwhitneyu(failing, passing).pvalue
            tested.append(Driver(name, float(failing.median()), float(passing.median()), p_value))
        else:
            p_value = chi2_contingency(crosstab(table[name].astype(str), passed)).pvalue
            tested.append(Driver(name, str(failing.mode()[0]), str(passing.mode()[0]), p_value))
    significant = [
        driver for driver in tested if driver.chance < _FAMILY_WISE_ERROR_RATE / len(tested)
    ]
    return sorted(significant, key=lambda driver: driver.chance)


def drivers_table(table: DataFrame, drivers: Sequence[Driver]) -> Table:
    """The drivers as a printable table, with a note of how often each requirement was missed."""
    rows = [
        [
            name,
            *(v if isinstance(v, str) else number(v, ".4g") for v in (failing, passing)),
            f"{p_value:.1g}",
        ]
        for name, failing, passing, p_value in drivers
    ]
    miss_counts = {
        key.removeprefix("ratio."): int(table[key].map(is_miss).sum())
        for key in table
        if key.startswith("ratio.")
    }
    missed = [
        f"{key} ({miss_counts[key]})"
        for key in sorted(miss_counts, key=lambda k: -miss_counts[k])
        if miss_counts[key]
    ]
    notes = [f"Requirements missed, and in how many cases: {', '.join(missed)}."] if missed else []
    if not table["passed"].any():
        notes.append("Every case fails, so no drawn value is the cause.")
    elif not drivers:
        notes.append(
            "No drawn value has a statistically significant effect. More cases may show one."
        )
    columns = ("Drawn value", "Median of\nfailing cases", "Median of\npassing cases", "p-value")
    return Table("What drives the failures", columns, rows, notes)
