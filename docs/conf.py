"""The manual as a site. The pages stay plain Markdown, and what only Sphinx needs is added here."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util import logging

import lisactl

README = Path(__file__).parent.parent / "README.md"

project = "lisactl"
release = lisactl.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3  # the same anchors as on a Git host
smartquotes_action = "D"  # dashes only, so that a quoted key can be copied as it stands

default_role = "literal"  # `name` in a docstring is code, as in Markdown
autodoc_member_order = "groupwise"
autodoc_preserve_defaults = True
autodoc_typehints_format = "short"
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 88
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"lisactl {release}"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # it would fetch each page, which browsers refuse on file://

# What our classes inherit from these is not ours to describe.
FOREIGN_BASES = "object, tuple, BaseException, BaseModel, Mapping"
REMOTE = re.compile(
    r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import\s+)["']?((?:https?:)?//[^"')\s]+)"""
)


def opening_page() -> str:
    """The README's limits, and a menu with a part for each of its tables of pages."""
    text = "```{include} ../README.md\n:start-after: '## Limits'\n:end-before: '## Manual'\n"
    text = f"## Limits\n\n{text}:relative-docs: docs/\n```\n"
    manual = README.read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\|.*\n)+)", manual, re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\(docs/(\w+)\.md\)", rows, re.MULTILINE))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return text


def entry(name: str) -> tuple[str, list[str]]:
    """A public name's section of the reference, and the lines of the directive for it."""
    value = getattr(lisactl, name)
    if inspect.isclass(value) and issubclass(value, Exception):
        return "Errors", [f".. autoexception:: {name}", ":show-inheritance:", *members(value)]
    if inspect.isclass(value):
        return "Classes", [f".. autoclass:: {name}", *members(value)]
    if callable(value):
        return "Functions", [f".. autofunction:: {name}"]
    return "Constants", [f".. py:data:: {name}", "", *description(name), "", shortened(value)]


def members(kind: type) -> list[str]:
    """The options that list a class's public members, each once."""
    listed = re.findall(r"^ +(\w+)(?: \(.*\))?:", inspect.getdoc(kind) or "", re.MULTILINE)
    described = [name for name in listed if not has_docstring(getattr(kind, name, None))]
    # Pydantic's fields are listed by name alone, since their types are long chains of validators.
    fields = [name for name in getattr(kind, "model_fields", ()) if name not in described]
    left_out = ["model_config", "model_post_init", *described, *fields]
    return [
        ":members:",
        ":undoc-members:",
        f":inherited-members: {FOREIGN_BASES}",
        f":exclude-members: {', '.join(left_out)}",
        "",
        *(f".. py:attribute:: {name}" for name in fields),
    ]


def has_docstring(member: Any) -> bool:
    is_code = isinstance(member, property) or inspect.isroutine(member)
    return is_code and bool(member.__doc__)


def description(constant: str) -> Iterator[str]:
    """The string that follows its assignment in the source, if any."""
    for module in ("lisactl.signals", "lisactl.version"):
        yield from ModuleAnalyzer.for_module(module).find_attr_docs().get(("", constant), ())


def shortened(value: Any) -> str:
    shown = repr(value)
    if len(shown) > 500:
        return f"``{shown[:200].rpartition(', ')[0]}, …`` ({len(value)} in all)"
    return f"``{shown}``"


def reference_page() -> str:
    sections: dict[str, list[str]] = {"Functions": [], "Classes": [], "Errors": [], "Constants": []}
    for name in sorted(lisactl.__all__, key=str.lower):
        section, lines = entry(name)
        directive = ".. py:currentmodule:: lisactl\n\n" + "\n   ".join(lines)
        sections[section].append(f"```{{eval-rst}}\n{directive}\n```\n")
    return "\n".join(f"## {title}\n\n" + "\n".join(parts) for title, parts in sections.items())


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    if addition := {"index": opening_page, "reference": reference_page}.get(page):
        source[0] += "\n" + addition()


def signature(app: Sphinx, what: str, name: str, value: Any, *others: Any) -> Any:
    """A design comes from `load_design`, so its constructor's page of validators is left out."""
    return ("", None) if what == "class" and hasattr(value, "model_fields") else None


def whole_summary(
    app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Napoleon takes a property's words before a colon for its type, so give it an empty one."""
    if what in ("property", "attribute") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def require_offline(app: Sphinx, error: Exception | None) -> None:
    for path in Path(app.outdir).rglob("*"):
        if path.suffix in (".html", ".css"):
            for address in REMOTE.findall(path.read_text(encoding="utf-8")):
                logging.getLogger(__name__).warning("%s would load %s", path.name, address)


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", whole_summary, priority=400)  # before Napoleon
    app.connect("build-finished", require_offline)
