"""What every orbit offers, and the two that need no file."""

import abc
import math

import numpy as np

from lisactl.errors import OrbitError
from lisactl.orbit.frame import Motion, TargetFrame, target_frame
from lisactl.support.arrays import Array, Quantities, number_array

SPEED_OF_LIGHT = 299_792_458.0
ARM_LENGTH = 2.5e9
SUN_GM = 1.327124400419394e20  # m³/s²
_AU = 149_597_870_700.0


class Orbit(abc.ABC):
    """The three spacecraft's trajectories. Get one from `load_orbit`.

    Attributes:
        name: what messages call it.
        duration: the time that it covers, in s; inf for a built-in one.
    """

    name: str
    duration: float = math.inf

    @abc.abstractmethod
    def _motion(self, times: Array) -> Motion:
        """Position, velocity and acceleration in SI, indexed by time, spacecraft and axis."""

    def motion(self, time: Quantities) -> Motion:
        """Where the spacecraft are, in the orbit's inertial frame.

        Args:
            time: in s from the orbit's first epoch; one, or an array.

        Returns:
            Position, velocity and acceleration in SI units, each by time, spacecraft and axis.
        """
        times = number_array(time, "A time on an orbit", "s", OrbitError)
        outside = ~np.isfinite(times) | (times < 0) | (times > self.duration)
        if outside.any():
            raise OrbitError(
                f"The time {times[outside].max():.9g} s is outside the orbit {self.name}, which "
                f"spans 0 to {self.duration:.0f} s ({self.duration / 86400:.1f} days)."
            )
        return Motion(*(part.reshape(*times.shape, 3, 3) for part in self._motion(times.ravel())))

    def target_frame(self, spacecraft: int = 1, time: Quantities = 0.0) -> TargetFrame:
        """Where a spacecraft should point, and how that changes.

        Args:
            spacecraft: 1, 2 or 3.
            time: in s from the orbit's first epoch; one, or an array.

        Returns:
            Its target frame, with the opening angle between its arms.
        """
        if spacecraft not in (1, 2, 3):
            raise OrbitError(f"The spacecraft is 1, 2 or 3, not {spacecraft!r}.")
        return target_frame(self.motion(time), int(spacecraft))

    def light_time(self, receiver: int, sender: int, time: Quantities) -> Array:
        """How long light has travelled along an arm, in flat space-time.

        Args:
            receiver: spacecraft 1, 2 or 3.
            sender: another.
            time: of its arrival, in s from the orbit's first epoch; one, or an array.

        Returns:
            The travel time in s.
        """
        motion = self.motion(time)
        here = motion.of(receiver).value
        there, velocity, acceleration = motion.of(sender)
        delay = np.zeros((*here.shape[:-1], 1))
        for _ in range(5):  # each pass gains a factor v/c of 1e-4
            arm = here - there + velocity * delay - acceleration * delay**2 / 2
            delay = np.linalg.norm(arm, axis=-1, keepdims=True) / SPEED_OF_LIGHT
        return delay[..., 0]

    @property
    def digest(self) -> str:
        """Equal for two orbits only if they are the same."""
        return self.name

    def __repr__(self) -> str:
        return f"<Orbit {self.name}>"


class StaticOrbit(Orbit):
    """An equilateral triangle at rest."""

    name = "static"

    def _motion(self, times: Array) -> Motion:
        half_height = math.sqrt(3) / 2
        corners = ARM_LENGTH * np.array([[0, 0, 0], [half_height, 0.5, 0], [half_height, -0.5, 0]])
        positions = np.broadcast_to(corners, (len(times), 3, 3))
        return Motion(positions, np.zeros_like(positions), np.zeros_like(positions))


class KeplerianOrbit(Orbit):
    """Three tilted ellipses of 1 AU, in ecliptic axes. Spacecraft 1 starts at its perihelion.

    They are those of LISA Orbits with its default parameters.
    """

    name = "keplerian"

    def _motion(self, times: Array) -> Motion:
        ratio = ARM_LENGTH / (2 * _AU)
        tilt = math.pi / 3 + 5 / 8 * ratio  # of the triangle: this keeps its arms most nearly equal
        # At aphelion, a spacecraft is this far out and up, in AU.
        radius = ARM_LENGTH / math.sqrt(3) / _AU
        out, up = 1 + radius * math.cos(tilt), radius * math.sin(tilt)
        eccentricity, inclination = math.hypot(out, up) - 1, math.atan2(up, out)
        rate, turns = math.sqrt(SUN_GM / _AU**3), 2 * np.pi / 3 * np.arange(3)

        anomaly = mean = rate * times[:, None] - turns
        for _ in range(4):  # Newton's method on Kepler's equation
            slope = 1 - eccentricity * np.cos(anomaly)
            anomaly = anomaly - (anomaly - eccentricity * np.sin(anomaly) - mean) / slope
        cos, sin = np.cos(anomaly)[..., None], np.sin(anomaly)[..., None]

        flat, rise = math.cos(inclination), np.full(3, -math.sin(inclination))
        major = _AU * np.column_stack([flat * np.cos(turns), flat * np.sin(turns), rise])
        minor = (
            _AU
            * math.sqrt(1 - eccentricity**2)
            * np.column_stack([-np.sin(turns), np.cos(turns), np.zeros(3)])
        )
        position = (cos - eccentricity) * major + sin * minor
        velocity = rate / (1 - eccentricity * cos) * (cos * minor - sin * major)
        return Motion(position, velocity, solar_gravity(position))


def solar_gravity(position: Array) -> Array:
    return -SUN_GM * position / np.linalg.norm(position, axis=-1, keepdims=True) ** 3
