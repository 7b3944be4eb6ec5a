"""The report: one HTML file that needs no network."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from lisactl.design import Design
from lisactl.dfacs.closed_loop import ClosedLoop
from lisactl.report.parts import Finding, Part, Picture
from lisactl.report.sections import sections, working_point
from lisactl.support import plotting
from lisactl.support.files import PathLike, writable, write_text
from lisactl.support.progress import progress_bar
from lisactl.support.table import Table
from lisactl.verdicts.check import Check, check
from lisactl.version import __version__


def write_report(
    design: Design | ClosedLoop,
    path: PathLike = "report.html",
    *,
    robustness: bool = True,
    progress: bool | None = None,
) -> Path:
    """Write everything about one design as one HTML file, and return its path.

    Its banner is green only if the nominal check, the worst cases and the nonlinear run all hold.

    Args:
        robustness: whether to search the worst cases, which takes half of the time.
        progress: whether to show a bar; by default in a terminal or a notebook.
    """
    return report_with_findings(design, path, robustness, progress)[0]


def report_with_findings(
    design: Design | ClosedLoop, path: PathLike, robustness: bool, progress: bool | None
) -> tuple[Path, list[Finding]]:
    target, checked = writable(path, (".html", ".htm")), check(design)
    closed = checked.margins.closed
    findings: list[Finding] = []
    planned, written = sections(checked, findings, robustness), []
    with progress_bar("Writing the report", len(planned), progress) as advance:
        for title, parts in planned:
            written.append((title, [_rendered(part) for part in parts]))
            advance(len(written))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("lisactl.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template("report.html.jinja").render(
        design=closed.design,
        headline=_headline(checked, findings),
        working_point=working_point(closed),
        findings=findings,
        sections=written,
        version=__version__,
    )
    return write_text(target, page), findings


def _headline(checked: Check, findings: list[Finding]) -> str:
    if not checked.stable:
        return "UNSTABLE"
    if any(finding.fatal for finding in findings):
        return "Stable as a linear model, but the nonlinear run DIVERGES"
    if not checked.passed:
        return "Stable, but misses requirements"
    if faults := [finding.topic.lower() for finding in findings if finding.good is False]:
        return f"Stable and nominally within its requirements, but fails on: {', '.join(faults)}"
    if open_topics := [finding.topic.lower() for finding in findings if finding.good is None]:
        return (
            f"Stable and nominally within its requirements; not checked: {', '.join(open_topics)}"
        )
    return "Stable, and meets its requirements"


def _rendered(part: Part) -> dict[str, Any]:
    if isinstance(part, Table):
        return {"table": Markup(part._repr_html_())}
    if isinstance(part, Picture):
        picture, title = io.BytesIO(), part.figure.get_suptitle()
        part.figure.savefig(picture, format="png", dpi=120)
        plotting.close(part.figure)
        return {
            "picture": base64.b64encode(picture.getvalue()).decode(),
            "title": title,
            "caption": part.caption,
        }
    return {"text": part}
