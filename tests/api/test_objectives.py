"""Tied modes, L1 and the losses with a dispersion, against independent answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import mpiparo
from mpiparo.objective.losses import as_loss
from tests.parafac2.common import SEED

TIGHT = {"tol": 1e-10, "max_iter": 3000}


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def full(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def least_near(objective, factors, bounds=None):
    """What L-BFGS reaches from some factors, beside their own value."""
    ends, start = np.cumsum([len(f) for f in factors])[:-1], np.vstack(factors)

    def of_flat(flat):
        return objective(*np.split(flat.reshape(start.shape), ends))

    limits = bounds and [bounds] * start.size
    found = minimize(of_flat, start.ravel(), method="L-BFGS-B", bounds=limits, tol=1e-12)
    return found.fun, objective(*factors)


def dispersed(rng, loss, shape, dispersion):
    means = 5 * full(*(0.2 + rng.exponential(size=(n, 2)) for n in shape))
    rates = means * rng.gamma(1 / dispersion, dispersion, shape)
    return 1.0 * rng.poisson(rates) if loss == "negbin" else rates


@pytest.mark.parametrize("loss", ["negbin", "gamma"])
def test_a_fit_maximises_scipys_likelihood(loss, rng):
    y = dispersed(rng, loss, (5, 4, 4), 0.1)

    def unlikeliness(x):
        law = stats.nbinom.logpmf(y, 10, 10 / (10 + x)) if loss == "negbin" else None
        return -np.sum(stats.gamma.logpdf(y, 10, scale=x / 10) / 10 if law is None else law)

    found = mpiparo.decompose(y, 2, loss=f"{loss}:0.1", **TIGHT)
    factors = [f * found.weights ** (1 / 3) for f in found.factors]
    least, ours = least_near(lambda *f: unlikeliness(full(*f)), factors, (1e-9, None))
    assert ours - least < 1e-4
    assert found.objective == pytest.approx(ours - unlikeliness(y + 1e-300), rel=1e-6)


def test_the_losses_are_pyttbs_but_for_a_constant(rng):
    from pyttb.gcp import handles

    y, (x, other), scale = 1.0 + rng.poisson(4, 30), 1 + 5 * rng.random((2, 30)), np.ones(1)
    # pyttb's negative binomial is in terms of the odds, which are the mean over the size.
    theirs = {
        "gamma": handles.gamma,
        "negbin:0.25": lambda y, x: handles.negative_binomial(y, x / 4, 4),
    }
    for name, function in theirs.items():
        ours = as_loss(name).values(y, x, scale) - as_loss(name).values(y, other, scale)
        np.testing.assert_allclose(ours, function(y, x) - function(y, other), atol=1e-7)


@pytest.mark.parametrize(("loss", "dispersion"), [("negbin", 0.05), ("negbin", 2), ("gamma", 0.5)])
def test_the_dispersion_is_estimated(loss, dispersion, rng):
    found = mpiparo.decompose(dispersed(rng, loss, (16, 15, 14), dispersion), 2, loss=loss)
    assert found.options["dispersion"] == pytest.approx(dispersion, rel=0.2)
    assert "dispersion was estimated" in found.notes[-1]


def test_a_scan_has_one_dispersion_for_all_ranks(rng):
    y = dispersed(rng, "negbin", (12, 11, 10), 0.02)
    found = mpiparo.scan(y, [1, 2, 3], loss="negbin", starts=1, max_iter=100)
    assert len({own.options["dispersion"] for own in found.results.values()}) == 1
    assert found.rows[0].mean_loss > 1.1 * found.rows[1].mean_loss


@pytest.mark.parametrize(
    ("loss", "value", "message"),
    [
        ("gamma", 0, "is 0 at index .1, 1, 1.*above zero"),
        ("negbin", -1, "cannot be negative"),
        ("negbin:0", 1, "dispersion of negbin"),
        ("gamma:1e9", 1, "at most 1000"),
        ("poisson:2", 1, "takes no number"),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_bad_data_and_settings_are_refused(loss, value, message, dtype):
    y = np.ones((3, 3, 3))
    y[1, 1, 1] = value
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.decompose(y, 1, loss=loss, dtype=dtype)


def test_l1_reaches_the_minimum_of_its_stated_objective_in_any_units(rng):
    factors = [rng.normal(size=(n, 2)) for n in (5, 8, 4)]
    factors[1][:4] = 0
    y = full(*factors) + 0.05 * rng.normal(size=(5, 8, 4))
    found, scaled = (
        mpiparo.decompose(y * c, 2, constraints={1: "l1:0.2"}, **TIGHT) for c in (1, 1e6)
    )
    a, b, c = found.factors
    b = b * found.weights

    def objective(a, plus, minus, c):
        a, c = a - 9, c - 9
        sizes = (plus + minus).sum(axis=0) * np.linalg.norm(a, axis=0) * np.linalg.norm(c, axis=0)
        return (np.sum((y - full(a, plus - minus, c)) ** 2) + 0.2 / 8 * sizes @ sizes) / 2

    least, ours = least_near(objective, [a + 9, b.clip(0), (-b).clip(0), c + 9], (0, None))
    assert least == pytest.approx(ours, rel=1e-6)
    assert found.objective == pytest.approx(ours)
    assert (b == 0).any()
    np.testing.assert_allclose(scaled.to_array() / 1e6, found.to_array(), atol=1e-3)


@pytest.mark.parametrize("modes", [(0, 1), (0, 2), (1, 2)])
def test_tied_modes_reach_the_minimum_even_of_asymmetric_data(modes, rng):
    def model(shared, other):
        return full(*(shared if n in modes else other for n in range(3)))

    y = model(*rng.normal(size=(2, 5, 2))) + 0.1 * rng.normal(size=(5, 5, 5))
    found = mpiparo.decompose(y, 2, constraints={modes[1]: mpiparo.Tied(modes[0])}, **TIGHT)
    np.testing.assert_array_equal(*(found.factors[n] for n in modes))
    factors = [found.factors[modes[0]], found.factors[3 - sum(modes)] * found.weights]
    least, ours = least_near(lambda *f: np.sum((y - model(*f)) ** 2) / 2, factors)
    assert least == pytest.approx(ours, rel=1e-6)
    assert found.objective == pytest.approx(ours)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_symmetric_tensor_has_weights_of_both_signs(order, rng):
    a = np.linalg.qr(rng.normal(size=(5, 2)))[0]
    y = mpiparo.problems.Problem(mpiparo.Model(np.array([3.0, -2]), [a] * order)).tensor()
    found = mpiparo.decompose(y, 2, constraints=dict.fromkeys(range(1, order), "tied:0"))
    assert found.relative_error < 1e-6
    for factor in found.factors[1 : None if order % 2 else -1]:
        np.testing.assert_array_equal(factor, found.factors[0])
    signs = np.vecdot(found.factors[0].T, found.factors[-1].T)
    assert sorted(signs.round(9)) == ([1, 1] if order % 2 else [-1, 1])


def test_an_edge_list_is_tied_by_its_labels():
    edges = pd.DataFrame({"from": list("abcadd"), "to": list("bcabee"), "day": list("xxxxyy")})
    options = {"modes": "from,to,day", "constraints": {"to": "tied:from"}, "nonneg": ["from"]}
    with pytest.raises(mpiparo.InputError, match=r"labels at index 0.*--read-as network"):
        mpiparo.decompose(edges, 2, **options)
    tensor = mpiparo.read(edges, modes="from,to,day", read_as="network").to_xarray()
    assert (tensor.shape, tensor.loc["a", "b", "x"], tensor.loc["d", "e", "y"]) == ((5, 5, 2), 2, 2)
    with pytest.raises(mpiparo.InputError, match="no label in common"):
        mpiparo.read(edges, modes="day,from,to", read_as="network")
    tables = mpiparo.decompose(edges, 2, **options, read_as="network").to_pandas()
    np.testing.assert_array_equal(tables["from"], tables["to"])
    assert {frozenset(own.index[own > 0.1]) for _, own in tables["to"].items()} == {
        frozenset("abc"),
        frozenset("de"),
    }


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({1: "tied:0"}, "4 and 5 indices"),
        ({1: "tied:1"}, "only to itself"),
        ({1: "tied:7"}, "mode 7"),
    ],
)
def test_a_bad_tie_is_refused(rules, message):
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.decompose(np.ones((4, 5, 5)), 1, constraints=rules)


@pytest.mark.filterwarnings("ignore::mpiparo.DataWarning")
def test_very_uneven_counts_converge_as_low_as_from_a_poisson_fit(samples):
    counts = mpiparo.read(samples / "r/Fujita2023.rda").values[:, :, ::3]
    start = mpiparo.decompose(counts, 2, loss="poisson", tol=1e-3)
    found, other = (
        mpiparo.decompose(counts, 2, loss="negbin:4", init=own) for own in ("auto", start)
    )
    assert found.stop_reason == "converged"
    assert found.objective < 1.02 * other.objective
    assert any("far above the data" in text for text in found.warnings)
