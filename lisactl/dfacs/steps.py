"""Responses to a step of guidance, without the second that loading python-control takes."""

from collections.abc import Sequence

import numpy as np

from lisactl.dfacs.model import LoopModel
from lisactl.dfacs.stability import closed_matrix, continuous_feedback, controlled_plant
from lisactl.support.arrays import Array


def step_responses(model: LoopModel, loops: Sequence[int], time: Array) -> Array:
    """Each loop's measured coordinate after a unit step of its own guidance, by time and loop.

    The loop is the continuous one, and `time` is evenly spaced from zero.
    """
    from scipy.linalg import expm

    plant = controlled_plant(model.wiring, sampled=False)
    feedback = continuous_feedback(model.wiring, model.controller)
    dynamics = closed_matrix(plant, feedback)
    guidance = np.vstack([plant.b @ feedback.d, feedback.b])[:, loops]

    # The guidance is constant, so one matrix exponential gives each step exactly.
    size = len(dynamics)
    augmented = np.pad(np.hstack([dynamics, guidance]), ((0, len(loops)), (0, 0)))
    carried, added = np.hsplit(expm(augmented * time[1])[:size], [size])
    states, responses = np.zeros(guidance.shape), np.empty((len(time), len(loops)))
    for response in responses:
        response[:] = np.diag(plant.c[loops] @ states[: plant.order])
        states = carried @ states + added
    return responses
