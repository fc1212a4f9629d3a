"""The shortcuts of sweeps under a loss change no answer."""

import numpy as np
import pytest

import mpiparo
from mpiparo import defaults
from mpiparo.data.dense import Dense
from mpiparo.objective import datafit, entrywise
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.student import StudentT
from mpiparo.search import attempts
from tests.api.common import assert_same_run, full, gaussian, planted, random_mask

SHAPE = 50, 40, 35


def data_for(loss, shape=SHAPE, size=1.0):
    rng = np.random.default_rng(0)
    if loss == "poisson":
        return 1.0 * rng.poisson(
            size * full(np.ones(3), [rng.gamma(0.7, size=(n, 3)) for n in shape])
        )
    signal = full(np.ones(3), [rng.standard_normal((n, 3)) for n in shape])
    return (
        1.0 * (rng.logistic(size=shape) < signal)
        if loss == "bernoulli"
        else signal + gaussian(shape, 1)
    )


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(
    "loss", [*map(as_loss, [*defaults.LOSSES, "huber:0.3"]), StudentT()], ids=str
)
def test_an_expansion_is_the_values_and_the_derivatives(loss, rough):
    y, x = np.random.default_rng(0).random((2, 1, 400))
    y, scale = np.rint(y[0]), np.full((1, 1), 0.4)
    expected = loss.values(y, x, scale), *loss.derivatives(y, x, scale), y - loss.expected(x)
    for ours, theirs in zip(loss.expansion(y, x, scale, rough), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-6 if rough else 1e-13)


@pytest.mark.parametrize(
    ("loss", "size"), [("poisson", 1), ("poisson", 1e3), ("bernoulli", 1), ("huber", 1)]
)
def test_a_default_run_ends_where_the_tolerance_says(loss, size, monkeypatch):
    """It has rough passes, a sampled scale and an early end. The further run has none of them."""
    monkeypatch.setattr(entrywise, "_FEWEST_IF_SAMPLED", 0)
    data, options = data_for(loss, size=size), {"loss": loss, "keep_outliers": True}
    found = mpiparo.decompose(data, 3, **options)
    further = mpiparo.decompose(data, 3, init=found, tol=0, max_iter=20, **options)
    assert found.stop_reason == "converged"
    assert found.objective < further.objective * (1 + 2 * defaults.TOL)


@pytest.mark.parametrize(("rank", "is_confirmed"), [(3, False), (4, True)])
def test_only_a_fit_with_a_weak_component_is_confirmed(rank, is_confirmed, monkeypatch):
    drawn, draw = [], attempts.random_model
    monkeypatch.setattr(attempts, "random_model", lambda *given: drawn.append(1) or draw(*given))
    mpiparo.decompose(data_for("poisson", size=3), rank, loss="poisson", tol=1e-3)
    assert bool(drawn) == is_confirmed


@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"exclude": [2]}], ids=str)
def test_weights_by_mode_need_no_systems(options, monkeypatch):
    data, rng = planted((7, 6, 5), 3, 0.2, nonneg=True), np.random.default_rng(0)
    weights = full(np.ones(1), [0.2 + rng.random((n, 1)) for n in data.shape])
    options = options | {"method": "als", "max_iter": 8, "entry_weights": weights}
    with monkeypatch.context() as patch:
        patch.delattr(Dense, "_gram_sweep")
        quick = mpiparo.decompose(data, 3, **options)
        with pytest.raises(AttributeError, match="_gram_sweep"):
            mpiparo.decompose(data, 3, mask=random_mask(data.shape, 0.1), **options)
    monkeypatch.setattr(Dense, "weights_by_mode", lambda _: None)
    assert_same_run(quick, mpiparo.decompose(data, 3, **options))


@pytest.mark.parametrize("order", ["C", "F"])
def test_threads_and_small_tiles_give_the_same_iterates(order, monkeypatch):
    data = np.array(data_for("poisson", (60, 50, 45)), order=order)
    options = {"loss": "poisson", "method": "als", "max_iter": 4, "tol": 0}
    expected = mpiparo.decompose(data, 3, **options)
    monkeypatch.setattr(datafit, "threads_for", lambda _: 3)
    monkeypatch.setattr(datafit, "_CACHED", 5000)
    first, second = (mpiparo.decompose(data, 3, **options) for _ in range(2))
    assert_same_run(first, expected)
    assert first.history.objective.tobytes() == second.history.objective.tobytes()
