"""Constraints and the ridge, against brute force and a generic optimiser."""

import itertools

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import mpiparo
from mpiparo import Axis, Fixed, InputError, LabelledTensor, Paro, Smooth, Sparse
from mpiparo.data.frame import Frame
from mpiparo.objective.constraints.orthogonal import nearer
from mpiparo.objective.constraints.specs import Known, resolved
from tests.api.common import error_of, full, gaussian, planted, random_model

SHAPE = (6, 9, 7)
PLACES = np.array([0, 1, 1.5, 4, 5, 5.2, 9])


def column(wishes, seed, axis=None):
    """The constraint's best vector for a random parabola, with that parabola's h and t."""
    rng = np.random.default_rng(seed)
    h, t = rng.uniform(0.2, 3, 7), rng.standard_normal(7)
    (rule,) = resolved({0: wishes}, (), Frame((7,), (Axis(None, axis),)), 1)
    return rule.columns(t[None, None], h[None, None], np.zeros((1, 1, 7)))[0, 0], h, t


def bends(places):
    """The matrix D, from second divided differences."""
    x = places / np.diff(places).mean()
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    return np.diff(slopes, axis=0) / np.sqrt((x[2:] - x[:-2]) / 2)[:, None]


def is_unimodal(vector):
    steps, peak = np.diff(vector), vector.argmax()
    return (steps[:peak] >= -1e-12).all() and (steps[peak:] <= 1e-12).all()


@pytest.mark.parametrize("nonneg", [[], ["nonneg"]])
@pytest.mark.parametrize("seed", range(6))
def test_unimodal_against_every_peak(nonneg, seed):
    found, h, t = column(["unimodal", *nonneg], seed)

    def cost(a):
        return a @ (h * a - 2 * t)

    def best_with_peak_at(peak):
        signs = np.where(np.arange(6) < peak, 1, -1)
        rule = {"type": "ineq", "fun": lambda a: signs * np.diff(a)}
        bounds = [(0, None)] * 7 if nonneg else None
        return minimize(cost, np.zeros(7), constraints=rule, bounds=bounds, tol=1e-12).fun

    assert is_unimodal(found)
    assert cost(found) == pytest.approx(min(map(best_with_peak_at, range(7))), abs=1e-7)


@pytest.mark.parametrize("nonneg", [[], ["nonneg"]])
@pytest.mark.parametrize("seed", range(6))
def test_sparse_against_every_support(nonneg, seed):
    found, h, t = column([Sparse(0.5), *nonneg], seed)
    free = np.maximum(t / h, 0) if nonneg else t / h
    trials = [free * np.isin(range(7), kept) for kept in itertools.combinations(range(7), 3)]
    np.testing.assert_allclose(found, min(trials, key=lambda a: a @ (h * a - 2 * t)))


@pytest.mark.parametrize("nonneg", [[], ["nonneg"]])
@pytest.mark.parametrize("seed", range(6))
def test_smooth_on_an_uneven_axis_against_bounded_least_squares(nonneg, seed):
    found, h, t = column([Smooth(2), *nonneg], seed, PLACES)
    matrix = np.vstack([np.diag(h**0.5), 2**0.5 * bends(PLACES)])
    best = lsq_linear(
        matrix, np.r_[t / h**0.5, np.zeros(5)], (0 if nonneg else -np.inf, np.inf), "bvls"
    )
    np.testing.assert_allclose(found, best.x, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_fixed_against_bounded_least_squares(seed):
    known = gaussian((7, 1), 99)
    found, h, t = column([Known(known)], seed)
    best = lsq_linear(h[:, None] ** 0.5 * known, t / h**0.5, (0, np.inf), "bvls")
    np.testing.assert_allclose(found, known @ best.x, atol=1e-12)


def test_orthogonal_against_a_generic_optimiser():
    goal = np.eye(3, 5) * [[3], [2], [1]] + 0.3 * gaussian((3, 5))
    found = goal
    for _ in range(10):
        found = nearer(goal, np.linalg.norm(found, axis=1))
    rule = {
        "type": "eq",
        "fun": lambda a: (a.reshape(3, 5) @ a.reshape(3, 5).T)[np.triu_indices(3, 1)],
    }
    best = minimize(
        lambda a: ((a - goal.ravel()) ** 2).sum(), goal.ravel(), constraints=rule, tol=1e-12
    )
    np.testing.assert_allclose(found.ravel(), best.x, atol=1e-5)


KNOWN = -np.abs(gaussian((9, 2), 5)) * [1e-3, -1]
HOLDS = {
    "unimodal": ("unimodal", lambda f: all(map(is_unimodal, f.T))),
    "sparse": (Sparse(0.6), lambda f: ((f == 0).sum(axis=0) >= 6).all()),
    "orthogonal": ("orthogonal", lambda f: np.allclose(f.T @ f, np.eye(3))),
    "fixed": (Fixed(KNOWN), lambda f: np.allclose(f[:, :2], KNOWN / np.linalg.norm(KNOWN, axis=0))),
    "several": (
        ["nonneg", "unimodal", Smooth(1), Fixed(np.c_[np.full(9, np.nan), np.arange(9)])],
        lambda f: (
            f.min() >= 0 and all(map(is_unimodal, f.T)) and np.allclose(np.diff(f[:, 1], 2), 0)
        ),
    ),
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (name, options)
        for name in HOLDS
        for options in (
            {},
            {"max_iter": 0},
            {"init": random_model(SHAPE, 3, 1)},
            {"method": Paro(step="overlap"), "loss": "huber", "starts": 3},
        )
        if not (name == "orthogonal" and "paro" in str(options).lower())
    ],
    ids=lambda value: value if isinstance(value, str) else ",".join(value),
)
def test_every_route_keeps_the_constraint(name, options):
    wish, holds = HOLDS[name]
    data = planted(SHAPE, 3, 0.3)
    result = mpiparo.decompose(data, 3, constraints={1: wish}, **{"max_iter": 40} | options)
    assert holds(result.factors[1])
    assert (result.weights >= 0).all()
    assert result.relative_error == pytest.approx(error_of(result, data, options.get("mask", True)))


def test_known_spectra_give_their_concentrations_in_order():
    weights, factors = np.array([0.1, 5, 1]), random_model(SHAPE, 3)[1]
    rules = {1: Fixed(factors[1]), 2: Fixed(factors[2])}
    result = mpiparo.decompose(full(weights, factors), 3, constraints=rules)
    lengths = np.linalg.norm(factors[1], axis=0) * np.linalg.norm(factors[2], axis=0)
    np.testing.assert_allclose(
        result.factors[0] * result.weights, factors[0] * weights * lengths, 1e-6
    )


@pytest.mark.parametrize(
    ("method", "strength"),
    [("auto", 0), ("auto", 0.5), ("gn", 0), ("paro", 0.5), (Paro(step="overlap"), 0.5)],
    ids=str,
)
def test_the_penalties_are_in_the_objective_and_no_optimiser_lowers_it(method, strength):
    strength *= method != "gn"
    slack = 1e-3 if method in ("auto", "als", "gn") else 5e-3
    values = planted(SHAPE, 2, 0.2)
    data = LabelledTensor(values, (Axis(), Axis(), Axis("time", PLACES)))
    rules = {2: Smooth(strength)} if strength else None
    result = mpiparo.decompose(data, 2, method=method, ridge=0.05, constraints=rules)

    def objective(flat):
        a, b, c = np.split(flat.reshape(-1, 2), np.cumsum(SHAPE)[:-1])
        sizes = (a**2).sum(axis=0) * (b**2).sum(axis=0)
        rates = (0.05 * c**2).sum(axis=0) + strength * ((bends(PLACES) @ c) ** 2).sum(axis=0)
        return (((values - full(np.ones(2), [a, b, c])) ** 2).sum() + sizes @ rates) / 2

    found = np.vstack([factor * result.weights ** (1 / 3) for factor in result.factors]).ravel()
    assert result.objective == pytest.approx(objective(found))
    assert result.relative_error == pytest.approx(error_of(result, values))
    assert minimize(objective, found, options={"maxiter": 10}).fun > (1 - slack) * result.objective


def test_the_ridge_that_the_warning_offers_ends_a_degeneracy():
    data = np.zeros((2, 2, 2))
    data[0, 0, 1] = data[0, 1, 0] = data[1, 0, 0] = 1
    assert "--ridge" in " ".join(mpiparo.decompose(data, 2).warnings)
    result = mpiparo.decompose(data, 2, ridge=1e-3)
    assert result.stop_reason == "converged"
    assert result.weights.max() < 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "unimodal"}, "Give a dict"),
        ({"constraints": {3: "unimodal"}}, "names mode 3"),
        ({"constraints": {0: "convex"}}, "Choose nonneg"),
        ({"constraints": {0: "sparse:1"}}, "share of zeros"),
        ({"constraints": {0: ["smooth", Smooth(2)]}}, "two constraints of one kind"),
        ({"constraints": {0: "orthogonal"}, "nonneg": True}, "both nonneg and orthogonal"),
        ({"constraints": {0: ["sparse", "unimodal"]}}, "both sparse and unimodal"),
        ({"constraints": {0: "orthogonal"}, "rank": 7}, "cannot have 7 orthogonal"),
        ({"constraints": {0: "orthogonal"}, "method": "paro"}, "paro does not support"),
        ({"constraints": {0: "unimodal"}, "method": "gn"}, "gn does not support"),
        ({"constraints": {0: Fixed(np.ones((5, 2)))}}, "is 5x2. Give 6 rows"),
        ({"constraints": {0: Fixed(np.ones((6, 3)))}}, "at most 2 columns"),
        ({"constraints": {0: Fixed(np.zeros(6))}}, "column 0 .* is zero"),
        ({"constraints": {0: Fixed([1, 2, np.nan, 4, 5, 6])}}, r"not finite at index \(2, 0\)"),
        ({"constraints": {1: Fixed(KNOWN)}, "nonneg": True}, r"negative at index \(0, 0\)"),
        ({"constraints": {2: "smooth"}}, "Sort the data"),
    ],
)
def test_refusals(options, message):
    data = LabelledTensor(gaussian(SHAPE), (Axis(), Axis(), Axis("t", np.roll(PLACES, 2))))
    with pytest.raises(InputError, match=message):
        mpiparo.decompose(data, **{"rank": 2} | options)


@pytest.mark.parametrize(
    ("seed", "options"),
    list(enumerate([{}, {}, {"method": "als", "starts": 3}, {"loss": "huber"}])),
)
def test_curves_that_peak_at_an_edge_stay_upright(options, seed):
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, 20)[:, None]
    curves = np.exp(-(((places - [0, 1]) / 0.3) ** 2))
    data = full(np.ones(2), [rng.uniform(0.1, 1, (8, 2)), curves, rng.uniform(0.1, 1, (7, 2))])
    data += 0.005 * rng.standard_normal(data.shape)
    result = mpiparo.decompose(data, 2, constraints={1: "unimodal"}, rng=seed, **options)
    assert (result.factors[1].sum(axis=0) > 0).all()
    assert np.abs(result.to_array() - data).max() < 0.03
