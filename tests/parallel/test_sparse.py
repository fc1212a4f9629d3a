"""Sparse storage on several processes, with the rows of the factors spread among them."""

import numpy as np
import pytest
from scipy.sparse import coo_array

import mpiparo
from mpiparo.cli import convert
from mpiparo.data import sparse
from mpiparo.data.distribution import distribute
from mpiparo.data.layouts import Job
from mpiparo.data.options import DataOptions
from mpiparo.parallel.team import Team
from tests.api.common import assert_same_run, error_of, gaussian
from tests.restart.common import stop_after, thin
from tests.solvers.test_shrinkage import as_list
from tests.tensors.test_sparse import listed

pytestmark = pytest.mark.mpi

DATA = listed((6, 13, 5), 0.4)[0]
QUICK = {"storage": "sparse", "max_iter": 8, "tol": 0, "ridge": 1e-3}


@pytest.fixture(autouse=True)
def _long_modes(monkeypatch):
    """Some modes are then spread over the processes. The pairwise test has only short ones."""
    monkeypatch.setattr(sparse, "LONG_MODE", 6)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "als"},
        {"method": "als", "absent": "missing"},
        {"nonneg": True, "max_iter": 30, "starts": 2},
        {"loss": "poisson", "constraints": {0: "smooth"}},
        {"absent": "missing", "loss": "huber", "exclude": {1: 2}},
        {"absent": "missing", "method": "paro"},
        {"entry_weights": np.arange(DATA.nnz) % 3, "scale": [1]},
        {"method": "als", "loss": "poisson", "mask": ~np.eye(13, 5, dtype=bool)},
        {"method": "als", "layout": "starts", "starts": 3},
    ],
    ids=str,
)
def test_the_iterates_are_those_of_one_process(world, options):
    result = mpiparo.decompose(DATA if world.rank == 0 else None, 3, comm=world, **QUICK | options)
    assert_same_run(result, mpiparo.decompose(DATA, 3, **QUICK | options))
    if options == {"method": "als"}:
        assert_same_run(
            result, mpiparo.decompose(DATA.toarray(), 3, **QUICK | options | {"storage": "auto"})
        )


@pytest.mark.parametrize(("storage", "loss"), [("sparse", "huber"), ("dense", "squares")])
def test_shrinkage_and_outliers_are_those_of_one_process(world, storage, loss):
    data = thin()
    data[np.isfinite(data) & (gaussian(data.shape) > 2) & (loss == "huber")] = 1e3
    options = {"absent": "missing", "storage": storage, "loss": loss, "max_iter": 60}
    result = mpiparo.decompose(as_list(data), 3, comm=world, layout="slabs", **options)
    expected = mpiparo.decompose(as_list(data), 3, **options)
    assert result.objective == pytest.approx(expected.objective, rel=1e-3)
    assert error_of(result, expected.to_array()) < 1e-2
    np.testing.assert_array_equal(result.set_aside, expected.set_aside)


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_a_scan_among_zeros_hides_the_same_cells(world, loss):
    options = {"storage": "sparse", "loss": loss, "starts": 1, "max_iter": 10, "tol": 0}
    found, expected = (mpiparo.scan(DATA, [2], comm=c, **options).rows[0] for c in (world, None))
    assert found.held_out_error == pytest.approx(expected.held_out_error)
    assert found.held_out_loss == pytest.approx(expected.held_out_loss)


@pytest.mark.parametrize("count", [2, 31], ids=["fewer entries than processes", "one heavy index"])
def test_uneven_data(world, count):
    rows = np.minimum(np.arange(count), 1) * 8
    data = coo_array(
        (1.0 + np.arange(count), (rows, np.arange(count) % 6, np.arange(count) // 6)),
        shape=(9, 6, 7),
    )
    result = mpiparo.decompose(data, 1, method="als", comm=world, **QUICK)
    assert_same_run(result, mpiparo.decompose(data, 1, method="als", **QUICK))


@pytest.mark.parametrize("method", ["auto", "paro"])
def test_a_checkpoint_resumes_on_any_count(world, folder, method):
    options = {"method": method, "absent": "missing", **QUICK, "max_iter": 15}
    stored = options | {"checkpoint": folder / "state.h5", "resume": True}
    mpiparo.decompose(DATA, 3, comm=world, callback=stop_after(4), **stored)
    if world.rank == 0:
        mpiparo.decompose(DATA, 3, callback=stop_after(4), **stored)
    world.Barrier()
    assert_same_run(
        mpiparo.decompose(DATA, 3, comm=world, **stored), mpiparo.decompose(DATA, 3, **options)
    )


def test_each_process_writes_and_reads_its_share(world, folder):
    source, path = folder / "data.tns", folder / "data.h5"
    if world.rank == 0:
        np.savetxt(source, np.c_[np.transpose(DATA.coords) + 1, DATA.data], "%d %d %d %.17g")
    world.Barrier()
    with distribute(
        DataOptions(source, storage="sparse"), Team(world), lambda f: Job(shape=f.shape, rank=1)
    ) as data:
        convert._write_sparse(str(path), data.tensor, (), "float64")
    with distribute(
        DataOptions(path, storage="sparse"), Team(world), lambda f: Job(shape=f.shape, rank=1)
    ) as data:
        assert abs(len(data.tensor.block) - DATA.nnz / world.size) < 1
    result = mpiparo.decompose(path, 3, method="als", comm=world, **QUICK)
    assert_same_run(result, mpiparo.decompose(DATA, 3, method="als", **QUICK))
