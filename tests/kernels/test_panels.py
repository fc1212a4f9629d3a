import numpy as np
import pytest

from mpiparo.kernels.factor_team import SOLO
from mpiparo.kernels.panels import Panels
from tests.api.common import gaussian


@pytest.mark.parametrize("size", [1, 63, 64, 65, 200])
def test_panels_agree_with_whole_matrices(size):
    first, second, right = (gaussian((2, size, n), n) for n in (30, 20, 5))
    panels = Panels.gram(first, SOLO) * Panels.gram(second, SOLO)
    matrix, shift = (first @ first.mT) * (second @ second.mT), 1 + gaussian((2, size)) ** 2
    np.testing.assert_allclose(panels.whole(), matrix, atol=1e-10)
    np.testing.assert_allclose(panels.total(), matrix.sum(axis=(1, 2)))
    expected = np.linalg.solve(matrix + shift[..., None] * np.eye(size), right)
    np.testing.assert_allclose(panels.factorised(shift).solve(right), expected, atol=1e-12)


def test_an_indefinite_matrix_gives_nan():
    panels = Panels.gram(gaussian((1, 70, 3)), SOLO)
    assert np.isnan(panels.factorised(-np.ones((1, 70))).solve(np.ones((1, 70, 2)))).all()
