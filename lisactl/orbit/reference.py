"""What an orbit file's frame, centre and time scale mean for its use."""

import warnings
from datetime import datetime

import numpy as np

from lisactl.errors import LisactlWarning, OrbitError
from lisactl.orbit.base import Orbit, solar_gravity
from lisactl.orbit.oem_file import ORIGIN
from lisactl.support.arrays import Array

# Each is the start of a name. Those "of date" precess, by 4e-5 of the constellation's rate.
_INERTIAL = (
    *("EME", "ICRF", "ICRS", "GCRF", "GCRS", "BCRS", "HCRS", "ECLIP", "EMO2000", "MCI", "HCI"),
    *("HAE", "B1950", "M50", "FK4", "FK5", "TOD", "MOD", "TEME", "GALACTIC"),
)
_ROTATING = (
    *("ITRF", "GRC", "TDR", "EFG", "ECEF", "GTOD", "IAU_", "MOON_PA", "MOON_ME", "HEE", "GSE"),
    *("GSM", "LVLH", "VVLH", "RSW", "RTN", "RIC", "QSW", "TNW", "NTW", "VNC"),
)
_SOLAR = ("SUN", "SOLAR SYSTEM BARYCENTER", "SSB", "0", "10")
_SYNONYMS = {"J2000": "EME2000", "EMEJ2000": "EME2000"}
_OFF_COURSE = 0.1  # of the Sun's gravity; about the barycentre, that is up to 0.02 off
_LEAPS_KNOWN_TO = datetime(2026, 7, 1)


def usual_name(written: str) -> str:
    name = " ".join(written.upper().split())
    return _SYNONYMS.get(name, name)


def refuse_rotating(frame: str) -> None:
    if frame.startswith(_ROTATING):
        raise OrbitError(f"The orbit's frame {frame} rotates; an inertial one is needed.")


def judge(orbit: Orbit, frame: str, centre: str) -> None:
    """A frame of unknown name is judged by the motion at the start."""
    is_solar = centre.replace("_", " ").replace("CENTRE", "CENTER") in _SOLAR
    if not is_solar:
        _warn(
            f"The orbit {orbit.name} has the centre {centre}. Light times take that to be at rest, "
            "and are off by up to 0.8 ms if it moves with the Earth. Control is not affected."
        )
    if frame.startswith(_INERTIAL):
        return
    if is_solar:
        motion = orbit.motion(0.0)
        gravity = solar_gravity(motion.value)
        off = np.linalg.norm(motion[2] - gravity, axis=-1) / np.linalg.norm(gravity, axis=-1)
        if np.median(off) > _OFF_COURSE:
            raise OrbitError(
                f"The orbit's frame {frame} seems to rotate: the motion in it does not follow the "
                "Sun's gravity. An inertial one is needed."
            )
    check = "as the motion follows the Sun's gravity" if is_solar else "which was not checked"
    _warn(f"The orbit's frame {frame} is not known. It is taken as inertial, {check}.")


def uniform(utc: Array) -> Array:
    """What to add to times in UTC, for the leap seconds between them and today."""
    import erfa

    table = erfa.leap_seconds.get()
    starts = [(datetime(year, month, 1) - ORIGIN).total_seconds() for year, month, _ in table]
    rows = np.maximum(np.searchsorted(starts, utc, "right") - 1, 0)
    return np.asarray(table["tai_utc"][rows] - table["tai_utc"][-1])


def warn_of_leaps(name: str, first: float, last: float) -> None:
    for year in range(_LEAPS_KNOWN_TO.year, 2200):
        for date in (datetime(year, 1, 1), datetime(year, 7, 1)):
            if date > _LEAPS_KNOWN_TO and first < (date - ORIGIN).total_seconds() <= last:
                _warn(
                    f"The orbit {name} is in UTC, which is taken to have no leap second from "
                    f"{date:%Y-%m-%d} on. One would misplace it by 30 km. TDB has none."
                )
                return


def _warn(message: str) -> None:
    warnings.warn(message, LisactlWarning, stacklevel=5)
