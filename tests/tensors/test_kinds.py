"""Each kind of tensor answers a solver's questions as `einsum` does."""

import numpy as np
import pytest

from mpiparo.data import gappy
from mpiparo.data.approximation import Approximation
from mpiparo.data.core import Core
from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.kernels.packing import split_weights, unpack
from mpiparo.parallel.team import ALONE
from tests.api.common import full, gaussian, random_mask

SHAPE = (6, 7, 5)
WEIGHTS, VECTORS = np.array([0.5, 0.3, 0.2]), split_weights(gaussian((3, sum(SHAPE)), 4), SHAPE)[1]
SWEEP = ["ijk,rj,rk->ri", "ijk,ri,rk->rj", "ijk,ri,rj->rk"]


def entries(weights, vectors):
    return full(weights, [part.T for part in unpack(vectors, SHAPE)])


def contracted(array, parts):
    return [np.einsum(SWEEP[n], array, *parts[:n], *parts[n + 1 :]) for n in range(3)]


@pytest.fixture(params=["dense", "gaps by index", "gaps filled", "approximation"])
def kind(request, monkeypatch):
    """The tensor, the array of unit norm that it stands for, and where that is observed."""
    mask = random_mask(SHAPE, 0.6 * request.param.startswith("gaps"))
    data, grid = gaussian(SHAPE) * mask, balanced_grid(SHAPE, 1)
    norm = np.linalg.norm(data)
    monkeypatch.setattr(gappy, "solves_by_index", lambda *_: request.param == "gaps by index")
    if request.param == "dense":
        return Dense(data, grid, ALONE, norm), data / norm, mask
    if request.param != "approximation":
        return gappy.Gappy(data, grid, ALONE, norm, observed=mask), data / norm, mask
    core, bases = data[:3, :4, :2], [np.linalg.qr(gaussian((n, n)))[0] for n in SHAPE]
    core, bases = (
        core / np.linalg.norm(core),
        [b[:n] for b, n in zip(bases, core.shape, strict=True)],
    )
    return (
        Approximation.of(Core.of(core, bases)),
        np.einsum("abc,ai,bj,ck->ijk", core, *bases),
        mask,
    )


@pytest.mark.parametrize("expected", [1e-9, 1.0])
def test_errors_and_slopes(kind, expected):
    tensor, data, mask = kind
    residual = (data - entries(WEIGHTS, VECTORS)) * mask
    error, slopes = tensor.negative_gradient(WEIGHTS[None], VECTORS[None], np.array([expected]))
    errors = [error, tensor.errors(WEIGHTS[None], VECTORS[None])]
    np.testing.assert_allclose(errors, np.linalg.norm(residual))
    np.testing.assert_allclose(slopes[0], np.hstack(contracted(residual, unpack(VECTORS, SHAPE))))


def test_the_residual_is_contracted(kind):
    tensor, data, mask = kind
    probes, residual = unpack(gaussian((1, 2, sum(SHAPE))), SHAPE), data - entries(WEIGHTS, VECTORS)
    found = np.concatenate(list(tensor.residual(WEIGHTS, VECTORS).mttkrp_sweep(probes)), axis=-1)
    np.testing.assert_allclose(
        found[0], np.hstack(contracted(residual * mask, [p[0] for p in probes]))
    )


def test_a_sweep_lowers_the_error_and_knows_it(kind):
    tensor, data, mask = kind
    weights, vectors, error = tensor.sweep(
        WEIGHTS[None], VECTORS[None], lambda _, equations, __: equations.solution()
    )
    assert error < tensor.errors(WEIGHTS[None], VECTORS[None])
    assert error[0] == pytest.approx(
        np.linalg.norm((data - entries(weights[0], vectors[0])) * mask)
    )


def test_with_gaps_each_index_gets_its_own_least_squares_row():
    mask = random_mask(SHAPE, 0.5)
    data = gaussian(SHAPE) * mask
    tensor, rows = gappy.Gappy(data, balanced_grid(SHAPE, 1), ALONE, 1.0, observed=mask), []

    def update(_, equations, factor):
        rows.append(equations.solution())
        return factor

    tensor.sweep(WEIGHTS[None], VECTORS[None], update)
    design = np.einsum("rj,rk->jkr", *unpack(VECTORS, SHAPE)[1:])
    expected = [
        np.linalg.lstsq(design[seen], y[seen])[0] for y, seen in zip(data, mask, strict=True)
    ]
    np.testing.assert_allclose(rows[0][0].T, expected)
    terms = np.array([entries(np.ones(1), vector[None])[mask] for vector in VECTORS])
    np.testing.assert_allclose(tensor.overlaps(VECTORS[None])[0], terms @ terms.T)
