"""What a release offered stays. `stored/interface.json` may gain entries, and never loses one."""

import inspect
import json
import re
from pathlib import Path

import typer

import lisactl
from lisactl.cli import app


def arguments(function):
    """Each argument with its default, after its place if it can be given by position."""
    listed = []
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        mark = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**"}.get(p.kind, place)
        default = "" if p.default is p.empty else f"={p.default!r}"
        listed.append(f"{mark} {p.name}{default}")
    return listed


def interface():
    found = {}
    for name in lisactl.__all__:
        value = getattr(lisactl, name)
        is_injection = hasattr(value, "waveforms")
        found[name] = arguments(value) if inspect.isfunction(value) or is_injection else []
        for owner in value.__mro__ if inspect.isclass(value) and not is_injection else ():
            for key, member in vars(owner).items() if "lisactl" in owner.__module__ else ():
                if not key.startswith(("_", "model_")):
                    listed = arguments(member) if inspect.isfunction(member) else []
                    found.setdefault(f"{name}.{key}", listed)
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for p in command.params for flag in p.opts + p.secondary_opts)
        found[f"lisactl {name}"] = [flag for flag in flags if flag.startswith("-")]
    return found


def test_nothing_released_is_gone():
    released = json.loads((Path(__file__).with_name("stored") / "interface.json").read_text())
    present = interface()
    for name, offered in released.items():
        # The first list gave a ** argument a place, which no caller can rely on.
        offered = [re.sub(r"^\d (options|style)$", r"** \1", each) for each in offered]
        assert name in present and set(offered) <= set(present[name]), name
        assert all("=" in new or new[0] == "-" for new in set(present[name]) - set(offered)), name


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(v)}" for name, v in sorted(interface().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
