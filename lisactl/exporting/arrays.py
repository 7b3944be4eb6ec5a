"""The systems as arrays with names and units, for MATLAB or NumPy."""

from pathlib import Path
from typing import Any

import numpy as np

from lisactl.design import Design
from lisactl.dfacs.closed_loop import ClosedLoop, as_closed, model_of
from lisactl.plant.systems import linear_plant
from lisactl.signals import LOOPS, SENSORS, UNITS
from lisactl.support.files import PathLike, replacing, writable
from lisactl.version import __version__

FORMAT = 1
SUFFIXES = (".mat", ".npz")


def export(closed: Design | ClosedLoop, path: PathLike) -> Path:
    """Write the plant, the controllers and the closed loop to a `.mat` or `.npz` file."""
    target, closed = writable(path, SUFFIXES), as_closed(closed)
    wiring = model_of(closed).wiring
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "design": closed.design.to_toml(),
        "stable": closed.stable,
        "loops": LOOPS,
        "loop_units": _units(LOOPS),
        "sensors": SENSORS,
        "sensor_units": _units(SENSORS),
        "sensing": wiring.sensing,
        "coordinates": wiring.coordinates,
        "decoupling": wiring.decoupling,
        "actuation": wiring.actuation,
    }
    for prefix, system in (("plant", linear_plant(closed.design)), ("closed", closed.system)):
        arrays |= {f"{prefix}_{name}": getattr(system, name) for name in ("A", "B", "C", "D", "dt")}
        for kind in ("state", "input", "output"):
            names = tuple(getattr(system, f"{kind}_labels"))
            arrays |= {f"{prefix}_{kind}s": names, f"{prefix}_{kind}_units": _units(names)}
    for loop, controller in closed.controllers.items():
        arrays[f"controller_{loop}_num"] = controller.num[0][0]
        arrays[f"controller_{loop}_den"] = controller.den[0][0]

    with replacing(target) as temporary, temporary.open("wb") as file:
        if target.suffix.lower() == ".npz":
            np.savez_compressed(file, **arrays)
        else:
            from scipy.io import savemat

            cells = {
                key: np.array(value, object)
                for key, value in arrays.items()
                if isinstance(value, tuple)
            }
            savemat(file, arrays | cells, do_compression=True)
    return target


def _units(names: tuple[str, ...]) -> tuple[str, ...]:
    """In ASCII. A controller's inner states have none."""
    return tuple(UNITS.get(name, "").replace("²", "^2") for name in names)
