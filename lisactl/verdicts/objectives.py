"""The objectives of the worst-case search: the ratios that it maximises, each on its own.

A requirement's ratio is often the largest of several *branches*, such as those of a mask's decades
or of the two ends of an actuator's range. That maximum has kinks, and its slope at the nominal
design says nothing of a branch that takes over elsewhere. So each branch is an objective.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array
from lisactl.verdicts.cases import Case
from lisactl.verdicts.requirement import Requirement

_MAX_RATIO = 1e12  # it stands for infinity


class Quantity(NamedTuple):
    """A ratio or a stability margin whose worst case is sought. Each branch is one objective.

    Attributes:
        kind: a requirement's "ratio" or its "envelope"; the height of a "lobe" of `lobes.py`; or a
            field of `LoopMargins`, whose reciprocal is maximised although no requirement limits it.
        name: the requirement's, the lobe's or the loop's.
    """

    kind: str
    name: str

    @property
    def has_limit(self) -> bool:
        return self.kind in ("ratio", "envelope", "lobe")

    def branches(self, case: Case) -> tuple[float, ...]:
        """The values of the quantity's branches in a case, or one NaN if the case is unstable."""
        if not self.has_limit:
            return (1 / (getattr(case.margins[self.name], self.kind) or 1 / _MAX_RATIO),)
        if self.kind == "lobe":
            return (case.lobes.get(self.name, math.nan),)
        if (requirement := case.requirements.get(self.name)) is None:
            return (math.nan,)
        return (requirement.envelope,) if self.kind == "envelope" else _branches_of(requirement)


def _branches_of(requirement: Requirement) -> tuple[float, ...]:
    return requirement.branches or requirement.by_decade or (requirement.ratio,)


class Objectives:
    """The objectives of one part of a design, in a fixed order.

    Args:
        requirements: the part's nominal ones.
        others: further quantities to maximise.

    Attributes:
        quantities: the quantity of each objective.
    """

    def __init__(self, requirements: Sequence[Requirement], others: Sequence[Quantity]) -> None:
        self._counts = {Quantity("ratio", r.name): len(_branches_of(r)) for r in requirements}
        settling = [each for each in requirements if not math.isnan(each.envelope)]
        self._counts |= {Quantity("envelope", each.name): 1 for each in settling}
        self._counts |= dict.fromkeys(others, 1)
        self.quantities = [each for each, count in self._counts.items() for _ in range(count)]

    def of(self, case: Case) -> Array:
        """The objectives' values in a case, (n_objectives,); NaN if the case is unstable."""
        values: list[float] = []
        for quantity, count in self._counts.items():
            branches = quantity.branches(case)
            # A failure, such as a run that ends early, has one ratio in place of the branches.
            values += branches if len(branches) == count else [max(branches)] * count
        return np.minimum(values, _MAX_RATIO)

    def are_of(self, kind: str) -> Array:
        """Whether each objective's quantity is of a kind, (n_objectives,)."""
        return np.array([each.kind == kind for each in self.quantities])

    def largest_of(self, quantity: Quantity, case: Case) -> int:
        """The objective that is a quantity's largest branch in a case."""
        first = self.quantities.index(quantity)
        return first + int(np.argmax(self.of(case)[first : first + self._counts[quantity]]))

    def limits(self, values: Array) -> Array:
        """The values, (n_objectives,), above which the objectives would change the result.

        That is 1 for a requirement or a lobe. For a margin it is the worst of its kind.
        """
        kinds = {each.kind for each in self.quantities if not each.has_limit}
        worst = {kind: values[self.are_of(kind)].max() for kind in kinds}
        return np.array([worst.get(each.kind, 1.0) for each in self.quantities])

    def largest_branch(self, values: Array) -> Array:
        """The maximum over each quantity's branches, repeated for each branch, (n_objectives,)."""
        counts = np.fromiter(self._counts.values(), int)
        return np.repeat(np.maximum.reduceat(values, np.cumsum(counts) - counts), counts)
