import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import xarray as xr

from mpiparo.formats.readers import open_tensor
from mpiparo.model import Model
from tests.formats.readers.common import (
    AXES,
    TENSOR,
    assert_reads,
    assert_refused,
    axes_of,
    labelled,
    load,
    noted,
    with_gaps,
)

ARRAYS = {
    "read-only": TENSOR,
    "fortran": np.asfortranarray(TENSOR),
    "strided": np.repeat(TENSOR, 2, axis=1)[:, ::2],
    "reversed": TENSOR[::-1, :, ::-1].copy()[::-1, :, ::-1],
    "big-endian": TENSOR.astype(">f8"),
    "float16": TENSOR.astype("f2"),
    "uint8": TENSOR.astype("u1"),
    "nothing-masked": np.ma.array(TENSOR),
}
OTHERS = {
    "lists": TENSOR.tolist(),
    "list-of-arrays": list(TENSOR),
    "objects": TENSOR.astype(object),
    "memoryview": memoryview(TENSOR),
    "xarray": labelled(),
    "xarray-dataset": labelled().to_dataset(),
    "pyttb": pyttb.tensor(TENSOR),
    "pyttb-sparse": pyttb.tensor(TENSOR).to_sptensor(),
    "scipy-sparse": scipy.sparse.coo_array(TENSOR),
}
GAPS = with_gaps((0, 1, 2), (1, 0, 0))
MASKED = np.ma.masked_array(TENSOR, np.isnan(GAPS))


@pytest.mark.parametrize("kind", ARRAYS | OTHERS)
def test_an_object_reads_back(kind):
    assert not assert_reads((ARRAYS | OTHERS)[kind]).sliceable


@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays_are_not_copied(kind):
    with open_tensor(ARRAYS[kind]) as source:
        assert np.shares_memory(source.array, ARRAYS[kind])


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(MASKED, id="masked"),
        pytest.param(MASKED.astype(int), id="masked-integers"),
        pytest.param(np.ma.masked_invalid(np.nan_to_num(GAPS, nan=np.inf)), id="masked-infinity"),
        pytest.param(list(MASKED), id="list-of-masked"),
        pytest.param(MASKED.tolist(), id="none"),
    ],
)
def test_hidden_entries_are_missing(data):
    assert_reads(data, GAPS)


def test_xarray_gives_its_axes():
    assert axes_of(load(labelled())) == AXES
    days = np.array(["2024-01-01", "2024-02-01"], "datetime64[ns]")
    dated = xr.DataArray(TENSOR[0, :2], dims=["day", "k"], coords={"day": days})
    assert axes_of(load(dated)) == [("day", ["2024-01-01", "2024-02-01"]), ("k", None)]


def test_a_dataset_with_several_tensors_needs_a_name():
    data = xr.Dataset({"a": -labelled(), "b": labelled()})
    assert_refused(data, r"a \(2x3x4\), b \(2x3x4\)")
    assert axes_of(assert_reads(data, dataset="b")) == AXES


SERIES = labelled().to_series()
FRAMES = {
    "long": SERIES.reset_index(),
    "nullable": SERIES.reset_index().convert_dtypes(),
    "arrow": SERIES.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "series": SERIES,
    "indexed": SERIES.to_frame(),
    "wide": SERIES.unstack(sort=False),
    "two-headers": SERIES.unstack([1, 2], sort=False),
}


@pytest.mark.parametrize("form", FRAMES)
def test_pandas_tables(form):
    assert axes_of(assert_reads(FRAMES[form])) == AXES


def test_pandas_own_missing_value():
    frame = pd.DataFrame([[1, None, 3], [4, 5, 6]], dtype="Int64")
    assert_reads(frame, np.array([[1, np.nan, 3], [4, 5, 6]]))


def test_a_data_frame_is_a_matrix_and_says_so():
    assert noted(assert_reads(pd.DataFrame(TENSOR[0]), TENSOR[0]), "read as a matrix")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TENSOR * 1j, "complex"),
        (TENSOR.astype(str), "text"),
        (np.zeros((2, 2), "datetime64[s]"), "dates"),
        (np.zeros((2, 2), "f8,f8"), "records"),
        ([[1, 2], [3]], "equal lengths"),
        ([1, 2, 3], "a vector of 3 numbers"),
        (1.5, "a single number"),
        (None, "NoneType"),
        ({}, "an empty dict"),
        ({"i": ["a", "b"], "x": [1, 2]}, "give pandas.DataFrame"),
        (Model(np.ones(4), list(TENSOR)), "a CP model"),
        (pyttb.ktensor(list(TENSOR)), "a CP model"),
        (pyttb.sptensor(shape=(10**5,) * 3), "dense 100000x100000x100000"),
    ],
)
def test_refusals(data, message):
    assert_refused(data, message, memory_limit=2**30)
