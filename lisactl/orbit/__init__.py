"""Orbits and the target frame."""

from lisactl.orbit.base import Orbit
from lisactl.orbit.frame import TargetFrame
from lisactl.orbit.loading import load_orbit

__all__ = ["Orbit", "TargetFrame", "load_orbit"]
