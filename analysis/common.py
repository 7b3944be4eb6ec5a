"""What the scripts share: their options, and timing."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parents[1]


def options(description: str | None, against_another: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if against_another:
        parser.add_argument(
            "other",
            type=lambda folder: Path(folder).resolve(),
            nargs="?",
            default=HERE,
            help="the folder of another checkout; by default this one",
        )
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for figures")
    return parser.parse_args()


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def machine() -> str:
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def best_times(jobs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each job's shortest time on one BLAS thread. They take turns, so all see the same load."""
    from threadpoolctl import threadpool_limits

    best = dict.fromkeys(jobs, float("inf"))
    with threadpool_limits(1):
        for _ in range(rounds):
            for name, job in jobs.items():
                start = time.perf_counter()
                job()
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def in_fresh_process(statement: str, checkout: Path = HERE) -> tuple[float, float]:
    """Seconds and peak resident megabytes of a statement that uses `lisactl` and `design`."""
    import subprocess
    import sys

    program = (
        f"import resource, sys, time\nsys.path.insert(0, {str(checkout)!r})\nimport lisactl\n"
        "design = lisactl.load_design('baseline')\n"
        f"start = time.perf_counter()\n{statement}\n"
        "peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss\n"
        "if sys.platform == 'linux':  # there, ru_maxrss starts from the parent's\n"
        "    peak = 1024 * int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])\n"
        "print(time.perf_counter() - start, peak / 1e6)"
    )
    printed = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, check=True)
    seconds, megabytes = printed.stdout.split()[-2:]
    return float(seconds), float(megabytes)
