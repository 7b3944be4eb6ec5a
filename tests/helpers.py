"""What several test files need."""

import subprocess
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path

import control as ct
import numpy as np
from scipy import signal

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
ESA_ORBITS = ("crema-1.0-trailing", "crema-2.0-leading")
DAY = 86400.0
S = ct.tf("s")
PID = 0.12 + 0.01 / S + 0.5 * S / (1 + S / 8)


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)


def solved(system, frequencies):
    """A state space's response by LAPACK, by frequency, output and input."""
    s = 2j * np.pi * np.atleast_1d(frequencies)
    points = np.exp(s * system.dt) if system.dt else s
    eye = np.eye(system.nstates)
    return np.array(
        [system.C @ np.linalg.solve(p * eye - system.A, system.B) + system.D for p in points]
    )


def phasor(time, values, frequency):
    """The p of Im(p exp(2πi f t)), by a windowed Fourier sum."""
    window = np.hanning(len(time)) ** 2
    return 2j * np.sum(window * values * np.exp(-2j * np.pi * frequency * time)) / window.sum()


def band_ratio(frequencies, density, expected, low, high):
    band = (frequencies >= low) & (frequencies < high)
    return np.sqrt(np.mean((density[band] / expected[band]) ** 2))


def assert_close(actual, expected, relative):
    assert np.abs(np.subtract(actual, expected)).max() <= relative * np.abs(expected).max()


def write_oem(
    folder, days=(0, 1, 2.5, 4, 5, 7, 8), name="lisa{}.oem", columns=9, date="%Y-%m-%dT%H:%M:%S.%f"
):
    """The Keplerian orbit as three OEM files."""
    import lisactl

    folder.mkdir(exist_ok=True)
    motion = (
        np.concatenate(lisactl.load_orbit("keplerian").motion(np.multiply(days, DAY)), axis=-1)
        / 1e3
    )
    epochs = [(datetime(2035, 2, 25) + timedelta(days=day)).strftime(date) for day in days]
    for k in (1, 2, 3):
        lines = [
            *("CCSDS_OEM_VERS = 2.0", f"CREATION_DATE = {epochs[0]}", "ORIGINATOR = lisactl", ""),
            *("META_START", f"OBJECT_NAME = LISA {k}", f"OBJECT_ID = {k}", "CENTER_NAME = SUN"),
            *("REF_FRAME = EME2000", "TIME_SYSTEM = TDB", f"START_TIME = {epochs[0]}"),
            *(f"STOP_TIME = {epochs[-1]}", "META_STOP", ""),
            *(
                " ".join([e, *map(repr, row[:columns].tolist())])
                for e, row in zip(epochs, motion[:, k - 1], strict=True)
            ),
        ]
        (folder / name.format(k)).write_text("\n".join(lines) + "\n")
    return folder


def low_pass(order, frequency):
    return ct.tf(*signal.butter(order, 2 * np.pi * frequency, analog=True))


def in_random_basis(system, random):
    """The same state space, with its states turned and scaled."""
    turn = np.linalg.qr(random.standard_normal((system.nstates,) * 2))[0]
    return ct.similarity_transform(system, turn * 10 ** random.uniform(-3, 3, (system.nstates, 1)))
