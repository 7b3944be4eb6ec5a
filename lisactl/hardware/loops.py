"""The 16 loops: what each one measures, and through which forces it acts."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from lisactl.design import Design
from lisactl.design.control import Nominal
from lisactl.plant.parameters import cube_inertia
from lisactl.signals import GROUP_OF, INPUTS, LOOPS, SENSORS, SIDES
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
# With `actuator = "electrostatic"`, these take the place of a drag-free loop's thrust.
_BY_ELECTRODES: dict[str, Terms] = {"x1": {"fx1": 1}, "x2": {"fx2": 1}, "z1": {"fz1": 1, "fz2": 1}}
# Loops' coordinates which, added to one of the suspension, remove the spacecraft's translation.
_ISOLATION: dict[str, Terms] = {
    "y1": {"x1": -_R3, "x2": 2 * _R3},
    "y2": {"x1": -2 * _R3, "x2": _R3},
    "z2": {"z1": -1},
}


def _rows(terms: Mapping[str, Terms], names: tuple[str, ...]) -> Array:
    return np.array([[terms.get(loop, {}).get(name, 0.0) for name in names] for loop in LOOPS])


def _chosen(design: Design, key: str) -> tuple[str | None, ...]:
    """Each loop's `sensor` or `actuator`, where the design names one for it or for its group."""
    named = {table: getattr(entry, key) for table, entry in design.loops.items()}
    return tuple(named.get(loop) or named.get(GROUP_OF[loop]) for loop in LOOPS)


def coordinates(design: Design) -> Array:
    """From the sensors to the 16 regulated coordinates."""
    return _coordinates(_chosen(design, "sensor"), design.dfacs.isolation)


@functools.cache
def _coordinates(kinds: tuple[str | None, ...], isolation: bool) -> Array:
    terms = {loop: row[0] for loop, row in _TABLE.items()}
    for loop, kind in zip(LOOPS, kinds, strict=True):
        if f"{kind}_{loop}" in SENSORS:  # a group's choice holds for the loops that it can serve
            terms[loop] = {f"{kind}_{loop}": 1}
    own = _rows(terms, SENSORS)
    return own + _rows(_ISOLATION, LOOPS) @ own if isolation else own


def accelerations(design: Design) -> Array:
    """From the 16 loops' accelerations to those that the 20 inputs cause."""
    return _accelerations(_chosen(design, "actuator"))


@functools.cache
def _accelerations(actuators: tuple[str | None, ...]) -> Array:
    terms = {loop: row[1] for loop, row in _TABLE.items()}
    for loop, actuator in zip(LOOPS, actuators, strict=True):
        if actuator == "electrostatic" and loop in _BY_ELECTRODES:
            terms[loop] = _BY_ELECTRODES[loop]
    return _rows(terms, INPUTS).T


def driven_inputs(design: Design) -> Array:
    """For each loop, one input that it drives. All that it drives belong to the same actuator."""
    return np.argmax(accelerations(design) != 0, axis=0)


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
    return masses @ accelerations(design)
