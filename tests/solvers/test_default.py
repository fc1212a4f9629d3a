"""The default finds the answer on ordinary data, and ends when there is nothing more to gain."""

import os

import numpy as np
import pytest
import threadpoolctl
from scipy.sparse import coo_array

import mpiparo
from mpiparo.parallel.resources import blas_threads
from mpiparo.search.algebraic import groupings
from scripts.benchmarks import families
from tests.api.common import (
    assert_sound,
    error_of,
    full,
    gaussian,
    planted,
    random_mask,
    random_model,
)
from tests.together.cases import counts, log_of

# One family takes seconds a draw, and is left to the benchmark.
DRAWS = [(name, 0) for name in families.FAMILIES if name != "crowded trace"] + [
    ("mixtures", seed) for seed in range(12)
]


@pytest.mark.parametrize(("name", "seed"), DRAWS)
def test_the_fit_is_as_good_as_the_planted_model(name, seed):
    problem = families.planted(name, seed)
    result = mpiparo.decompose(problem.tensor, problem.rank, nonneg=problem.nonneg)
    assert error_of(result, problem.tensor, ~np.isnan(problem.tensor)) <= problem.allowed


@pytest.mark.parametrize("name", ["baseline", "nonneg baseline", "trace with gaps"])
def test_random_starts_find_the_small_components_too(name):
    problem = families.planted(name, 1)
    keywords = {"nonneg": problem.nonneg, "init": "random", "starts": 2}
    result = mpiparo.decompose(problem.tensor, problem.rank, **keywords)
    assert max(start.relative_error for start in result.starts) <= problem.allowed


@pytest.mark.parametrize(
    "family",
    [
        families.Family((70, 64, 66), 4, ("positive",), baseline=300, nonneg=True),
        families.Family((70, 64, 66), 3, decades=3, gaps=("scattered", 0.3)),
    ],
    ids=["nonneg", "gaps"],
)
def test_tensors_too_large_to_gather(family):
    problem = family.draw(np.random.default_rng(0))
    result = mpiparo.decompose(problem.tensor, problem.rank, nonneg=problem.nonneg)
    assert result.relative_error <= problem.allowed
    assert ("core hals" in result.history.stage) == problem.nonneg


@pytest.mark.parametrize(
    ("shape", "rank"), [((7, 6, 5), 5), ((2, 9, 8), 7), ((3, 3, 3, 3, 2), 6), ((5, 1, 4, 3), 4)]
)
def test_the_algebraic_start_is_exact_without_noise(shape, rank):
    data = full(np.logspace(0, -3, rank), random_model(shape, rank)[1])
    assert mpiparo.decompose(data, rank, max_iter=0).relative_error < 1e-9


@pytest.mark.parametrize(("shape", "rank"), [((4, 4, 4), 5), ((9, 8), 3), ((9, 1, 8), 3)])
def test_some_shapes_have_no_algebraic_start(shape, rank):
    assert groupings(shape, rank) == ()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("shape", "rank"), [((30, 20), 4), ((5, 1, 300), 3), ((4, 6), 5), ((300, 280), 3)]
)
def test_a_matrix_gets_its_svd(shape, rank, seed):
    data = gaussian(shape, seed)
    u, values, v = np.linalg.svd(data.squeeze(), full_matrices=False)
    result, kept = mpiparo.decompose(data, rank, starts=2, rng=seed), min(rank, len(values))
    assert_sound(result, data)
    np.testing.assert_allclose(result.weights[:kept], values[:kept], rtol=1e-12)
    for factor, expected in (result.factors[0], u), (result.factors[-1], v.T):
        np.testing.assert_allclose(np.abs((factor[:, :kept] * expected[:, :kept]).sum(axis=0)), 1)
    assert result.warnings == ()


def test_a_sparse_matrix_gets_its_svd():
    data = gaussian((400, 300)) * random_mask((400, 300), 0.95)
    result = mpiparo.decompose(coo_array(data), 4, storage="sparse")
    np.testing.assert_allclose(result.weights, np.linalg.svd(data)[1][:4], rtol=1e-12)


@pytest.mark.parametrize("keywords", [{}, {"nonneg": True}, {"method": "als"}], ids=str)
def test_any_matrix_has_a_note_on_rotations(keywords):
    data = planted((6, 7), 2, 0.01, nonneg=True)
    assert "note: The data is a matrix" in repr(mpiparo.decompose(data, 2, **keywords))
    assert mpiparo.decompose(data, 1, **keywords).notes == ()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_iter", [5000, 40])
def test_a_degenerate_fit_ends_and_advises_no_more_iterations(max_iter, seed):
    data = np.arange(24.0).reshape(3, 4, 2) * (1 + 1e-15 * gaussian((3, 4, 2), seed))
    result = mpiparo.decompose(data, 2, max_iter=max_iter, rng=seed)
    assert result.n_iter < 600
    assert result.diagnostics.degenerate_components == (0, 1)
    assert "--max-iter" not in repr(result)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_an_overfactored_fit_ends_soon(noise):
    result = mpiparo.decompose(planted((15, 16, 17), 3, noise), 6)
    assert result.n_iter < 400
    assert result.relative_error < max(noise, 1e-12)


def test_a_tiny_fit_takes_one_thread(monkeypatch):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    seen = set()
    with threadpoolctl.threadpool_limits(2, "blas"):
        mpiparo.decompose(gaussian((3, 4, 5)), 2, callback=lambda _: seen.add(blas_threads()))
    assert seen == {1}


def test_a_sound_fit_of_noisy_data_takes_one_attempt():
    stages = mpiparo.decompose(planted((15, 16, 17), 3, 0.1), 3).history.stage
    assert np.count_nonzero((stages[:-1] == "gn") & (stages[1:] == "als")) == 0


def test_a_few_failed_steps_do_not_pass_for_convergence():
    """The damping has all but vanished here by the time that a step first fails."""
    log = log_of(counts(1, 0.4))
    options = {"modes": "a,b,c", "duplicates": "sum", "absent": "zero", "nonneg": True, "tol": 1e-9}
    result = mpiparo.decompose(log, 3, **options)
    further = mpiparo.decompose(log, 3, **options, method="als", init=result, max_iter=300)
    assert further.relative_error > (1 - 1e-5) * result.relative_error
