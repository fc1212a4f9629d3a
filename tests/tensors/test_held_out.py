"""Hidden cells among zeros, against a dense tensor with a mask."""

import numpy as np
import pytest
from scipy.special import xlogy

from mpiparo.data.distribution import distribute
from mpiparo.data.gappy import Gappy
from mpiparo.data.grid import balanced_grid
from mpiparo.data.held_out import holding_out
from mpiparo.data.layouts import Job
from mpiparo.data.options import DataOptions
from mpiparo.kernels.packing import split_weights, unpack
from mpiparo.objective.judging import as_lossy
from mpiparo.objective.losses import as_loss
from mpiparo.parallel.team import Team
from tests.api.common import full, gaussian
from tests.tensors.test_sparse import listed


def loaded(data, **options):
    with distribute(
        DataOptions(data, **options), Team(), lambda shape: Job(shape=shape, rank=1)
    ) as found:
        return found.tensor


@pytest.fixture(params=[(9, 70, 6), (60, 55), (4, 5, 52, 3)], ids=str)
def pair(request):
    """The speckled tensor, the same with a mask, and a nonnegative model."""
    shape = request.param
    data, dense = listed(shape)
    speckled = holding_out(loaded(data, storage="sparse"), Team(), 0.2, 0)
    mask = ~speckled.hidden[sum(np.ix_(*speckled.groups)) % len(speckled.hidden)]
    assert mask.mean() == pytest.approx(0.8, abs=0.03)
    masked = Gappy(dense * mask, balanced_grid(shape, 1), Team(), speckled.norm, observed=mask)
    vectors = split_weights(np.abs(gaussian((2, 3, sum(shape)))), shape)[1]
    return speckled, masked, (np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.9]]), vectors)


def assert_same_residuals(first, second, model):
    found = []
    for tensor in first, second:
        probes = unpack(gaussian((1, 2, sum(tensor.shape))), tensor.shape)
        for mode, part in enumerate(tensor.residual(model[0][0], model[1][0]).mttkrp_sweep(probes)):
            probes[mode] = part
        found.append(np.concatenate(probes, axis=-1))
    np.testing.assert_allclose(*found, rtol=1e-7)


def test_least_squares(pair):
    speckled, masked, model = pair
    np.testing.assert_allclose(speckled.errors(*model), masked.errors(*model))
    np.testing.assert_allclose(speckled.overlaps(model[1]), masked.overlaps(model[1]))
    for found, expected in zip(
        *(t.negative_gradient(*model, np.ones(2)) for t in pair[:2]), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert_same_residuals(speckled, masked, model)


def test_a_sweep_fills_the_hidden_cells(pair, monkeypatch):
    model = pair[2]
    monkeypatch.setattr(Gappy, "_by_index", lambda *_: False)
    swept = (t.sweep(*model, lambda _, equations, __: equations.solution()) for t in pair[:2])
    for found, expected in zip(*swept, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_poisson_loss(pair):
    speckled, masked, (weights, vectors) = pair
    listed_counts, counts = (as_lossy(t, as_loss("poisson"), None) for t in (speckled, masked))
    parts, y = unpack(vectors, masked.shape), masked.block
    x = full(masked.norm * weights[0], [part[0].T for part in parts])
    expected = ((xlogy(y, y / x) - y + x) * masked.observed).sum()
    assert listed_counts.objective(listed_counts.errors(weights, vectors))[0] == pytest.approx(
        expected
    )
    found = (
        t.equations(weights, parts, 1, t.scales(weights, vectors)) for t in (listed_counts, counts)
    )
    np.testing.assert_allclose(*(equations.target for equations in found), atol=1e-9)


def test_a_list_with_gaps_loses_the_cells_that_the_dense_tensor_loses():
    data = listed()[0]
    sparse, dense = (
        holding_out(loaded(data, absent="missing", storage=storage), Team(), 0.3, 5)
        for storage in ("sparse", "dense")
    )
    assert set(zip(*sparse.observed_indices(), strict=True)) == set(
        zip(*dense.observed_indices(), strict=True)
    )
