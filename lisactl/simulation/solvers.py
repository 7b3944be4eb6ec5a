"""The solvers. A nonlinear one is a table of Runge-Kutta coefficients, and nothing more."""

from typing import NamedTuple

import numpy as np

from lisactl.support.arrays import Array


class Tableau(NamedTuple):
    stages: tuple[tuple[float, ...], ...]  # for each stage, the weights of the slopes before it
    weights: tuple[float, ...]
    embedded: tuple[float, ...] = ()  # weights of another order, whose difference is the error

    def scaled(self, step: float) -> Array:
        """The kernel's form: a row for each stage, then the weights, then the error's weights."""
        error = np.subtract(self.embedded, self.weights) if self.embedded else ()
        table = np.zeros((len(self.stages) + 2, len(self.stages)))
        for row, values in zip(table, (*self.stages, self.weights, error), strict=True):
            row[: len(values)] = values
        return step * table


TABLEAUS = {
    "rk4": Tableau(((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    "euler": Tableau(((),), (1,)),
    "rkf45": Tableau(
        (
            (),
            (1 / 4,),
            (3 / 32, 9 / 32),
            (1932 / 2197, -7200 / 2197, 7296 / 2197),
            (439 / 216, -8, 3680 / 513, -845 / 4104),
            (-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40),
        ),
        (25 / 216, 0, 1408 / 2565, 2197 / 4104, -1 / 5, 0),
        (16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55),
    ),
}
SOLVERS = {"linear": ("zoh", "foh"), "nonlinear": tuple(TABLEAUS)}  # the default comes first
