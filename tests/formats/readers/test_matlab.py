import numpy as np
import pytest
import pyttb
import scipy.io.matlab
import scipy.sparse

from mpiparo.formats.hints import Hints
from tests.formats.readers.common import (
    AXES,
    TENSOR,
    assert_reads,
    assert_refused,
    axes_of,
    load,
    noted,
    save_v73,
)
from tests.formats.readers.writers import matlab

both_versions = pytest.mark.parametrize("save", [matlab, save_v73], ids=["v5", "v7.3"])


def cell(*items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


@both_versions
@pytest.mark.parametrize("name", ["b", "b.data"])
def test_a_struct_or_its_field_can_be_named(path, save, name):
    save(path, a={"data": -TENSOR}, b={"data": TENSOR, "title": "run"})
    assert assert_reads(path, dataset=name).dataset == "b.data"


def test_an_array_of_structs(path):
    runs = np.empty(2, [("data", object)])
    runs["data"] = cell(-TENSOR, TENSOR)
    matlab(path, runs=runs)
    assert_refused(path, r"runs\(1\).data \(2x3x4\), runs\(2\).data")
    assert_reads(path, dataset="runs(2)")


@both_versions
def test_axes_come_from_the_same_struct(path, save):
    save(path, s={"X": TENSOR, "nm": np.arange(4.0)}, t=np.arange(3.0))
    assert axes_of(load(path)) == [(None, None), (None, None), ("nm", [0, 1, 2, 3])]


def test_a_dataset_object_gives_its_axes(path):
    nothing = np.empty((0, 0))
    (site, sites), (day, days), (wavelength, wavelengths) = AXES
    record = np.empty((1, 1), [(field, object) for field in ("data", "axisscale", "label")])
    record[0, 0] = (
        TENSOR,
        cell(nothing, days, wavelengths, "", day, wavelength).reshape(2, 3).T,
        cell(np.array(sites), nothing, nothing, site, "", "").reshape(2, 3).T,
    )
    matlab(path, eem=scipy.io.matlab.MatlabObject(record, "dataset"))
    assert axes_of(assert_reads(path)) == AXES


@both_versions
def test_a_sparse_tensor_of_the_toolbox(path, save):
    values = TENSOR * (TENSOR % 3 == 0)
    sparse = pyttb.tensor(values).to_sptensor()
    fields = {"subs": sparse.subs + 1.0, "vals": sparse.vals, "size": np.array([2.0, 3, 4])}
    save(path, S=fields)
    assert_reads(path, values)
    save(path, S=fields | {"size": np.full(3, 1e5)})
    assert_refused(path, "dense 100000x100000x100000", memory_limit=2**30)
    save(path, S=fields | {"size": np.full(3, 2.0)})
    assert_refused(path, "out of range")


@pytest.mark.parametrize("dtype", [float, bool])
def test_a_sparse_matrix(path, dtype):
    values = (TENSOR[0] % 3).astype(dtype)
    matlab(path, S=scipy.sparse.csc_array(values))
    assert_reads(path, values)


def test_a_logical_array(path):
    matlab(path, observed=TENSOR > 7)
    assert assert_reads(path, TENSOR > 7).dtype == "bool"


def test_a_large_array_deep_in_a_compressed_struct(path):
    values = np.random.default_rng(0).normal(size=(20, 30, 40))
    matlab(path, compressed=True, s={"before": values[..., 0], "X": values, "after": "text"})
    assert np.array_equal(load(path).array, values)


def test_a_wrong_checksum_is_noticed(path):
    matlab(path, compressed=True, X=TENSOR)
    data = path.read_bytes()
    path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    assert_refused(path, "truncated or damaged")


@pytest.mark.parametrize("save", [matlab, save_v73])
def test_an_unfolded_tensor_is_folded_by_its_dimx(path, save):
    unfolded = TENSOR.reshape(2, 12, order="F")
    save(path, X=unfolded, DimX=np.array([2.0, 3, 4]), A=np.ones((2, 2)))
    assert noted(assert_reads(path), "N-way")
    assert_reads(path, unfolded, dataset="X", hints=Hints.of(None, "matrix"))
    save(path, X=unfolded, DimX=np.array([2.0, 3, 5]))
    assert noted(assert_reads(path, unfolded), "2x3x5 is stated")


def test_version_4(path):
    with path.open("wb") as file:
        scipy.io.savemat(
            file, {"X": TENSOR.reshape(2, 12, order="F"), "DimX": [2, 3, 4]}, format="4"
        )
    assert assert_reads(path).format == "MATLAB v4"
