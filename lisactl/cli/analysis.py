"""Commands that work in the frequency domain."""

from pathlib import Path
from typing import Annotated, Any

import typer

import lisactl
from lisactl.cli.options import (
    AsJson,
    Changes,
    DesignName,
    Frequencies,
    OrbitSource,
    Output,
    Plot,
    Sampled,
    Source,
    Target,
    design_from,
    listed,
    numbers_from,
    option,
    pair,
)
from lisactl.cli.output import WITH_CSV, emit, planned, tell
from lisactl.errors import DesignError
from lisactl.support.plotting import PICTURE_SUFFIXES


def margins(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Print the stability verdict and every loop's margins."""
    path = planned(output, WITH_CSV)
    result = lisactl.margins(design_from(design, changes, orbit))
    emit(result, as_json, path, ok=result.stable)


def bode(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    loop: Annotated[
        list[str] | None, option("Loops or groups; by default all.", metavar="NAMES")
    ] = None,
    source: Source = None,
    target: Target = None,
    frequencies: Frequencies = None,
    sampled: Sampled = False,
) -> None:
    """Plot loop gains, or the response from one signal to another (bode.png)."""
    from lisactl.frequency.curves import loop_curves, transfer_curve

    if bool(source) != bool(target) or (source and loop):
        raise DesignError("Give --loop, or both --from and --to.")
    path = planned(output or (None if as_json else Path("bode.png")), WITH_CSV)
    closed = lisactl.close_loop(design_from(design, changes, orbit), sampled)
    points = numbers_from(frequencies, "Hz", "--frequencies")
    if source and target:
        result = transfer_curve(closed, source, target, points)
    else:
        result = loop_curves(closed, listed(loop) or None, points)
    emit(result, as_json, path, ok=closed.stable)


def budget(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    signal: Annotated[
        str, option("A closed-loop output.", "--signal", "--to", "--outputs")
    ] = "acceleration_x1",
    band: Annotated[str | None, option("By default 0.1 mHz to 1 Hz.", metavar="LOW,HIGH")] = None,
) -> None:
    """Show which noise sources make up one output."""
    from lisactl.frequency.budget import band_grid

    path = planned(output, WITH_CSV)
    closed = lisactl.close_loop(design_from(design, changes, orbit), sampled=True)
    ends = numbers_from(band and band.replace(":", ","), "Hz", "--band")
    if ends is not None and (len(ends) != 2 or not 0 < ends[0] < ends[1]):
        raise DesignError(f"--band takes two positive frequencies, the lower first, not {band!r}.")
    emit(lisactl.noise_budget(closed, signal, ends and band_grid(closed, *ends)), as_json, path)


def check(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Check the design's requirements, and exit with 1 on a miss."""
    path = planned(output, WITH_CSV)
    result = lisactl.check(design_from(design, changes, orbit))
    emit(result, as_json, path, ok=result.passed)


def robustness(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    samples: Annotated[int, option("Points to try inside the ranges, beside their corners.")] = 32,
    worst: Annotated[
        Path | None, option("Write the worst cases as designs here.", metavar="FOLDER")
    ] = None,
) -> None:
    """Give multi-loop disk margins, and search the uncertainty ranges."""
    path = planned(output)
    result = lisactl.robustness(design_from(design, changes, orbit), samples, progress=True)
    for file in result.save_worst(worst) if worst else ():
        tell(file)
    emit(result, as_json, path, ok=result.stable)


def tune(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    plot: Plot = None,
    free: Annotated[
        list[str] | None,
        option("A key, loop or group to move; by default all groups.", metavar="KEY[=LOW:HIGH]"),
    ] = None,
    evaluations: Annotated[int, option("The most designs to try.")] = 500,
) -> None:
    """Find the tuning with the most room, and write it as a design (tuned.toml)."""
    path, picture = _new_design(design, output, "tuned.toml"), planned(plot, PICTURE_SUFFIXES)
    freed: dict[str, Any] = {}
    for item in listed(free):
        key, ends = pair(item, "--free") if "=" in item else (item, None)
        freed[key] = ends and listed(ends, ":")
    result = lisactl.tune(
        design_from(design, changes, orbit), freed or None, evaluations, progress=True
    )
    tell(result.design.save(path))
    emit(result, as_json, picture, ok=result.passed)


def synthesise(
    design: DesignName = "baseline",
    changes: Changes = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
    plot: Plot = None,
    loop: Annotated[
        list[str] | None, option("A loop, or a group or loops to get one block.", metavar="NAMES")
    ] = None,
    order: Annotated[int | None, option("The most states that the controller may have.")] = None,
) -> None:
    """Make an H-infinity controller, and write the design with it (synthesised.toml)."""
    path = _new_design(design, output, "synthesised.toml")
    picture, names = planned(plot, PICTURE_SUFFIXES), listed(loop)
    if not names:
        raise DesignError("Say with --loop which loop or group is to get the controller.")
    asked = names[0] if len(names) == 1 else names
    result = lisactl.synthesise(design_from(design, changes, orbit), asked, order=order)
    tell(result.design.save(path))
    emit(result, as_json, picture, ok=result.stable)


def _new_design(design: str, output: Path | None, default: str) -> Path:
    """Where a command may write the design that it makes of another."""
    from lisactl.design.reading import ancestors

    path = planned(output, (".toml",)) or Path(default)
    if output is None and path.resolve() == Path(design).resolve():
        raise DesignError(
            f"The result would replace {design}, which it starts from. Name a file with -o."
        )
    if any(path.resolve() == parent for parent in ancestors(design)):
        raise DesignError(
            f"The result would replace {path}, which {design} extends. Name another file with -o."
        )
    return path


def compare(
    first: Annotated[str, typer.Argument(metavar="A", help="A shipped design or a TOML file.")],
    second: Annotated[
        str | None, typer.Argument(metavar="[B]", help="By default A itself.")
    ] = None,
    changes: Annotated[
        list[str] | None, option("Change a key of B.", "--set", metavar="KEY=VALUE")
    ] = None,
    orbit: OrbitSource = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Show two designs' differences, margins and noise side by side."""
    path = planned(output)
    result = lisactl.compare(
        design_from(first, None, orbit), design_from(second or first, changes, orbit)
    )
    emit(result, as_json, path, ok=all(side.stable for side in result.checks))
