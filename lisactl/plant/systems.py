"""The plant as python-control systems."""

from typing import Any

import control
import numpy as np

from lisactl.design import Design, require_design
from lisactl.errors import DesignError
from lisactl.plant.equations import compiled_derivative
from lisactl.plant.linear import linearise
from lisactl.plant.parameters import parameters_of
from lisactl.signals import FRAME_INPUTS, INPUTS, STATES
from lisactl.support.arrays import Array

_NAMES = {"states": list(STATES), "outputs": list(STATES), "name": "plant"}


def linear_plant(design: Design) -> control.StateSpace:
    """The 34-state, 20-input plant about the working point at the design's epoch.

    Its outputs are its states, as departures from that point.
    """
    plant = linearise(require_design(design))
    return control.ss(plant.a, plant.b, np.eye(len(STATES)), 0, inputs=list(INPUTS), **_NAMES)


def nonlinear_plant(design: Design) -> control.NonlinearIOSystem:
    """The full equations of motion: 20 forces and torques, then the 6 frame inputs."""
    parameters = parameters_of(require_design(design))
    names = [*INPUTS, *FRAME_INPUTS]

    def update(time: float, state: Any, inputs: Any, params: Any) -> Array:
        state, inputs = np.array(state, float).ravel(), np.array(inputs, float).ravel()
        if (len(state), len(inputs)) != (len(STATES), len(names)):
            raise DesignError(
                f"The plant takes {len(STATES)} states and {len(names)} inputs, "
                f"not {len(state)} and {len(inputs)}."
            )
        slope = np.empty(len(STATES))
        compiled_derivative(state, inputs, inputs[len(INPUTS) :], *parameters, slope)
        return slope

    return control.nlsys(update, None, inputs=names, dt=0, **_NAMES)
