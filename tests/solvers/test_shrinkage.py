"""Completion from few entries, and rare ones, against planted truths and plain averages."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.special import expit, rel_entr

import mpiparo
from tests.api.common import full, gaussian, planted, random_mask, random_model

pytestmark = pytest.mark.manual

SHAPE = (40, 36, 32)


def as_list(data):
    places = np.nonzero(~np.isnan(data))
    return coo_array((data[places], places), shape=data.shape)


def thinned(truth, noise, seed=0, hidden=0.96):
    data = truth + noise * gaussian(truth.shape, seed + 1)
    return np.where(random_mask(truth.shape, hidden, seed), data, np.nan)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("seed", "baseline", "noise"), [(0, 0, 0), (1, 0, 0.2), (1, 20, 0), (0, 20, 0.2)]
)
def test_a_planted_model_is_completed(seed, baseline, noise):
    truth = planted(SHAPE, 2, seed=seed) + baseline
    result = mpiparo.decompose(thinned(truth, noise, seed), 2 + bool(baseline))
    assert rms(result.to_array() - truth) <= 0.75 * noise + 1e-6
    assert (result.stop_reason, result.warnings) == ("converged", ())
    assert "shrunk towards their mean" in repr(result)


def test_a_list_and_a_dense_tensor_get_the_same_model():
    data = thinned(planted(SHAPE, 2) + 3, 0.2)
    listed = mpiparo.decompose(as_list(data), 3, absent="missing", storage="sparse")
    dense = mpiparo.decompose(data, 3)
    assert rms(listed.to_array() - dense.to_array()) < 2e-3
    assert listed.objective == pytest.approx(dense.objective, rel=1e-4)


def test_ratings_are_predicted_as_well_as_by_the_true_biases_shrunken():
    rng = np.random.default_rng(0)
    users, items = 0.5 * rng.standard_normal((150, 1)), 0.5 * rng.standard_normal(80)
    truth = 3 + users + items
    data = thinned(truth, 1.0, hidden=0.92)
    seen, centred, biases = ~np.isnan(data), np.nan_to_num(data - np.nanmean(data)), [0, 0]
    for axis in [1, 0] * 20:
        rest = ((centred - biases[1 - axis]) * seen).sum(axis, keepdims=True)
        biases[axis] = rest / (seen.sum(axis, keepdims=True) + 1 / 0.5**2)
    best = rms(np.nanmean(data) + sum(biases) - truth)
    for rank in 1, 6:
        assert rms(mpiparo.decompose(data, rank, tol=1e-4).to_array() - truth) < 1.1 * best
    assert rms(mpiparo.decompose(data, 6, ridge=0, max_iter=50).to_array() - truth) > 2 * best


def test_a_rank_that_is_too_high_costs_little_and_is_named():
    truth = planted(SHAPE, 2)
    right, high = (mpiparo.decompose(thinned(truth, 0.2), rank, tol=1e-4) for rank in (2, 5))
    assert rms(high.to_array() - truth) < 1.1 * rms(right.to_array() - truth)
    assert "shrinkage has removed component" in repr(high)


@pytest.mark.parametrize(("hidden", "listed"), [(0.3, False), (0.93, True)])
def test_an_index_without_entries_gets_the_typical_prediction(hidden, listed):
    data = thinned(planted((30, 26, 22), 2, nonneg=True) + 2, 0.01, hidden=hidden)
    data[4] = np.nan
    options = {"absent": "missing", "storage": "sparse"} if listed else {}
    with pytest.warns(mpiparo.DataWarning, match="mode 0 has no data in slice 4"):
        result = mpiparo.decompose(as_list(data) if listed else data, 3, tol=1e-4, **options)
    model = result.to_array()
    np.testing.assert_allclose(model[4], np.delete(model, 4, axis=0).mean(axis=0), rtol=0.01)


def test_new_samples_are_shrunk_as_the_fitted_ones_were():
    data = thinned(planted(SHAPE, 2) + 3, 0.5)
    result = mpiparo.decompose(data, 3)
    scores = result.weights * result.factors[0]
    assert rms(result.project(data).scores - scores) < 0.02 * rms(scores - scores.mean(axis=0))


@pytest.mark.parametrize("unit", [2.0**-200, 1e30])
def test_nothing_depends_on_the_units(unit):
    data = thinned(planted(SHAPE, 2), 0.2)
    usual, scaled = (mpiparo.decompose(x * data, 2).to_array() / x for x in (1, unit))
    assert rms(scaled - usual) < 1e-3


@pytest.mark.parametrize("options", [{"ridge": 0}, {"ridge": 1e-3}, {"method": "als"}], ids=str)
def test_a_ridge_or_another_method_has_no_shrinkage(options):
    data = thinned(planted(SHAPE, 2), 0.2)
    result = mpiparo.decompose(data, 2, max_iter=10, **options)
    assert "shrinkage" not in repr(result)
    if not options.get("ridge"):
        assert result.objective == pytest.approx(np.nansum((data - result.to_array()) ** 2) / 2)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": {1: "sparse:0.02"}, "scale": [1]},
        {"loss": "poisson"},
        {"loss": "absolute", "nonneg": True},
        {"entry_weights": np.linspace(1, 2, 32), "dtype": "float32"},
    ],
    ids=str,
)
def test_it_works_with_other_features(options):
    truth = 200 * planted(SHAPE, 2, nonneg=True)
    data = np.where(random_mask(SHAPE, 0.94), np.random.default_rng(0).poisson(truth), np.nan)
    result = mpiparo.decompose(data, 2, tol=1e-3, **options)
    assert result.options["shrinkage"]
    assert rms(result.to_array() - truth) < 0.5 * np.sqrt(truth.mean())


@pytest.mark.parametrize("seed", range(2))
def test_rare_ones_get_a_usable_model(seed):
    weights, factors = random_model((30, 25, 20), 2, seed)
    chances = expit(0.5 * full(weights, factors) - 4.3)
    data = np.random.default_rng(seed).random(chances.shape) < chances
    logits = mpiparo.decompose(data, 3, loss="bernoulli", tol=1e-4).to_array()

    def divergence(guess):
        return (rel_entr(chances, guess) + rel_entr(1 - chances, 1 - guess)).sum()

    assert np.abs(logits).max() < 30
    assert divergence(expit(logits)) < 1.1 * divergence(data.mean())


def test_answers_that_can_be_told_apart_perfectly_get_finite_logits():
    data = planted((20, 18, 16), 1) > 0
    result = mpiparo.decompose(data, 1, loss="bernoulli", tol=1e-4)
    assert np.array_equal(result.to_array() > 0, data)
    assert result.stop_reason == "converged"
    assert np.abs(result.to_array()).max() < 1000
