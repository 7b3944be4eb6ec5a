"""The statement on robust stability with which a robust check ends."""

from dataclasses import dataclass
from typing import Literal

from lisactl.design.dispersion import Values, describe_point
from lisactl.design.modes import SCIENCE
from lisactl.dfacs.model import LoopModel
from lisactl.verdicts.search import WorstCaseSearch


@dataclass(frozen=True)
class RobustStability:
    """The verdict on robust stability, over all of a design's uncertainty ranges and modes.

    Attributes:
        outcome: "proven"; "unstable", if a case has a pole that does not decay; or "unproven".
        statement: the same in words, with the unstable case or with what stands in the way.
        mode: that of the unstable case.
        values: the uncertain parameters' values in that case; empty for the nominal design.
    """

    outcome: Literal["proven", "unstable", "unproven"]
    statement: str
    mode: str = SCIENCE
    values: Values | None = None


def prove_stability(model: LoopModel) -> RobustStability:
    """The statement on stability alone, without a search for the requirements' worst cases."""
    search = WorstCaseSearch(model)
    if search.parameters and search.nominal.stable_in_every_mode:
        search.prove()
    return robust_stability(search)


def robust_stability(search: WorstCaseSearch) -> RobustStability:
    """The statement for a search that has run in full, or that has no parameter."""
    if unstable := search.first_unstable():
        mode, case = unstable
        point = describe_point(search.parameters, case.values)
        where = f"Mode {mode}" if search.design.modes else "The loop"
        statement = f"{where} is UNSTABLE with {point}, as its eigenvalues confirm."
        values = search.with_shorthands(case.values) if case.values else {}
        return RobustStability("unstable", statement, mode, values)
    if not search.parameters:
        return RobustStability("proven", "The design is stable, and states no uncertainty.")
    for mode, proof in search.proofs.items():
        if proof.outcome != "proven":
            where = f"in mode {mode}, " if search.design.modes else ""
            statement = (
                f"No unstable case was found, but stability is NOT PROVEN: {where}{proof.obstacle}."
            )
            return RobustStability("unproven", statement)
    assert search.proofs, "the search has not run in full"
    count = len(search.parameters)
    ranges = f"ranges of all {count} parameters" if count > 1 else "range of its one parameter"
    return RobustStability("proven", f"Stability is proven over the {ranges}.")
