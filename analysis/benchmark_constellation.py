"""Beat notes beside LISA Instrument's, for the same span and rates; then memory against duration.

lisactl flies three nonlinear closed loops, and gives 18 carrier beat notes. LISA Instrument has no
dynamics, but adds sidebands, clocks, ranging and beat-note offsets. Both run at 16 Hz for 4 Hz.
"""

import tempfile
import warnings
from pathlib import Path

from common import best_times, in_fresh_process, machine, options

import lisactl

quick = options(__doc__).quick
warnings.simplefilter("ignore")  # LISA Instrument's
duration = 300 if quick else 3e4
design = lisactl.load_design("baseline")


def theirs() -> None:
    from lisainstrument import Instrument

    Instrument(size=round(4 * duration), dt=0.25, physics_upsampling=4, lock="six").simulate()


lisactl.simulate_constellation(design, 10)  # compile, or load from the cache
jobs = {"lisactl": lambda: lisactl.simulate_constellation(design, duration), "peer": theirs}
times = best_times(jobs, 1 if quick else 3)
print(f"{machine()}; {duration:g} s")
print(f"LISA Instrument: {times['peer']:.2f} s")
print(f"lisactl: {times['lisactl']:.2f} s, {times['peer'] / times['lisactl']:.1f} times as fast")
print(f"  {duration / times['lisactl']:.0f} x real time")

print("To a file, in a fresh process:")
for span in (3e2,) if quick else (1e5, 1e6):
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "beats.h5")
        seconds, megabytes = in_fresh_process(
            f"lisactl.simulate_constellation(design, {span}, file={file!r})"
        )
    print(f"  {span:.0e} s: {seconds:.1f} s, peak {megabytes:.0f} MB")
