import json
from pathlib import Path

import numpy as np
import pytest

import mpiparo
from mpiparo import InputError
from tests.api.common import SHAPES, assert_sound, full, gaussian, planted

REFERENCE = json.loads((Path(__file__).parents[1] / "data/rank1_reference.json").read_text())
CASES = [
    pytest.param(np.array(case["tensor"], float), case["best_sigma"], id=case["name"])
    for group in REFERENCE.values()
    if isinstance(group, list)
    for case in group
    if isinstance(case, dict)
]
METHODS = ["auto", "als", "r1lm", "roro"]


def best_of_random_starts(data, count=200, sweeps=150):
    vectors = [gaussian((count, size), 100 + mode) for mode, size in enumerate(data.shape)]
    for _ in range(sweeps):
        for mode in range(data.ndim):
            *others, last = vectors[:mode] + vectors[mode + 1 :]
            partial = np.moveaxis(data, mode, 0) @ last.T
            for vector in reversed(others):
                partial = np.einsum("...ik,ki->...k", partial, vector)
            weights = np.linalg.norm(partial, axis=0)
            vectors[mode] = (partial / weights).T
    return weights.max()


@pytest.mark.parametrize(("data", "sigma"), CASES)
@pytest.mark.parametrize("scale", [1, 1e-100, 1e100])
def test_reference_values(data, sigma, scale):
    found = mpiparo.best_rank1(scale * data)
    assert found.weight / scale == pytest.approx(sigma, rel=1e-10, abs=1e-9)
    assert_sound(found.result, scale * data)


def test_als_from_the_svd_start_falls_short_on_the_papers_example():
    example = REFERENCE["examples"][4]
    found = mpiparo.best_rank1(example["tensor"], method="als")
    assert found.weight == pytest.approx(example["als_from_svd_sigma"], abs=1e-8)


@pytest.mark.parametrize(("shape", "count"), [((10,) * 3, 8), ((20,) * 3, 2), ((10,) * 4, 1)])
def test_the_default_matches_many_random_starts(shape, count):
    tensors = [gaussian(shape, seed) for seed in range(count)]
    ratios = [mpiparo.best_rank1(data).weight / best_of_random_starts(data) for data in tensors]
    assert min(ratios) > 1 - 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("init", ["auto", "svd", "sequential", "random", "an order"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_method_and_start_finds_a_dominant_term(shape, init, method):
    data = planted(shape, 1, 0.05)
    init = range(len(shape))[::-1] if init == "an order" else init
    weight, vectors = found = mpiparo.best_rank1(data, method=method, init=init)
    term = full([1], [vector[:, None] for vector in vectors])
    assert weight == pytest.approx(np.vdot(data, term), rel=1e-9)
    assert found.relative_error < 0.07
    assert_sound(found.result, data)


@pytest.mark.parametrize("keywords", [*({"method": m} for m in METHODS), {"nonneg": True}], ids=str)
@pytest.mark.parametrize("shape", [(1, 1), (1, 4, 1), (2, 1, 2, 2), (3, 4, 2)], ids=str)
@pytest.mark.parametrize("value", [0, 3])
def test_constant_tensors(shape, value, keywords):
    data = np.full(shape, value)
    found = mpiparo.best_rank1(data, **keywords)
    assert found.weight == pytest.approx(np.linalg.norm(data))
    assert_sound(found.result, data)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5)])
def test_a_matrix_has_its_largest_singular_value(dtype, tolerance):
    data = gaussian((30, 40))
    weight = mpiparo.best_rank1(data, dtype=dtype).weight
    assert weight == pytest.approx(np.linalg.norm(data, 2), rel=tolerance)


@pytest.mark.parametrize(("nonneg", "weight"), [(True, 2), ([0, 1], 5)])
def test_nonnegative_vectors(nonneg, weight):
    data = np.zeros((2, 2, 2))
    data[0, 0, 0], data[1, 1, 1] = -5, 2
    found = mpiparo.best_rank1(data, nonneg=nonneg)
    assert found.weight == pytest.approx(weight)
    assert_sound(found.result, data, nonneg=nonneg)


def test_the_iteration_limit_is_reported():
    found = mpiparo.best_rank1(gaussian((5, 6, 4)), method="als", max_iter=3, tol=0)
    assert (found.result.stop_reason, found.result.n_iter) == ("max_iter", 3)
    assert "--max-iter" in repr(found)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "gn"}, "auto, als, r1lm, roro"),
        ({"init": "epc"}, "init is 'epc'"),
        ({"init": [0, 1, 1]}, "no order of the modes"),
        ({"starts": -1}, "starts is -1"),
        ({"max_iter": 0}, "max_iter is 0"),
        ({"nonneg": True, "method": "roro"}, "roro does not support --nonneg"),
        ({"nonneg": [3]}, "mode 3"),
        ({"data": [[1, 2], [3, np.nan]]}, "does not support missing entries"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        mpiparo.best_rank1(**{"data": gaussian((3, 4, 2))} | keywords)
