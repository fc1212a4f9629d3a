import numpy as np
import pytest

from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.kernels.hessian import Hessian
from mpiparo.kernels.masked_hessian import MaskedHessian
from mpiparo.kernels.packing import unpack
from mpiparo.objective.least_squares import least_squares
from mpiparo.parallel.team import ALONE
from tests.api.common import SHAPES, full, gaussian, random_mask

STARTS, RANK = 2, 3


def jacobian(packed, shape):
    """A model is linear in each single entry of its factors, so differences are exact."""

    def entries(point):
        return full(np.ones(RANK), np.split(point.T, np.cumsum(shape)[:-1])).ravel()

    steps = np.eye(packed.size).reshape(-1, *packed.shape)
    return np.array([entries(packed + step) - entries(packed) for step in steps]).T


@pytest.fixture(params=[*SHAPES, (7, 2, 3), (1, 4, 1)], ids=str)
def system(request):
    """A Hessian, a step, and their product by way of the Jacobian."""
    shape = request.param
    factors, step = gaussian((2, STARTS, RANK, sum(shape)))
    shift = 0.5 + np.abs(gaussian((STARTS, RANK), 1))
    image = shift[..., None] * step
    for start in range(STARTS):
        matrix = jacobian(factors[start], shape)
        image[start] += (matrix.T @ matrix @ step[start].ravel()).reshape(RANK, -1)
    return Hessian(factors, shape, shift), step, image


def test_product(system):
    hessian, step, image = system
    np.testing.assert_allclose(hessian.times(step), image, atol=1e-10)


def test_direct_solution(system):
    hessian, step, image = system
    np.testing.assert_allclose(hessian.solve(image), step, atol=1e-9)


def test_conjugate_gradients_reach_the_solution(system):
    hessian, step, image = system
    np.testing.assert_allclose(hessian.conjugate_gradients(image, 500, 1e-12), step, atol=1e-6)


def test_a_singular_matrix_spoils_only_its_own_start():
    shape, rng = (3, 4, 5), np.random.default_rng(0)
    factors, gradient = rng.standard_normal((2, 2, 2, sum(shape)))
    factors[0] = 0
    shift = np.array([[0.0, 0.0], [0.1, 0.1]])
    steps = Hessian(factors, shape, shift).solve(gradient)
    assert np.isnan(steps[0]).all()
    assert np.array_equal(steps[1:], Hessian(factors[1:], shape, shift[1:]).solve(gradient[1:]))


@pytest.mark.parametrize("hidden", [0, 0.5])
@pytest.mark.parametrize("shape", [*SHAPES, (7, 2, 3), (1, 4, 1)], ids=str)
def test_gaps_and_held_unknowns(shape, hidden):
    factors, right = gaussian((2, STARTS, RANK, sum(shape)))
    shift, free = 0.5 + np.abs(gaussian((STARTS, RANK), 1)), gaussian(right.shape, 2) > -0.5
    mask, parts = random_mask(shape, hidden), (np.zeros(shape), balanced_grid(shape, 1), ALONE, 1.0)
    tensor = Dense(*parts, observed=mask) if hidden else Dense(*parts)
    exact = MaskedHessian(
        factors, shape, shift, least_squares(tensor).pair_grams(unpack(factors, shape))
    )
    solutions = [exact.solve(right, free)]
    if not hidden:
        solutions.append(
            Hessian(factors, shape, shift).conjugate_gradients(right, 500, 1e-12, free)
        )
    for start in range(STARTS):
        rows, kept = jacobian(factors[start], shape)[mask.ravel()], free[start].ravel()
        matrix = rows.T @ rows + np.diag(np.repeat(shift[start], sum(shape)))
        flat, expected = right[start].ravel(), np.zeros(kept.size)
        expected[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], flat[kept])
        np.testing.assert_allclose(exact.times(right)[start].ravel(), matrix @ flat, atol=1e-9)
        np.testing.assert_allclose(matrix @ exact.solve(right)[start].ravel(), flat, atol=1e-9)
        for solution in solutions:
            np.testing.assert_allclose(solution[start].ravel(), expected, atol=1e-7)
