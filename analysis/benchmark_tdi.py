"""TDI from a file to a file, in turns with another checkout, such as the last release.

The other one flies the beat notes, since this one can read its files, and holds its TDI in memory
before it saves it. Each TDI has a fresh process, whose time and peak memory are taken.
"""

import contextlib
import tempfile

import numpy as np
from common import in_fresh_process, machine, options

import lisactl

OURS = "lisactl.tdi(lisactl.load_run('beats.h5'), file='ours.h5')"
THEIRS = "lisactl.tdi(lisactl.load_run('beats.h5')).save('theirs.h5')"


def largest_difference() -> float:
    """Between the two results' samples, over the deviation of the combination's noise."""
    ours, theirs = lisactl.load_run("ours.h5"), lisactl.load_run("theirs.h5")
    return max(np.abs(ours[name] - theirs[name]).max() / theirs[name].std() for name in ours)


given = options(__doc__, against_another=True)
print(machine())
for span in (300,) if given.quick else (1e5, 1e6):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        flight = f"lisactl.simulate_constellation(design, {span}, file='beats.h5')"
        in_fresh_process(flight, given.other)
        ours, theirs = [], []
        for _ in range(1 if given.quick else 2):
            ours.append(in_fresh_process(OURS))
            theirs.append(in_fresh_process(THEIRS, given.other))
        (seconds, peak), (other_seconds, other_peak) = min(ours), min(theirs)
        print(f"{span:.0e} s: {seconds:.1f} s, peak {peak:.0f} MB")
        print(f"  the other: {other_seconds:.1f} s, peak {other_peak:.0f} MB")
        print(f"  {other_seconds / seconds:.2f} times as fast")
        print(f"  they differ by {largest_difference():.1e} of the noise")
