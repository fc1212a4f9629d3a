"""Under every storage and loss, an objective answers a solver's questions as `einsum` does."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.special import expit, xlogy

from mpiparo.data.core import Core
from mpiparo.data.dense import Dense
from mpiparo.data.distribution import distribute
from mpiparo.data.held_out import holding_out
from mpiparo.data.layouts import Job
from mpiparo.data.options import DataOptions
from mpiparo.kernels import normal
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.objective.constraints import by_mode
from mpiparo.objective.evaluation import under_loss
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.poisson import RESIDUAL_FLOOR
from mpiparo.objective.objective import Objective
from mpiparo.parallel.team import Team
from tests.api.common import full, gaussian, random_mask

SHAPE = (6, 57, 5)
MTTKRP = ["ijk,rj,rk->ri", "ijk,ri,rk->rj", "ijk,ri,rj->rk"]
WEIGHTS = np.array([0.5, 0.3, 0.2])
VECTORS = split_weights(0.2 + np.abs(gaussian((3, sum(SHAPE)), 4)), SHAPE)[1]
PARTS, MODEL = unpack(VECTORS, SHAPE), (WEIGHTS[None], VECTORS[None])
VALUES = np.abs(gaussian(SHAPE)).clip(0, 1) * random_mask(SHAPE, 0.3, 1)
# Each loss of y and x, and its derivative by x, negated.
LOSSES = {
    "squares": (lambda y, x: (y - x) ** 2 / 2, lambda y, x: y - x),
    "poisson": (lambda y, x: xlogy(y, y / x) - y + x, lambda y, x: y / x - 1),
    "bernoulli": (
        lambda y, x: xlogy(y, y / expit(x)) + xlogy(1 - y, (1 - y) / expit(-x)),
        lambda y, x: y - expit(x),
    ),
    "huber:0.3": (
        lambda y, x: np.where(abs(y - x) < 0.3, (y - x) ** 2 / 2, 0.3 * (abs(y - x) - 0.15)),
        lambda y, x: (y - x).clip(-0.3, 0.3),
    ),
}
AMONG_ZEROS = ("zeros", "hidden cells", "weighted zeros", "weighted hidden cells")
CASES = [
    *((kind, loss) for kind in ("dense", "gaps", "weights", "listed") for loss in LOSSES),
    *((kind, loss) for kind in AMONG_ZEROS for loss in ("squares", "poisson")),
    *((kind, "squares") for kind in ("gaps filled", "core", "approximation")),
]


def loaded(data, **options):
    with distribute(
        DataOptions(data, **options), Team(), lambda f: Job(shape=f.shape, rank=1)
    ) as found:
        return found.tensor


def as_list(where):
    return coo_array((VALUES[where], np.nonzero(where)), shape=SHAPE)


def stored(kind):
    """The data in some storage, and the weight of each of its cells."""
    mask, ones = random_mask(SHAPE, 0.4), np.ones(SHAPE)
    if kind.startswith("gaps"):
        return loaded(VALUES, mask=mask), mask
    if kind == "weights":
        weights = mask * np.abs(gaussian(SHAPE, 2))
        return loaded(VALUES, entry_weights=weights), weights
    if kind == "listed":
        return loaded(as_list(mask), storage="sparse", absent="missing"), mask
    if kind not in AMONG_ZEROS:
        return loaded(VALUES), ones
    weights = np.where(VALUES > 0, mask * np.abs(gaussian(SHAPE, 2)), 1) if "weig" in kind else ones
    data = loaded(as_list(VALUES > 0), storage="sparse", entry_weights=weights)
    if kind.endswith("zeros"):
        return data, weights
    data = holding_out(data, Team(), 0.2, 0)
    mask = ~data.hidden[sum(np.ix_(*data.groups)) % len(data.hidden)]
    assert mask.mean() == pytest.approx(0.8, abs=0.05)
    return data, mask * weights


def mttkrps(array, parts):
    return np.hstack([np.einsum(MTTKRP[n], array, *parts[:n], *parts[n + 1 :]) for n in range(3)])


@dataclass
class Case:
    """An objective, and the same as plain arrays."""

    objective: Objective
    y: np.ndarray
    w: np.ndarray
    loss: str

    def x(self, weights=WEIGHTS, vectors=VECTORS):
        factors = [part.T for part in unpack(vectors, SHAPE)]
        return full(self.objective.datafit.to_data_units(weights), factors)

    def value(self, *model):
        return (self.w * LOSSES[self.loss][0](self.y, self.x(*model))).sum()

    def gradient(self):
        """Of half the squared error, by the factors; negated."""
        datafit = self.objective.datafit
        scale = datafit.to_data_units(1.0) / (2 * datafit.value(np.array(1.0)))
        return scale * mttkrps(self.w * LOSSES[self.loss][1](self.y, self.x()), PARTS)


@pytest.fixture(params=CASES, ids=" under ".join)
def case(request, monkeypatch):
    kind, loss = request.param
    monkeypatch.setattr(Dense, "solves_by_index", lambda *_: kind != "gaps filled")
    data, weights = stored(kind)
    datafit, y = under_loss(data, as_loss(loss)), VALUES
    if kind in ("core", "approximation"):
        # With whole bases a core is the data; an approximation is exact on what it keeps.
        core, bases = y[:3, :4, :2], [np.linalg.qr(gaussian((n, n)))[0] for n in SHAPE]
        core = core / np.linalg.norm(core)
        bases = [basis[:n] for basis, n in zip(bases, core.shape, strict=True)]
        y = np.einsum("abc,ai,bj,ck->ijk", core, *bases)
        whole = Core.of(y, list(map(np.eye, SHAPE)))
        data = whole.shared if kind == "core" else Core.of(core, bases).approximation()
        datafit = least_squares(data, whole)
    return Case(Objective(datafit, by_mode(3)), y, weights, loss)


@pytest.mark.parametrize("expected", [1e-9, 1.0])
@pytest.mark.parametrize("ridge", [0, 0.1])
def test_the_value_and_the_gradient(case, expected, ridge):
    datafit = case.objective.datafit
    objective = Objective.of(datafit, by_mode(3), ridge)
    errors, descent = objective.negative_gradient(*MODEL, np.array([expected]))
    value = case.value() + datafit.value(np.sqrt(ridge * WEIGHTS @ WEIGHTS))
    np.testing.assert_allclose(datafit.value(np.r_[errors, objective.errors(*MODEL)]), value)
    y, seen = case.y, case.w > 0
    residual = y - (expit(case.x()) if case.loss == "bernoulli" else case.x())
    relative = np.linalg.norm(residual[seen]) / np.linalg.norm(y[seen])
    assert objective.relative_errors(*MODEL, errors)[0] == pytest.approx(relative)
    # Gauss-Newton, which alone uses it, is refused for counts.
    if case.loss != "poisson":
        penalty = ridge * WEIGHTS[:, None] * VECTORS
        np.testing.assert_allclose(descent[0], case.gradient() - penalty, atol=1e-12)


def test_a_sweep_has_the_gradient_and_knows_its_error(case):
    found = []

    def update(_, equations, factor):
        found.append(equations.target - normal.times(equations.gram, factor))
        return factor

    case.objective.sweep(*MODEL, update)
    np.testing.assert_allclose(np.concatenate(found, axis=-1)[0], case.gradient(), atol=1e-12)

    def step(_, equations, factor):
        best = equations.pulled(0.1, 0.1 * factor).solution()
        return np.maximum(0.7 * factor + 0.3 * best, factor / 2)

    weights, vectors, errors = case.objective.sweep(*MODEL, step)
    value = case.objective.datafit.value(errors)[0]
    assert value == pytest.approx(case.value(weights[0], vectors[0]))
    assert value < case.value()


def test_the_residual_is_contracted(case):
    probes, x = unpack(gaussian((1, 2, sum(SHAPE))), SHAPE), case.x()
    residual = LOSSES[case.loss][1](case.y, x)
    if case.loss == "poisson":
        floor = np.maximum(x, RESIDUAL_FLOOR * np.average(case.y, weights=case.w))
        residual = case.y / floor - (1 if case.objective.data.has_implicit_cells else x / floor)
    found = pack(list(case.objective.datafit.residual(WEIGHTS, VECTORS).mttkrp_sweep(probes)))[0]
    expected = mttkrps(case.w * residual, [probe[0] for probe in probes])
    np.testing.assert_allclose(*(a / np.linalg.norm(a) for a in (found, expected)), atol=1e-12)


@pytest.mark.parametrize("kind", ["dense", "gaps", "listed", "zeros", "hidden cells"])
def test_gram_matrices_count_only_observed_cells(kind):
    data, mask = stored(kind)
    terms = np.einsum("ri,rj,rk->rijk", *PARTS)
    expected = np.einsum("rijk,sijk,ijk->rs", terms, terms, mask)
    np.testing.assert_allclose(data.overlaps(VECTORS[None])[0], expected)
    if data.has_gaps:
        others = np.einsum("rj,rk->rjk", *PARTS[1:])
        expected = np.einsum("rjk,sjk,ijk->rsi", others, others, mask)
        np.testing.assert_allclose(next(data.grams([part[None] for part in PARTS]))[0], expected)


def test_a_core_adds_what_it_leaves_out():
    y = gaussian(SHAPE) / np.linalg.norm(gaussian(SHAPE))
    bases = [np.linalg.qr(gaussian((n, 3)))[0].T for n in SHAPE]
    core = Core.of(np.einsum("ijk,ai,bj,ck->abc", y, *bases), bases)
    small = split_weights(gaussian((3, 9)), (3, 3, 3))[1]
    x = full(WEIGHTS, [part.T for part in unpack(core.lift(small), SHAPE)])
    error = Objective.plain(core.shared, core).errors(WEIGHTS[None], small[None])
    assert error[0] == pytest.approx(np.linalg.norm(y - x))


def test_a_list_with_gaps_holds_out_the_cells_that_the_dense_tensor_does():
    sparse, dense = (holding_out(stored(kind)[0], Team(), 0.3, 5) for kind in ("listed", "gaps"))
    kept = [set(zip(*data.places(data.seen()), strict=True)) for data in (sparse, dense)]
    assert kept[0] == kept[1]
