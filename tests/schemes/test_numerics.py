"""The numerical parts, against an explicit Jacobian and einsum."""

import numpy as np
import pytest
import scipy.linalg

from mpiparo.kernels.packing import unpack
from mpiparo.schemes import newton
from mpiparo.schemes.rationals import nearest_scheme
from mpiparo.schemes.sweeps import Sweeps
from mpiparo.schemes.target import Target
from tests.schemes.cases import QUATERNIONS, matmul, polynomials

SHAPE = 2, 3, 4


def full(terms, shape=SHAPE):
    return np.einsum("...ri,...rj,...rk->...ijk", *unpack(terms, shape))


def jacobian(terms):
    """Exact, since the model is linear in each single entry."""
    units = np.eye(terms.size).reshape(-1, *terms.shape)
    return (full(terms + units) - full(terms)).reshape(terms.size, -1).T


@pytest.mark.parametrize(("largest_direct", "tolerance"), [(100, 1e-10), (0, 1e-2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_step_solves_the_normal_equations(monkeypatch, seed, largest_direct, tolerance):
    monkeypatch.setattr(newton, "LARGEST_DIRECT", largest_direct)
    rng = np.random.default_rng(seed)
    terms, right = rng.standard_normal((2, 3, sum(SHAPE)))
    free, shifts = rng.random(terms.shape) < 0.7, rng.random(terms.shape) + 0.1
    step = newton.Unknowns(free, SHAPE).step(terms, right, shifts)
    columns = jacobian(terms)[:, free.ravel()]
    left = (columns.T @ columns + np.diag(shifts[free])) @ step[free] - right[free]
    assert np.linalg.norm(left) <= tolerance * np.linalg.norm(right[free])
    assert not step[~free].any()


@pytest.mark.parametrize("seed", range(3))
def test_movable_entries_are_those_of_the_null_space(seed):
    rng = np.random.default_rng(seed)
    terms, free = rng.standard_normal((2, sum(SHAPE))), np.ones((2, sum(SHAPE)), bool)
    free[0, [0, 2]] = free[1, seed] = False
    null = scipy.linalg.null_space(jacobian(terms)[:, free.ravel()], 1e-9)
    expected = np.linalg.norm(null, axis=1) > 1e-6
    assert 0 < expected.sum() < free.sum()
    assert np.array_equal(newton.Unknowns(free, SHAPE).movable(terms)[free], expected)


def test_sweeps_lower_and_report_the_error():
    terms = 0.3 * np.random.default_rng(0).standard_normal((4, 6, 12))
    relaxed, errors, weights = Sweeps(QUATERNIONS).relax(terms, np.full(4, 0.01), 50)
    before, after = (
        np.square(QUATERNIONS - full(x, (4, 4, 4))).sum(axis=(1, 2, 3)) for x in (terms, relaxed)
    )
    np.testing.assert_allclose(errors, after, atol=1e-3)
    assert (after < before / 3).all()
    squares = np.square(full(relaxed[:, :, None], (4, 4, 4))).sum(axis=(1, 2, 3, 4))
    np.testing.assert_allclose(weights, squares, rtol=1e-4)


@pytest.mark.parametrize(
    ("tensor", "count"),
    [
        # A change of basis for each of the three sizes, less a factor that they share.
        (matmul(2, 3, 2), 4 + 9 + 4 - 1),
        (np.pad(matmul(2, 3, 2), 2), 4 + 9 + 4 - 1),
        # The Möbius maps of the variable, and a scale for each factor.
        (polynomials(3), 3 + 2),
    ],
)
def test_symmetries_are_complete_and_keep_the_tensor(tensor, count):
    basis = Target.of(tensor, "it").symmetries
    amounts = np.random.default_rng(0).standard_normal(count)
    change = scipy.linalg.expm(np.tensordot(amounts, basis, 1))
    modes = unpack(np.arange(len(change)), tensor.shape)
    blocks = [change[np.ix_(mode, mode)] for mode in modes]
    moved = np.einsum("ijk,ia,jb,kc->abc", tensor, *blocks, optimize=True)
    np.testing.assert_allclose(moved, tensor, atol=1e-9)


@pytest.mark.parametrize(("w", "right"), [(1 + 1e-9, True), (1.001, False), (np.nan, False)])
def test_a_near_miss_does_not_round_to_a_scheme(w, right):
    scheme = nearest_scheme(Target.of_product(1, 1, 1), np.array([[1, 1, w]]))
    assert (scheme is not None) == right
