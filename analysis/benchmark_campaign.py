"""A sweep on one worker and on two, start-up included; then ten times the points."""

import tempfile
from pathlib import Path

from common import in_fresh_process, machine, options

quick = options(__doc__).quick


def swept(across: int, down: int, workers: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes = in_fresh_process(
            "import numpy as np\n"
            f"vary = {{'loops.drag_free.bandwidth': np.geomspace(0.03, 0.3, {across}),\n"
            f"        'loops.suspension.bandwidth': np.geomspace(5e-4, 5e-3, {down})}}\n"
            f"lisactl.sweep(design, vary, workers={workers}, "
            f"file={str(Path(folder) / 'a.csv')!r})\n"
            "print(f'  client CPU {time.process_time():.1f} s', file=sys.stderr)"
        )
    points = across * down
    print(
        f"{points} points, {workers} workers: {seconds:.1f} s, {1e3 * seconds / points:.1f} ms a "
        f"point, client peak {megabytes:.0f} MB",
        flush=True,
    )
    return seconds


print(machine())
swept(2, 2, 2)  # compile, or load from the cache
if not quick:
    turns = [(swept(40, 25, 1), swept(40, 25, 2)) for _ in range(3)]  # so both see the same load
    one, two = map(min, zip(*turns, strict=True))
    print(f"Two workers are {one / two:.2f} times as fast as one.")
    swept(100, 100, 2)
