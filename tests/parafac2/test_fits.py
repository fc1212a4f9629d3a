import numpy as np
import pytest
from scipy.optimize import minimize

import mpiparo
from mpiparo.data.ragged import Ragged
from mpiparo.parallel.team import ALONE
from tests.parafac2.common import SEED, cosines, error_of, peaks, planted, with_gaps


def test_exact_data_is_fitted_exactly_with_its_own_parts():
    slices, scores, profiles, loadings = planted(noise=0, rank=3)
    found = mpiparo.parafac2(slices, 3)
    assert error_of(slices, found.to_slices()) < 1e-9
    assert (found.stop_reason, found.warnings) == ("converged", ())
    order = np.abs(found.factors[2].T @ loadings).argmax(axis=0)
    np.testing.assert_allclose((found.weights * found.factors[0])[:, order], scores, rtol=1e-5)
    for ours, theirs in zip(found.profiles, profiles, strict=True):
        np.testing.assert_allclose(np.abs(ours[:, order]), np.abs(theirs), atol=1e-5)
    assert found.diagnostics.core_consistency > 99.9


def test_a_generic_optimiser_finds_nothing_lower():
    slices = planted(noise=0.2, columns=4)[0]
    found = mpiparo.parafac2(slices, 2)

    def squares(flat):
        c, b, a = np.split(flat.reshape(-1, 2), [6, 8])
        cores = [b * own @ a.T for own in c]
        parts = zip(slices, cores, strict=True)
        return sum(
            np.sum(x**2) + np.sum(m**2) - 2 * np.linalg.norm(x @ m.T, "nuc") for x, m in parts
        )

    start = np.vstack([found.factors[0] * found.weights, *found.factors[1:]]).ravel()
    assert squares(start) == pytest.approx(2 * found.objective)
    assert minimize(squares, start, options={"maxiter": 15}).fun > squares(start) * (1 - 1e-5)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("nonneg", [False, True, [0], [1], [2], [0, 1], [1, 2]])
def test_each_constraint_holds_and_the_error_is_that_of_the_model(nonneg, gaps):
    whole, loadings = peaks()
    slices = with_gaps(whole) if gaps else whole
    found = mpiparo.parafac2(slices, 2, nonneg=nonneg, tol=1e-5)
    assert found.relative_error == pytest.approx(error_of(slices, found.to_slices()))
    assert error_of(whole, found.to_slices()) < 0.03
    assert cosines(found.factors[2], loadings).min() > 0.99
    parts = found.factors[0], np.vstack(found.profiles), found.factors[2]
    assert all(parts[n].min() >= 0 for n in (range(3) if nonneg is True else nonneg or ()))
    for own in found.profiles:
        np.testing.assert_allclose(own.T @ own, found.factors[1].T @ found.factors[1], atol=1e-4)
    assert found.stop_reason == "converged"


def test_an_inverted_source_is_found_and_named():
    signs = np.ones((10, 3))
    signs[[1, 4, 5], 0] = -1
    slices, scores, *_ = planted([15] * 10, rank=3, signs=signs, noise=0.01)
    found = mpiparo.parafac2(slices, 3)
    assert found.relative_error < 0.011
    assert np.flatnonzero((found.factors[0] < 0).any(axis=1)).tolist() == [1, 4, 5]
    assert cosines(found.factors[0], scores).min() > 0.999
    assert "negative in 1, 4, 5" in found.notes[-1]


def test_signs_that_the_data_leaves_open_are_positive():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(7, 3))
    bases = np.linalg.qr(rng.normal(size=(12, 10, 3)))[0]
    slices = bases * rng.uniform(1, 3, (12, 1, 3)) @ loadings.T
    assert mpiparo.parafac2(slices, 3).factors[0].min() > 0


@pytest.mark.parametrize("unit", [1e-200, 1e150])
def test_the_units_do_not_matter(unit):
    slices = planted()[0]
    plain, scaled = (mpiparo.parafac2([x * own for x in slices], 2) for own in (1, unit))
    np.testing.assert_allclose(scaled.weights / unit, plain.weights, rtol=1e-3)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_blank_sample_and_too_high_a_rank_leave_a_valid_model(rank):
    slices = [*planted(noise=0)[0], np.zeros((5, 8))]
    found = mpiparo.parafac2(slices, rank, max_iter=100)
    assert found.relative_error == pytest.approx(error_of(slices, found.to_slices()), abs=1e-9)
    np.testing.assert_allclose(np.linalg.norm(found.profiles[-1], axis=0), 1)


def test_long_slices_are_reduced_to_their_columns():
    slices = planted([500, 30, 5, 90])[0]
    small = Ragged.of(slices, np.arange(4), 4, 8, ALONE).reduced().matrices()
    assert max(map(len, small)) == 8
    for ours, theirs in zip(small, slices, strict=True):
        np.testing.assert_allclose(ours.T @ ours, theirs.T @ theirs, atol=1e-12)


def test_few_samples_and_early_ends_are_warned_of():
    assert "not unique" in mpiparo.parafac2(planted([9, 8])[0], 2).warnings[0]
    short = mpiparo.parafac2(planted()[0], 2, max_iter=3)
    assert (short.stop_reason, short.n_iter) == ("max_iter", 3)
    assert "iteration limit" in short.warnings[0]
    assert mpiparo.parafac2(planted()[0], 2, time_limit=0).stop_reason == "time_limit"


def test_starts_are_at_least_those_asked_for_and_a_result_is_a_start():
    slices = planted()[0]
    found = mpiparo.parafac2(slices, 2, starts=5)
    assert len(found.starts) >= 5
    assert min(start.relative_error for start in found.starts) == found.relative_error
    again = mpiparo.parafac2(slices, 2, init=found, max_iter=0)
    assert again.relative_error == pytest.approx(found.relative_error, rel=1e-6)


def test_a_noisy_sample_is_named_and_a_long_one_is_not():
    slices = planted([200, *[12] * 11], columns=20)[0]
    slices[5] += (
        6 * 0.02 * np.std(np.vstack(slices)) * np.random.default_rng(0).normal(size=(12, 20))
    )
    assert mpiparo.parafac2(slices, 2).diagnostics.outliers[0] == (5,)


@pytest.mark.parametrize("stage", ["race", "als"])
@pytest.mark.parametrize("kind", ["plain", "gaps", "nonneg"])
def test_a_checkpoint_resumes_to_the_same_end(kind, stage, tmp_path):
    slices, options = peaks()[0], {"nonneg": kind == "nonneg"}
    slices = with_gaps(slices) if kind == "gaps" else slices
    whole, options["checkpoint"] = mpiparo.parafac2(slices, 2, **options), tmp_path / "state.h5"
    stopped = mpiparo.parafac2(slices, 2, **options, callback=lambda now: now.stage == stage)
    assert stopped.relative_error == pytest.approx(error_of(slices, stopped.to_slices()))
    with pytest.raises(mpiparo.InputError, match="belongs to another run"):
        mpiparo.parafac2(slices[1:], 2, **options, resume=True)
    resumed = mpiparo.parafac2(slices, 2, **options, resume=True)
    assert (stopped.stop_reason, resumed.stop_reason) == ("callback", "converged")
    assert resumed.relative_error == pytest.approx(whole.relative_error, rel=1e-5)


@pytest.mark.parametrize("nonneg", [True, [1], [1, 2]])
@pytest.mark.parametrize("kind", ["negative", "constant"])
def test_nonnegative_profiles_stay_finite_where_components_die(kind, nonneg):
    rng = np.random.default_rng(SEED)
    loadings = rng.random((9, 2))
    slices = [-(rng.random((rows, 2)) ** 3) @ loadings.T for rows in (6, 20, 11, 8, 15)]
    slices = [
        size * (x if kind == "negative" else 1 + 0 * x)
        for size, x in zip((1, 1, 1e-4, 0, 1), slices, strict=True)
    ]
    found = mpiparo.parafac2(slices, 4, nonneg=nonneg, max_iter=100)
    assert found.relative_error == pytest.approx(error_of(slices, found.to_slices()), abs=1e-9)
    assert found.history.relative_error.max() < 10


def test_nonnegative_profiles_settle_on_measured_spectra(samples):
    found = mpiparo.parafac2(samples / "nway/claus.mat", 3, nonneg=True, tol=1e-6)
    assert (found.stop_reason, found.warnings) == ("converged", ())
    assert found.relative_error == pytest.approx(0.02255, abs=1e-5)
