"""Robust fits give the clean model, and say which entries they set aside."""

import numpy as np
import pytest
from scipy.special import huber

import mpiparo
from tests.api.common import gaussian, planted, random_mask
from tests.solvers.test_shrinkage import as_list, rms

SHAPE, NOISE = (12, 14, 13), 0.05


def spoilt(size=1000.0, share=0.05, seed=0, noise=NOISE):
    """The truth, the data, and where its outliers are."""
    truth, rng = planted(SHAPE, 2, seed=seed), np.random.default_rng(seed)
    hit = rng.random(SHAPE) < share
    data = truth + noise * gaussian(SHAPE, seed + 1) + hit * size * rng.uniform(1, 2, SHAPE)
    return truth, data, hit


def assert_names(result, hit):
    """Every outlier, and at most a stray entry of the noise."""
    named = np.zeros(hit.shape, bool)
    named[*result.set_aside.T] = True
    assert named[hit].all()
    assert named[~hit].sum() <= 1


@pytest.mark.parametrize(
    ("loss", "size", "share"),
    [
        ("huber", 20, 0.25),
        ("huber", 1e30, 0.01),
        ("huber:0.1", 1e3, 0.05),
        ("huber:0.1", 1e30, 0.01),
        ("absolute", 1e3, 0.05),
    ],
)
def test_outliers_of_any_size_are_set_aside(loss, size, share):
    truth, data, hit = spoilt(size, share)
    result = mpiparo.decompose(data, 2, loss=loss)
    assert rms(result.to_array() - truth) < 0.5 * NOISE
    assert_names(result, hit)
    assert (result.stop_reason, result.warnings) == ("converged", ())


def test_the_objective_is_over_the_other_entries_and_the_error_over_all():
    _, data, hit = spoilt()
    result = mpiparo.decompose(data, 2, loss="huber:0.1")
    misfit = data - result.to_array()
    assert result.relative_error == pytest.approx(rms(misfit) / rms(data))
    misfit[*result.set_aside.T] = 0
    assert result.objective == pytest.approx(huber(0.1, misfit).sum())
    assert f"huber loss without {len(result.set_aside)} outliers" in repr(result)
    assert str(tuple(np.argwhere(hit)[0].tolist())) in repr(result)


@pytest.mark.parametrize("options", [{"keep_outliers": True}, {"method": "als"}], ids=str)
def test_the_plain_objective(options):
    data = spoilt(20)[1]
    result = mpiparo.decompose(data, 2, loss="huber:0.1", max_iter=30, **options)
    assert result.set_aside is None
    assert result.objective == pytest.approx(huber(0.1, data - result.to_array()).sum())


@pytest.mark.parametrize("growing", [0, 0.1])
def test_clean_data_loses_next_to_nothing(growing):
    truth = planted(SHAPE, 2, nonneg=True)
    data = truth + (0.01 + growing * truth) * gaussian(SHAPE, 1)
    assert len(mpiparo.decompose(data, 2, loss="huber").set_aside) <= 2


def test_exact_data_beside_outliers():
    truth, data, hit = spoilt(noise=0)
    result = mpiparo.decompose(data, 2, loss="absolute")
    assert rms(result.to_array() - truth) < 1e-5
    assert_names(result, hit)


def test_a_drowned_sample_is_named_and_spoils_no_other():
    truth, data, _ = spoilt(share=0)
    data[3] += 300 * gaussian(SHAPE[1:], 7)
    result = mpiparo.decompose(data, 2, loss="huber")
    assert rms(np.delete(result.to_array() - truth, 3, axis=0)) < 0.5 * NOISE
    assert result.diagnostics.outliers[0] == (3,)
    assert "most entries were set aside in slice 3 of mode 0" in repr(result)


@pytest.mark.parametrize("listed", [False, True])
def test_with_gaps_in_either_storage(listed):
    truth, data, hit = spoilt()
    data[~(seen := random_mask(SHAPE, 0.3))] = np.nan
    options = {"absent": "missing", "storage": "sparse"} if listed else {}
    result = mpiparo.decompose(as_list(data) if listed else data, 2, loss="huber", **options)
    assert rms(result.to_array() - truth) < 0.5 * NOISE
    assert_names(result, hit & seen)


@pytest.mark.parametrize(
    "options",
    [
        {"starts": 2, "ridge": 1e-5},
        {"starts": 3, "layout": "starts"},
        {"entry_weights": np.linspace(1, 2, 13), "dtype": "float32"},
    ],
    ids=str,
)
def test_it_works_with_other_features(options):
    truth, data, hit = spoilt()
    result = mpiparo.decompose(data, 2, loss="huber", **options)
    assert rms(result.to_array() - truth) < 0.5 * NOISE
    assert_names(result, hit)


def test_a_stored_result_keeps_its_outliers_and_sets_new_ones_aside(tmp_path):
    truth, data, _ = spoilt()
    result = mpiparo.decompose(data, 2, loss="huber")
    result.save(tmp_path / "result.h5")
    stored = mpiparo.load(tmp_path / "result.h5")
    np.testing.assert_array_equal(stored.set_aside, result.set_aside)
    new = truth + 1e4 * (np.random.default_rng(9).random(SHAPE) < 0.1)
    scores = stored.weights * stored.factors[0]
    assert rms(stored.project(new).scores - scores) < 0.02 * rms(scores)


def test_a_scan_is_not_ruled_by_outliers():
    scan = mpiparo.scan(spoilt()[1], [1, 2, 3], loss="huber", starts=1, tol=1e-3)
    assert scan.suggested_rank == 2
    assert NOISE**2 < scan.rows[1].held_out_loss < 0.2 * scan.rows[0].held_out_loss


def test_a_new_sample_may_be_all_outliers():
    found = mpiparo.decompose(spoilt()[1], 2, loss="huber").project(
        np.where(np.eye(14, 13, dtype=bool), 1e6 * gaussian(SHAPE[1:]), np.nan)
    )
    assert found.relative_errors[0] > 0.5


def test_a_threshold_far_above_the_data_gives_least_squares():
    data = 1e-100 * spoilt()[0]
    fit = mpiparo.decompose(data, 2, loss="huber:0.1", dtype="float32")
    assert fit.relative_error == pytest.approx(mpiparo.decompose(data, 2).relative_error, abs=1e-3)


def test_a_threshold_below_the_rounding_is_refused():
    with pytest.raises(mpiparo.InputError, match="far below the rounding"):
        mpiparo.decompose(1e100 * spoilt()[0], 2, loss="huber:0.1", dtype="float32")


def test_entries_that_weigh_less_than_one_together_are_fitted():
    data = np.full((40, 3, 3), np.nan)
    data[:3, 0, 0] = 1, 2, 30
    weights = np.where(np.arange(40) < 1, 1.0, 1e-3)[:, None, None]
    with pytest.warns(mpiparo.DataWarning, match="has no data"):
        fit = mpiparo.decompose(data, 1, loss="huber:0.1", entry_weights=weights, max_iter=0)
    assert np.isfinite(fit.weights).all()
