import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpiparo.rank1.refine import best_of, random_start_count, refine
from mpiparo.rank1.starts import svd_start
from mpiparo.rank1.steps import STEPS, als_step
from tests.rank1.dense import REFERENCE, Dense, assert_attained, random_vectors

every_step = pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)


def gaussian(shape, count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape), random_vectors(rng, shape, (1, count))


@pytest.mark.parametrize("case", REFERENCE["examples"], ids=lambda case: case["name"])
def test_als_from_the_svd_start_stops_at_the_reference(case):
    target = Dense(case["tensor"])
    weights, _, _ = refine(target, svd_start(target), als_step, max_iter=2000, tol=1e-15)
    assert_allclose(weights, case["als_from_svd_sigma"], rtol=1e-10)


@every_step
@pytest.mark.parametrize("case", REFERENCE["examples"], ids=lambda case: case["name"])
def test_random_starts_reach_the_reference(step, case):
    target = Dense(case["tensor"])
    _, starts = gaussian(target.shape, random_start_count(target.shape))
    weight, vectors, _ = best_of(target, starts, step, max_iter=200, tol=1e-8)
    assert_allclose(weight, case["best_sigma"], rtol=1e-12)
    assert_attained(target.tensor, weight, vectors)


@every_step
def test_each_start_ends_as_it_would_alone(step):
    tensor, starts = gaussian((5, 4, 3), 5)
    for start in starts:
        start.flags.writeable = False
    target = Dense(tensor)
    weights, vectors, iterations = refine(target, starts, step, max_iter=500, tol=1e-6)
    alone = [
        refine(Dense(tensor), [start[:, [k]] for start in starts], step, max_iter=500, tol=1e-6)
        for k in range(5)
    ]
    assert_attained(tensor, weights, vectors)
    assert_allclose(weights[0], [run[0].item() for run in alone], rtol=1e-12)
    assert iterations == max(run[2] for run in alone)
    assert sum(size for call, size in target.calls if call == "sweep") == sum(r[2] for r in alone)


def test_pruning_saves_work_and_keeps_the_winner():
    tensor, starts = gaussian((8, 8, 8), 60)
    full, pruned = Dense(tensor), Dense(tensor)
    expected, _, _ = refine(full, starts, als_step, max_iter=500, tol=1e-10)
    found, _, _ = refine(pruned, starts, als_step, max_iter=500, tol=1e-10, prune=True)
    assert_allclose(found.max(), expected.max(), rtol=1e-9)
    assert sum(size for _, size in pruned.calls) < sum(size for _, size in full.calls)


@every_step
@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_polish_converges_where_steps_crawl(step, gap):
    tensor = np.diag([1, 1 - gap, 0.9, 0.8, 0.5, 0.1])[:, None]
    _, starts = gaussian(tensor.shape, 2)
    weight, _, _ = best_of(Dense(tensor), starts, step, max_iter=300, tol=1e-8)
    assert_allclose(weight, 1, rtol=1e-10)


@every_step
def test_zero_tensor_stops_early(step):
    tensor, starts = gaussian((3, 4, 2), 4)
    weight, vectors, iterations = best_of(Dense(0 * tensor), starts, step, max_iter=99, tol=0)
    assert_attained(0 * tensor, weight, vectors)
    assert iterations < 20


def test_a_follower_makes_the_same_calls_whatever_it_computes():
    tensor, starts = gaussian((5, 4, 3), 6)
    leader, follower, decisions = Dense(tensor), Dense(gaussian((5, 4, 3), 0, seed=1)[0]), []

    def lead(decision):
        decisions.append(decision)
        return decision

    best_of(leader, starts, als_step, max_iter=200, tol=1e-8, agree=lead)
    best_of(follower, starts, als_step, max_iter=200, tol=1e-8, agree=lambda _: decisions.pop(0))
    assert follower.calls == leader.calls
    assert not decisions


def test_start_count_grows_with_difficulty_until_it_costs_too_much():
    counts = [random_start_count(shape) for shape in [(50, 1, 50), (10,) * 3, (20,) * 3, (10,) * 4]]
    assert counts == sorted(set(counts))
    assert random_start_count((1000,) * 3) == random_start_count((10**6, 2, 2)) == counts[0]
