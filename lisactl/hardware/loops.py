"""The 16 loops: what each one measures, and through which forces it acts."""

import math
from collections.abc import Mapping

import numpy as np

from lisactl.design import Design
from lisactl.design.control import Nominal
from lisactl.plant.parameters import cube_inertia
from lisactl.signals import INPUTS, LOOPS, SENSORS, SIDES
from lisactl.support.arrays import Array

Terms = Mapping[str, float]
_R3 = 1 / math.sqrt(3)

# loop: (its coordinate as a sum of sensors, the accelerations that give it a unit acceleration).
# An acceleration is named after the input that causes it. The spacecraft chases a test mass,
# hence the signs in the drag-free rows.
_TABLE: dict[str, tuple[Terms, Terms]] = {
    "x1": ({"ifo_x1": 1}, {"sc_fx": -_R3, "sc_fy": -1}),
    "x2": ({"ifo_x2": 1}, {"sc_fx": -_R3, "sc_fy": +1}),
    "z1": ({"grs_z1": 1}, {"sc_fz": -1}),
    "sc_theta": ({"ldws_eta1": 1, "ldws_eta2": -1}, {"sc_tx": 1}),
    "sc_eta": ({"ldws_eta1": -_R3, "ldws_eta2": -_R3}, {"sc_ty": 1}),
    "sc_phi": ({"ldws_phi1": -0.5, "ldws_phi2": -0.5}, {"sc_tz": 1}),
    "opening": ({"ldws_phi2": 1, "ldws_phi1": -1}, {"mosa1_torque": 0.5, "mosa2_torque": -0.5}),
    "z2": ({"grs_z2": 1}, {"fz2": 0.5, "fz1": -0.5}),
    **{
        f"{axis}{k}": ({f"{sensor}_{axis}{k}": 1}, {f"{push}{k}": 1})
        for axis, sensor, push in (
            ("y", "grs", "fy"),
            ("theta", "grs", "tx"),
            ("eta", "ifo", "ty"),
            ("phi", "ifo", "tz"),
        )
        for k in SIDES
    },
}
# Added to a suspension coordinate, these remove what a translation of the spacecraft puts in it.
_ISOLATION: dict[str, Terms] = {
    "y1": {"ifo_x1": -_R3, "ifo_x2": 2 * _R3},
    "y2": {"ifo_x1": -2 * _R3, "ifo_x2": _R3},
    "z2": {"grs_z1": -1},
}


def _rows(terms: Mapping[str, Terms], names: tuple[str, ...]) -> Array:
    return np.array([[terms.get(loop, {}).get(name, 0.0) for name in names] for loop in LOOPS])


_COORDINATES = _rows({loop: row[0] for loop, row in _TABLE.items()}, SENSORS)
_ISOLATED_COORDINATES = _COORDINATES + _rows(_ISOLATION, SENSORS)
_ACCELERATIONS = _rows({loop: row[1] for loop, row in _TABLE.items()}, INPUTS).T

# For each loop, one input that it drives. All that it drives belong to the same actuator.
DRIVEN_INPUT = np.argmax(_ACCELERATIONS != 0, axis=0)


def coordinates(design: Design) -> Array:
    """From the 22 sensors to the 16 regulated coordinates."""
    return _ISOLATED_COORDINATES if design.dfacs.isolation else _COORDINATES


def nominal_masses(design: Design) -> Nominal:
    """The masses that the control system believes in: the design's own, unless it is frozen."""
    return design.dfacs.nominal or Nominal.model_construct(
        spacecraft_mass=design.spacecraft.mass,
        spacecraft_inertia=design.spacecraft.inertia,
        test_mass=design.test_mass.mass,
        test_mass_side=design.test_mass.side,
        mosa_inertia=design.mosa.inertia,
    )


def decoupling(design: Design) -> Array:
    """From the 16 commanded accelerations to the 20 forces and torques."""
    nominal = nominal_masses(design)
    cube = [nominal.test_mass] * 3 + [cube_inertia(nominal.test_mass, nominal.test_mass_side)] * 3
    masses = np.diag([nominal.spacecraft_mass] * 6 + 2 * cube + [nominal.mosa_inertia] * 2)
    masses[3:6, 3:6] = nominal.spacecraft_inertia
    return masses @ _ACCELERATIONS
