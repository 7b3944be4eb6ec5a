import numpy as np
import pytest

from lisactl.numerics.frequency_grids import quadrature_weights, resolving_grid


@pytest.mark.parametrize("dampings", [[0.01], [1e-4, 0.1]])
def test_overlapping_resonances_share_points_and_keep_their_areas(dampings):
    centres = np.geomspace(1.5, 6, 50)  # Hz
    widths = centres * np.resize(dampings, 50)
    poles = 2 * np.pi * (-widths + 1j * centres)
    grid = resolving_grid(0.1, 20, poles)
    lorentzians = widths / ((grid[:, None] - centres) ** 2 + widths**2)
    areas = np.arctan((20 - centres) / widths) - np.arctan((0.1 - centres) / widths)
    assert quadrature_weights(grid) @ lorentzians == pytest.approx(areas, rel=3e-3)
    assert len(grid) < 0.6 * sum(len(resolving_grid(0.1, 20, [pole])) - 80 for pole in poles)
