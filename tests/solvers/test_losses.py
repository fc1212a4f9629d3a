"""Losses and entry weights, against formulas written out here and a generic optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, huber, xlogy

import mpiparo
from mpiparo import Huber, InputError, Paro
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.robust import TUNING
from scripts.benchmarks import goals
from tests.api.common import assert_same_run, full, gaussian, planted, random_mask, random_model

SHAPE = (7, 8, 6)
OVERLAP = Paro(step="overlap")
PLAIN = {"ridge": 0, "keep_outliers": True}
FORMULAS = {
    "squares": lambda y, x: (y - x) ** 2 / 2,
    "poisson": lambda y, x: xlogy(y, y) - xlogy(y, np.maximum(x, 1e-300)) - y + x,
    "bernoulli": lambda y, x: np.logaddexp(0, x) - y * x + xlogy(y, y) + xlogy(1 - y, 1 - y),
    "huber:0.3": lambda y, x: huber(0.3, y - x),
    "absolute": lambda y, x: np.abs(y - x),
}


def data_for(loss, shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    if loss == "poisson":
        return rng.poisson(20 * planted(shape, 2, seed=seed, nonneg=True)).astype(float)
    if loss == "bernoulli":
        return rng.binomial(5, expit(planted(shape, 2, seed=seed))) / 5
    return planted(shape, 2, 0.1, seed) + 9 * (rng.random(shape) < 0.02) * (loss != "squares")


@pytest.mark.parametrize("name", [*FORMULAS, "huber"])
def test_each_prox_against_a_generic_optimiser(name):
    rng, scale = np.random.default_rng(0), np.array([0.4])
    formula = FORMULAS.get(name, lambda y, x: huber(TUNING * 0.4, y - x) / 0.4)
    y = rng.choice([0, 0.3, 1], 40) * (1 if name == "bernoulli" else 7)
    v, step = 10 * rng.standard_normal(40), 10 ** rng.uniform(-2, 3, 40)
    for x, *case in zip(as_loss(name).prox(y, v, step, scale), y, v, step, strict=True):
        best = minimize_scalar(
            lambda x, y, v, step: step * formula(y, x) + (x - v) ** 2 / 2,
            bounds=(0 if name == "poisson" else -50, 50),
            args=tuple(case),
            options={"xatol": 1e-9},
        )
        assert x == pytest.approx(best.x, abs=1e-5)
    np.testing.assert_allclose(as_loss(name).prox(y, v, 0 * step, scale), v)


@pytest.mark.parametrize(
    ("loss", "method"),
    [
        *((loss, method) for loss in FORMULAS for method in ("auto", OVERLAP)),
        ("poisson", "als"),
        ("bernoulli", "paro"),
    ],
    ids=str,
)
def test_the_objective_is_the_weighted_loss_and_no_optimiser_lowers_it(loss, method):
    data, mask = data_for(loss), random_mask(SHAPE, 0.15)
    weights = np.random.default_rng(1).uniform(0.5, 2, (7, 1, 6))
    options = {"loss": loss, "entry_weights": weights, "mask": mask, "method": method}
    result = mpiparo.decompose(data, 2, max_iter=600, **options | PLAIN)

    def objective(flat):
        factors = np.split(flat.reshape(-1, 2), np.cumsum(SHAPE)[:-1])
        return (weights * mask * FORMULAS[loss](data, full(np.ones(2), factors))).sum()

    found = np.vstack([f * result.weights ** (1 / 3) for f in result.factors]).ravel()
    assert result.objective == pytest.approx(objective(found), rel=1e-9)
    assert result.objective == pytest.approx(result.history.objective.min(), rel=1e-9)
    expected = expit(result.to_array()) if loss == "bernoulli" else result.to_array()
    error = np.linalg.norm((data - expected)[mask]) / np.linalg.norm(data[mask])
    assert result.relative_error == pytest.approx(error)
    assert result.history.relative_error[result.history.objective.argmin()] == pytest.approx(error)
    bounds = [(1e-12, None)] * len(found) if loss == "poisson" else None
    polished = minimize(objective, found, method="L-BFGS-B", bounds=bounds, options={"maxiter": 8})
    assert polished.fun > (1 - (2e-3 if method in ("auto", "als") else 2e-2)) * result.objective


@pytest.mark.parametrize(
    ("loss", "solver"), [("bernoulli", "direct"), ("huber", "cg"), ("squares", "cg")]
)
def test_gauss_newton_reaches_the_default_objective(loss, solver):
    options = {"loss": loss, "entry_weights": np.linspace(1, 3, 6)} | PLAIN | {"ridge": 1e-3}
    expected = mpiparo.decompose(data_for(loss), 2, **options)
    method = mpiparo.GaussNewton(linear_solver=solver)
    found = mpiparo.decompose(data_for(loss), 2, method=method, starts=2, **options)
    assert found.objective == pytest.approx(expected.objective, rel=1e-3)


def test_hubers_threshold_follows_the_noise_and_the_fit_is_best_for_it():
    rng = np.random.default_rng(0)
    data = planted((20, 21, 22), 2) + 0.1 * gaussian((20, 21, 22))
    data[rng.random(data.shape) < 0.01] = 100
    result = mpiparo.decompose(data, 2, loss=Huber(), **PLAIN)
    threshold = result.options["threshold"]
    assert threshold == pytest.approx(0.1345, rel=0.05)
    fixed = mpiparo.decompose(data, 2, loss=Huber(threshold), **PLAIN)
    assert fixed.objective == pytest.approx(huber(threshold, data - result.to_array()).sum())


@pytest.mark.parametrize("loss", ["poisson", "huber", "absolute"])
@pytest.mark.parametrize("method", ["auto", "paro"])
@pytest.mark.parametrize("unit", [2.0**-300, 2.0**40])
def test_nothing_depends_on_the_units(loss, method, unit):
    options = {"loss": loss, "method": method, "max_iter": 15}
    usual = mpiparo.decompose(data_for(loss), 2, entry_weights=np.arange(1, 7), **options)
    weights = np.arange(1, 7) / 1024
    scaled = mpiparo.decompose(unit * data_for(loss), 2, entry_weights=weights, **options)
    np.testing.assert_allclose(
        1024 * scaled.history.objective / unit, usual.history.objective, 1e-6
    )


@pytest.mark.parametrize("method", ["auto", "paro", "als", "gn"])
@pytest.mark.parametrize("hidden", [0, 0.3])
def test_weights_of_0_and_1_are_a_mask(method, hidden):
    data, mask = planted(SHAPE, 2, 0.1), random_mask(SHAPE, hidden)
    options = {"method": method, "max_iter": 20}
    weighted = mpiparo.decompose(data, 2, entry_weights=1.0 * mask, loss="squares", **options)
    assert_same_run(weighted, mpiparo.decompose(data, 2, mask=mask, **options), 0)


def test_paro_under_equal_weights_makes_the_papers_iterates():
    options = {"method": Paro(schedule="fixed", gamma_r=3), "max_iter": 20, "tol": 0}
    options |= {"init": random_model(SHAPE, 3), "mask": random_mask(SHAPE, 0.2)}
    runs = (mpiparo.decompose(gaussian(SHAPE), 3, entry_weights=w, **options) for w in (None, 5))
    assert_same_run(*runs)


def test_labelled_weights_are_matched_by_name():
    xarray = pytest.importorskip("xarray")
    data, weights = (
        xarray.DataArray(planted((5, 5, 5), 2, 0.3), dims=list("abc")),
        np.arange(1.0, 6),
    )
    named = mpiparo.decompose(data, 2, entry_weights=xarray.DataArray(weights, dims="a"))
    assert_same_run(named, mpiparo.decompose(data, 2, entry_weights=weights[:, None, None]))


@pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber", "absolute"])
def test_single_precision_and_fortran_order(loss):
    data = data_for(loss, (40, 45, 38))
    usual = mpiparo.decompose(data, 2, loss=loss, method="als", max_iter=6)
    for other, options in (data, {"dtype": "float32"}), (np.asfortranarray(data), {}):
        found = mpiparo.decompose(other, 2, loss=loss, method="als", max_iter=6, **options)
        assert found.objective == pytest.approx(usual.objective, rel=1e-2)


@pytest.mark.parametrize("name", goals.GOALS)
def test_the_default_reaches_the_planted_objective(name):
    problem = goals.planted(name, 2)
    result = mpiparo.decompose(problem.tensor, problem.rank, tol=1e-4, **problem.options)
    assert result.objective <= problem.allowed()


@pytest.mark.parametrize("loss", ["poisson", "bernoulli"])
def test_a_scan_judges_by_the_loss(loss, tmp_path):
    data = data_for(loss, (22, 21, 20), 3)
    scan = mpiparo.scan(data, [1, 2, 3], loss=loss, starts=1, tol=1e-3, output=tmp_path, **PLAIN)
    assert scan.suggested_rank == 2
    assert scan.rows[1].mean_loss == pytest.approx(scan.results[2].objective / data.size)
    assert scan.rows[1].held_out_loss < scan.rows[0].held_out_loss
    assert "held-out loss" in repr(scan)
    assert mpiparo.load_scan(tmp_path).rows == scan.rows


def test_what_is_shown_and_stored_under_the_bernoulli_loss(tmp_path):
    data = data_for("bernoulli")
    data[0, 0, 0] = np.nan
    result = mpiparo.decompose(data, 2, loss="bernoulli", starts=2, max_iter=20)
    result.save(tmp_path / "result.h5")
    stored = mpiparo.load(tmp_path / "result.h5")
    assert (stored.objective, stored.starts) == (result.objective, result.starts)
    for words in "(bernoulli loss", "in logits", "no meaning under the bernoulli loss":
        assert words in repr(stored)
    assert "objective" in {panel.get_ylabel() for panel in stored.plot().axes}
    mpiparo.reconstruct(tmp_path / "result.h5", tmp_path / "filled.npy", fill=data)
    assert np.load(tmp_path / "filled.npy")[0, 0, 0] == pytest.approx(
        expit(result.to_array()[0, 0, 0])
    )


def spoilt(value):
    array = np.ones(SHAPE)
    array[3, 1, 4] = value
    return array


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoilt(-1), {"loss": "poisson"}, r"-1 at index \(3, 1, 4\)"),
        (spoilt(2), {"loss": "bernoulli"}, r"2 at index \(3, 1, 4\).*from 0 to 1"),
        (0 * spoilt(1), {"loss": "bernoulli"}, "zero throughout"),
        (spoilt(1), {"entry_weights": spoilt(-2)}, r"\(3, 1, 4\).* is -2"),
        (spoilt(1), {"entry_weights": spoilt(np.inf)}, r"\(3, 1, 4\).* is inf"),
        (spoilt(1), {"entry_weights": np.ones(7)}, "the weights are 1x1x7"),
        (spoilt(1), {"entry_weights": 0}, "every entry"),
        (spoilt(1), {"loss": "tweedie"}, "Choose one of squares"),
        (spoilt(1), {"loss": "huber:-1"}, "above 0"),
        (spoilt(1), {"loss": "poisson", "method": "gn"}, "gn does not support --loss poisson"),
        (spoilt(1), {"loss": "huber", "init": "epc"}, "epc does not support --loss huber"),
        (spoilt(1), {"entry_weights": 2, "target_error": 0.1}, "not support --entry-weights"),
        (spoilt(1), {"ridge": -1}, "ridge is -1"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(InputError, match=message):
        mpiparo.decompose(data, 2, **options)


@pytest.mark.parametrize(
    "other",
    [{"loss": "huber"}, {"ridge": 0.1}, {"entry_weights": 2}, {"constraints": {0: "sparse"}}],
)
def test_a_checkpoint_of_another_goal_is_refused(other, tmp_path):
    options = {"checkpoint": tmp_path / "state.h5", "resume": True, "max_iter": 2}
    mpiparo.decompose(gaussian(SHAPE), 2, **options)
    with pytest.raises(InputError, match="belongs to another run"):
        mpiparo.decompose(gaussian(SHAPE), 2, **options, **other)


@pytest.mark.filterwarnings("ignore:mode . has no data")
@pytest.mark.parametrize(("loss", "absent"), [("poisson", 0), ("squares", np.nan)])
def test_empty_slices_do_not_change_a_ridge(loss, absent):
    counts = np.random.default_rng(0).poisson(3, (3, 4, 3)).astype(float)
    small, padded = (
        mpiparo.decompose(data, 1, loss=loss, ridge=0.01)
        for data in (counts, np.pad(counts, (0, 9), constant_values=absent))
    )
    assert padded.weights == pytest.approx(small.weights, rel=1e-4)
    assert padded.objective == pytest.approx(small.objective, rel=1e-6)


@pytest.mark.parametrize("seed", [9, 23, 42])
def test_gauss_newton_says_converged_only_where_no_sweep_gains(seed):
    coins = np.random.default_rng(seed).random((9, 8, 6)) < 0.45
    options = {"loss": "bernoulli", "ridge": 1e-3, "tol": 1e-4}
    found = mpiparo.decompose(coins, 2, method="gn", **options)
    further = mpiparo.decompose(coins, 2, method="als", init=found, max_iter=2, **options)
    assert found.stop_reason == "converged"
    assert further.objective > (1 - 1e-3) * found.objective
