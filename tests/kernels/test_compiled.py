"""The compiled loops agree with NumPy and with einsum, and are loaded only for large jobs."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import coo_array

import mpiparo
from mpiparo.kernels import compiled
from mpiparo.kernels.fibres import Fibres
from mpiparo.kernels.row_grams import RowGrams
from tests.api.common import assert_same_run, planted, random_mask


@pytest.fixture(params=["numpy", "compiled"])
def _either_path(request, monkeypatch):
    monkeypatch.setattr(compiled, "LEAST_WORK", 0)
    monkeypatch.setenv("MPIPARO_COMPILED", "0" if request.param == "numpy" else "1")
    assert (compiled.compiled(1) is None) == (request.param == "numpy")


@pytest.mark.usefixtures("_either_path")
@pytest.mark.parametrize("shape", [(40, 7, 5), (3, 4, 30, 5)], ids=str)
@pytest.mark.parametrize("rank", [1, 2, 5, 8])
def test_values_and_systems(shape, rank):
    rng = np.random.default_rng(rank)
    # Some indices have hundreds of entries, and some one or none.
    indices = [(size * rng.random(900) ** 6).astype(np.int32) for size in shape]
    factors = [rng.standard_normal((size, rank)) for size in shape]
    rows, (weights, targets) = (
        [*map(np.ndarray.__getitem__, factors, indices)],
        rng.random((2, 900)),
    )
    values = np.concatenate([own for _, own in Fibres(indices, shape, 0).model(factors, (0, 1))])
    np.testing.assert_allclose(values, np.prod(rows, axis=0).sum(axis=1), atol=1e-12)
    for mode, size in enumerate(shape):
        kernel, z = RowGrams(indices, mode, size), np.prod(rows[:mode] + rows[mode + 1 :], axis=0)
        found, own = (
            (np.zeros((size, rank, rank)), np.zeros((size, rank))),
            np.eye(size)[indices[mode]],
        )
        for run in kernel.runs(3):
            kernel.add(run, factors, weights, targets, found)
        expected = np.einsum("ei,e,er,es->irs", own, weights, z, z), own.T @ (targets[:, None] * z)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("options", [{"loss": "poisson"}, {"absent": "missing", "nonneg": True}])
def test_a_fit_has_the_same_iterates(options, monkeypatch):
    data = coo_array(
        np.abs(planted((30, 9, 8), 3, 0.2, nonneg=True)) * random_mask((30, 9, 8), 0.5)
    )
    options = options | {"method": "als", "storage": "sparse", "max_iter": 6}
    expected = mpiparo.decompose(data, 3, **options)
    monkeypatch.setattr(compiled, "LEAST_WORK", 0)
    assert_same_run(mpiparo.decompose(data, 3, **options), expected, 1e-8)


def test_a_small_job_never_loads_numba_and_a_large_one_does_without():
    script = """
import sys, numpy, scipy.sparse, mpiparo
from mpiparo.kernels.compiled import compiled
data = scipy.sparse.coo_array(numpy.eye(9))
mpiparo.decompose(data, 2, loss="poisson", storage="sparse", max_iter=2)
assert "numba" not in sys.modules
sys.modules["numba"] = None
assert compiled(1e12) is None
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
