"""Commands that start a design, describe it, or hand it on."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import lisactl
from lisactl.cli.options import (
    AsJson,
    Changes,
    DesignName,
    OrbitSource,
    Output,
    Sampled,
    changes_from,
    design_from,
    option,
)
from lisactl.cli.output import WITH_CSV, emit, planned, tell
from lisactl.errors import FileError
from lisactl.signals import COMMON, Signals
from lisactl.support.files import write_text
from lisactl.support.plotting import PICTURE_SUFFIXES
from lisactl.support.table import Table, Tabular


def report(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    robustness: Annotated[
        bool, option("Include the disk margins and the worst-case search.")
    ] = True,
) -> None:
    """Write everything about one design as one HTML file (report.html)."""
    from lisactl.report.page import report_with_findings

    closed = lisactl.close_loop(design_from(design, changes, orbit))
    path, findings = report_with_findings(closed, output or "report.html", robustness, True)
    tell(path)
    for finding in findings[1:]:  # the first is the verdict, which the table repeats
        if not finding.good:
            print(f"{finding.topic}: {finding.text}", file=sys.stderr)
    emit(lisactl.margins(closed), as_json, ok=not any(finding.fatal for finding in findings))


def init(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    force: Annotated[bool, option("Replace the file if it exists.", "--force")] = False,
) -> None:
    """Write a commented design to edit (design.toml).

    It extends DESIGN. "lisactl init mine.toml" starts that file from the baseline.
    """
    from lisactl.design.starter import starter

    if output is None and design.endswith(".toml"):
        design, output = "baseline", Path(design)
    path = planned(output, (".toml",)) or Path("design.toml")
    if path.exists() and not force:
        raise FileError(f"{path} exists already. Choose another name with -o, or add --force.")
    tell(write_text(path, starter(design, changes_from(changes, orbit), path)))
    if as_json:
        print(json.dumps({"file": str(path)}))


class _Signals(Tabular):
    def __init__(self, signals: Signals) -> None:
        self._kinds, self._units = signals.by_kind(), signals.units

    def to_dict(self) -> dict[str, Any]:
        return {
            kind: {name: self._units[name] for name in names} for kind, names in self._kinds.items()
        }

    def columns(self) -> dict[str, Any]:
        return dict(
            zip(("kind", "name", "unit"), zip(*self.tables()[0].rows, strict=True), strict=True)
        )

    def tables(self) -> list[Table]:
        rows = [
            (kind, name, self._units[name]) for kind, names in self._kinds.items() for name in names
        ]
        return [Table("", ("Kind", "Name", "Unit"), rows, labels=3)]


def signals(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """List the signals with their units. They are the same for every design."""
    if design != "baseline" or changes or orbit:
        design_from(design, changes, orbit)  # a fault in it is still reported
    emit(
        _Signals(COMMON),
        as_json,
        planned(output, tuple(s for s in WITH_CSV if s not in PICTURE_SUFFIXES)),
    )


def export(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    sampled: Sampled = False,
) -> None:
    """Write the systems as .mat or .npz (lisactl.mat), or the control system as .c and .h."""
    closed = lisactl.close_loop(design_from(design, changes, orbit), sampled)
    tell(lisactl.export(closed, output or "lisactl.mat"))
    emit(closed, as_json, ok=closed.stable)
