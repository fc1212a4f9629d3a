import numpy as np
import pytest

import mpiparo
from mpiparo import Paro
from tests.api.common import (
    SHAPES,
    assert_sound,
    error_of,
    gaussian,
    planted,
    random_mask,
    random_model,
)
from tests.solvers.textbook import admm

STEPS = 30


def assert_follows_admm(data, start, options, mask=None, nonneg=(), steps=STEPS):
    errors, gammas, best = admm(data, start, options, steps, True if mask is None else mask, nonneg)
    settings = {"init": start, "mask": mask, "nonneg": nonneg, "max_iter": steps, "tol": 0}
    result = mpiparo.decompose(data, len(start[0]), method=options, **settings)
    np.testing.assert_allclose(result.history.relative_error, errors, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.history.gamma_r[1:], gammas[1:], rtol=1e-12)
    assert error_of(result, best) < 1e-10
    return gammas


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("rank", [3, 7])
@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("schedule", ["fixed", "regular", "adaptive"])
def test_iterates_are_those_of_the_explicit_admm(shape, rank, hidden, schedule):
    options = Paro(schedule=schedule, gamma_r=2, period=4, eta=1.3)
    mask = random_mask(shape, hidden) if hidden else None
    assert_follows_admm(gaussian(shape), random_model(shape, rank, 1), options, mask)


@pytest.mark.parametrize("nonneg", [(0, 1, 2), (1,)], ids=str)
def test_nonnegative_iterates_are_those_of_the_explicit_admm(nonneg):
    data, start = planted((4, 6, 5), 3, 0.1, nonneg=True), random_model((4, 6, 5), 3, 1, True)
    assert_follows_admm(data, start, Paro(), random_mask(data.shape, 0.2), nonneg)


@pytest.mark.parametrize("order", "CF")
def test_iterates_across_many_tiles(order):
    data = planted((45, 60, 55), 2, 0.1).copy(order)
    assert_follows_admm(data, random_model(data.shape, 2, 1), Paro(period=2), steps=4)


@pytest.mark.parametrize("schedule", ["regular", "adaptive"])
def test_gamma_moves_both_ways(schedule):
    options = Paro(schedule=schedule, gamma_r=2, period=3, eta=2)
    gammas = assert_follows_admm(gaussian((4, 6, 5)), random_model((4, 6, 5), 5, 1), options)
    assert {-1, 1} <= set(np.sign(np.diff(gammas)))


def test_the_best_model_is_returned_and_not_the_last():
    data, unstable = gaussian((4, 6, 5)), Paro(schedule="fixed", gamma_r=1000)
    result = mpiparo.decompose(data, 3, method=unstable, max_iter=60, tol=0)
    errors = result.history.relative_error
    assert result.relative_error == pytest.approx(errors.min(), abs=1e-12)
    assert errors[-1] > errors.min()


def test_the_method_is_paro_and_nothing_else():
    result = mpiparo.decompose(planted((4, 6, 5), 2), 2, method="paro")
    assert set(result.history.stage[1:]) == {"paro"}
    assert result.relative_error < 1e-12


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("rank1", ["r1lm", "roro"])
@pytest.mark.parametrize("hidden", [0, 0.1])
def test_other_rank1_methods_fit_planted_tensors(shape, rank1, hidden):
    data, mask = planted(shape, 2), random_mask(shape, hidden)
    result = mpiparo.decompose(
        data, 2, method=Paro(rank1=rank1), mask=mask, starts=3, target_error=1e-3
    )
    assert_sound(result, data, mask)
    assert result.stop_reason == "target_error"


def test_roro_solves_the_multiplication_of_2x2_matrices():
    data = mpiparo.problems.matmul(2, 2, 2).tensor()
    result = mpiparo.decompose(data, 7, method=Paro(rank1="roro"), starts=4, target_error=1e-6)
    assert error_of(result, data) <= 1e-6
