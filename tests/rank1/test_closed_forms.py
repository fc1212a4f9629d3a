import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpiparo.rank1.als3 import als3
from mpiparo.rank1.angles import best_22, best_222, on_circle
from mpiparo.rank1.bivariate import best_2222, stationary_angles
from mpiparo.rank1.exact import best_exact, has_closed_form
from mpiparo.rank1.steps import als_step
from scripts.checks.rank1_222 import COUNT, SOLVERS, integer_tensors, upper_bound, worst_error
from tests.rank1.dense import REFERENCE, Dense, assert_attained, outer, random_vectors, value

CASES = REFERENCE["examples"] + REFERENCE["degenerate_2x2x2"]


def family(name, order, count):
    rng = np.random.default_rng(order)
    shape = (count, *[2] * order)
    gaussian = rng.standard_normal(shape)
    noise = (gaussian.T * 10 ** rng.uniform(-17, -1, count)).T
    shuffles = itertools.permutations(range(1, order + 1))
    return {
        "gaussian": gaussian,
        "sparse": rng.integers(-2, 3, shape) * (rng.random(shape) < 0.3) * 1.0,
        "symmetric": np.mean([gaussian.transpose(0, *axes) for axes in shuffles], axis=0),
        "nearly integer": rng.integers(-1, 2, shape) + noise,
        "nearly rank 1": outer(random_vectors(rng, shape[1:], (count,))) + noise,
    }[name]


every_family = pytest.mark.parametrize(
    "name", ["gaussian", "sparse", "symmetric", "nearly integer", "nearly rank 1"]
)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values(case):
    tensor = np.array(case["tensor"])
    solvers = [best_exact, *SOLVERS.values()] if tensor.ndim == 3 else [best_exact]
    for solve in solvers:
        sigma, vectors = solve(tensor)
        assert_allclose(sigma, case["best_sigma"], rtol=1e-12)
        assert_attained(tensor, sigma, vectors, atol=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1, 1e-100, 1e100, 1e-300, 1e300])
def test_222_on_integer_tensors(solver, scale):
    tensors = integer_tensors(np.random.default_rng(0).choice(COUNT, 1000))
    assert worst_error(solver, tensors, upper_bound(tensors), scale) < 1e-13


@every_family
@pytest.mark.parametrize(("solver", "tolerance"), [("angles", 1e-14), ("sextic", 1e-9)])
def test_222_on_hard_families(name, solver, tolerance):
    tensors = family(name, 3, 1000)
    assert worst_error(solver, tensors, upper_bound(tensors), 1) < tolerance


@every_family
def test_22_matches_the_svd(name):
    matrices = family(name, 2, 200)
    sigma, vectors = best_22(matrices)
    assert_allclose(sigma, np.linalg.norm(matrices, 2, axis=(1, 2)), rtol=1e-14)
    assert_attained(matrices, sigma, vectors)


@every_family
def test_2222_is_not_beaten_by_many_starts(name):
    tensors = family(name, 4, 8)
    sigma, vectors = best_2222(tensors)
    assert_attained(tensors, sigma, vectors)
    vectors = random_vectors(np.random.default_rng(0), (2,) * 4, (8, 30))
    for _ in range(60):
        weights, vectors = als_step(Dense(tensors[:, None]), vectors)
    assert np.all(sigma >= weights.max(axis=1) * (1 - 1e-12))


def test_polynomials_find_the_2222_optimum_unrefined():
    tensors = family("gaussian", 4, 8)
    last = on_circle(np.array([stationary_angles(tensor) for tensor in tensors]))
    sigma, _ = best_222(np.einsum("mijkl,mcl->mcijk", tensors, last))
    assert_allclose(sigma.max(axis=1), best_2222(tensors)[0], rtol=1e-11)


@pytest.mark.parametrize("scale", [0, 1e-300, 1e300])
def test_2222_at_extreme_scales(scale):
    tensors = family("gaussian", 4, 4).reshape(2, 2, 2, 2, 2, 2)
    sigma, vectors = best_2222(scale * tensors)
    assert_allclose(sigma, scale * best_2222(tensors)[0], rtol=1e-13)
    assert_attained(scale * tensors, sigma, vectors, atol=0)


@pytest.mark.parametrize("order", [3, 4, 5, 6])
def test_als3_climbs_to_a_stationary_point(order):
    tensors = family("gaussian", order, 20)
    start = random_vectors(np.random.default_rng(0), (2,) * order, (20,))
    sigma, vectors = als3(tensors, start, 300)
    assert_attained(tensors, sigma, vectors)
    assert np.all(sigma >= np.abs(value(tensors, start)))
    for contracted, vector in zip(Dense(tensors).mttkrp_sweep(vectors), vectors, strict=True):
        assert_allclose(contracted, sigma[:, None] * vector, atol=1e-8)
    _, alone = als3(1e200 * tensors[3], [vector[3] for vector in start], 300)
    assert_allclose(outer(alone), outer(vectors)[3], atol=1e-11)


def test_exact_ignores_modes_of_size_one():
    tensor = family("gaussian", 3, 1).reshape(2, 1, 2, 2, 1)
    sigma, vectors = best_exact(tensor)
    assert [vector.shape for vector in vectors] == [(2,), (1,), (2,), (2,), (1,)]
    assert_attained(tensor, sigma, vectors)
    assert_allclose(sigma, upper_bound(tensor.reshape(1, 2, 2, 2)))


@pytest.mark.parametrize("shape", [(2, 2), (2, 2, 3), (2, 1, 2), (2,) * 5], ids=str)
def test_other_shapes_have_no_closed_form(shape):
    assert not has_closed_form(shape)
    with pytest.raises(ValueError, match="no closed form"):
        best_exact(np.ones(shape))
