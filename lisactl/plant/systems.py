"""The plant as python-control systems."""

from typing import Any

import control
import numpy as np

from lisactl.design import Design, require_design, signals_of
from lisactl.errors import DesignError
from lisactl.plant.equations import compiled_derivative
from lisactl.plant.linear import linearise
from lisactl.plant.parameters import parameters_of
from lisactl.signals import FRAME_INPUTS, INPUTS
from lisactl.support.arrays import Array


def _names(design: Design) -> dict[str, Any]:
    states = list(signals_of(design).states)
    return {"states": states, "outputs": states, "name": "plant"}


def linear_plant(design: Design) -> control.StateSpace:
    """The plant, linearised about the working point at the design's epoch.

    Args:
        design: it gives the bodies and the orbit.

    Returns:
        A continuous system from the 20 `INPUTS`, in N and N m, to its states as departures from
        that point, in SI units. They are the 34 `STATES`, and two more for each resonance.

    Example:
        >>> plant = lisactl.linear_plant(lisactl.load_design())
        >>> plant.nstates, plant.input_labels[:3]
        (34, ['sc_fx', 'sc_fy', 'sc_fz'])
    """
    plant = linearise(require_design(design))
    each_state = np.eye(len(plant.a))
    return control.ss(plant.a, plant.b, each_state, 0, inputs=list(INPUTS), **_names(design))


def nonlinear_plant(design: Design) -> control.NonlinearIOSystem:
    """The full equations of motion. Resonances, and their reaction on the spacecraft, stay linear.

    Args:
        design: it gives the bodies.

    Returns:
        A continuous system from the 20 `INPUTS` and then the 6 `FRAME_INPUTS` to its states, all
        in SI units.
    """
    parameters, plant = parameters_of(require_design(design)), linearise(design)
    flexing, driving = plant.a - plant.as_rigid.a, plant.b - plant.as_rigid.b
    names = [*INPUTS, *FRAME_INPUTS]

    def update(time: float, state: Any, inputs: Any, params: Any) -> Array:
        state, inputs = np.array(state, float).ravel(), np.array(inputs, float).ravel()
        if (len(state), len(inputs)) != (len(plant.a), len(names)):
            raise DesignError(
                f"The plant takes {len(plant.a)} states and {len(names)} inputs, "
                f"not {len(state)} and {len(inputs)}."
            )
        slope = np.zeros(len(state))
        compiled_derivative(state, inputs, inputs[len(INPUTS) :], *parameters, slope)
        if plant.rigid:
            slope += flexing @ (state - plant.state) + driving @ inputs[: len(INPUTS)]
        return slope

    return control.nlsys(update, None, inputs=names, dt=0, **_names(design))
