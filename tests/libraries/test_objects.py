"""Objects of libraries that are too large for the usual tests. `.ci/libraries` installs them."""

import subprocess
import sys

import numpy as np
import pytest

import mpiparo
from tests.formats.readers.common import TENSOR, assert_reads, assert_refused, labelled, with_gaps

pytestmark = pytest.mark.manual


@pytest.mark.parametrize("dtype", ["float64", "bfloat16", "float16", "int32"])
def test_torch(dtype):
    import torch

    tensor = torch.tensor(TENSOR).to(getattr(torch, dtype)).requires_grad_("float" in dtype)
    for data in tensor, list(tensor), tensor.detach().to_sparse():
        assert_reads(data)


def test_a_torch_start_that_requires_gradients():
    import torch

    factors = [np.random.default_rng(size).random((size, 2)) for size in TENSOR.shape]
    start = [torch.nn.Parameter(torch.tensor(factor)) for factor in factors]
    fits = (mpiparo.decompose(TENSOR, 2, init=own, max_iter=3, rng=0) for own in (start, factors))
    assert np.array_equal(*(fit.to_array() for fit in fits))


def test_a_torch_file_is_named(tmp_path):
    import torch

    torch.save(torch.tensor(TENSOR), tmp_path / "kernel.pt")
    assert_refused(tmp_path / "kernel.pt", "PyTorch file.*torch.load")


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_jax(dtype):
    import jax.numpy as jnp

    assert_reads(jnp.array(TENSOR, dtype))
    assert_reads(list(jnp.array(TENSOR, dtype)))


def test_polars_and_dask():
    import dask.array
    import dask.dataframe
    import polars

    frame = labelled().to_dataframe().reset_index()
    table = polars.from_pandas(frame)
    for data in table, table.lazy(), dask.dataframe.from_pandas(frame, npartitions=2):
        assert_reads(data)
    assert_reads([part.drop("site") for part in table.partition_by("site")])
    assert_reads(dask.array.ma.masked_equal(dask.array.from_array(TENSOR), 1), with_gaps((0, 0, 0)))


def test_codecs_that_are_installed_apart(tmp_path):

    import tifffile

    tifffile.imwrite(
        tmp_path / "lzw", TENSOR.astype("u2"), compression="lzw", photometric="minisblack"
    )
    assert_reads(tmp_path / "lzw")
    code = "import h5py, hdf5plugin, numpy; h5py.File('zstd', 'w').create_dataset("
    code += "'x', data=numpy.arange(1.0, 25).reshape(2, 3, 4), **hdf5plugin.Zstd())"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_reads(tmp_path / "zstd")
