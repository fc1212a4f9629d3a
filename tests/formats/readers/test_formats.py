"""What holds for every format."""

import os
import pickle

import h5py
import numpy as np
import pytest
import pyttb

from mpiparo.formats.hints import Hints
from mpiparo.formats.readers import open_tensor
from tests.formats.readers import writers
from tests.formats.readers.common import (
    TENSOR,
    assert_reads,
    assert_refused,
    axes_of,
    load,
    noted,
    save_v73,
    with_gaps,
)
from tests.formats.readers.writers import IN_PARTS, TEXT, WHOLE_BINARY, WRITERS


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


containers = pytest.mark.parametrize(
    "save", [save_hdf5, writers.npz, writers.matlab, save_v73], ids=["hdf5", "npz", "mat", "mat73"]
)
with_loose_axes = pytest.mark.parametrize(
    "save", [writers.npz, writers.matlab, save_v73], ids=["npz", "mat", "mat73"]
)


@pytest.mark.parametrize("format", WRITERS)
def test_a_tensor_reads_back(path, format):
    WRITERS[format](path, TENSOR)
    assert assert_reads(path).sliceable == (format in IN_PARTS)


@pytest.mark.parametrize(
    "format", ["hdf5", "netcdf3_classic", "netcdf4", "npy", "npz", "mat", "mat73", *TEXT]
)
def test_missing_entries_read_back(path, format):
    values = with_gaps((0, 1, 2), (1, 2, 3))
    WRITERS[format](path, values)
    assert_reads(path, values)


@pytest.mark.parametrize("format", ["hdf5", "npy", "mat", *TEXT])
def test_infinities_are_passed_on(path, format):
    values = np.where(TENSOR == 5, -np.inf, TENSOR)
    WRITERS[format](path, values)
    assert_reads(path, values)


@pytest.mark.parametrize("format", ["npy", "npy-fortran", "netcdf3_classic", "mat-compressed"])
def test_boxes_of_a_tensor_larger_than_the_buffers(path, format):
    values = np.arange(600_000.0).reshape(20, 10, 3000) % 1009
    WRITERS[format](path, values)
    boxes = [np.s_[3:19, 2:9, 5:2990], np.s_[0:20, 0:10, 7:9], np.s_[0:20, 4:5, 0:3000]]
    with open_tensor(path) as source:
        for box in boxes:
            assert np.array_equal(source.read(box), values[box])


@containers
def test_the_only_plausible_array_is_taken(path, save):
    save(path, X=TENSOR, y=np.ones((2, 3)), z=np.ones(7))
    source = assert_reads(path)
    assert source.dataset == "X"
    assert noted(source, "Took 'X' (2x3x4)")


@containers
def test_several_tensors_need_a_name(path, save):
    save(path, A=np.ones((2, 2, 2)), B=TENSOR)
    assert_refused(path, r"A \(2x2x2\), B \(2x3x4\)\. Choose one with --dataset")
    assert_refused(path, r"no array 'C'.*A \(2x2x2\)", dataset="C")
    assert assert_reads(path, dataset="B").notes == ()


@pytest.mark.parametrize("format", ["npy", "toolbox"])
def test_a_name_is_refused_where_arrays_have_none(path, format):
    WRITERS[format](path, TENSOR)
    assert_refused(path, "Leave out --dataset", dataset="X")


@with_loose_axes
def test_vectors_beside_the_tensor_become_axes(path, save):
    save(path, X=TENSOR, pair=np.array([1.0, 2]), t=np.array([9.0, 5, 1]), nm=np.arange(4.0))
    source = load(path)
    assert axes_of(source) == [(None, None), ("t", [9, 5, 1]), ("nm", [0, 1, 2, 3])]
    assert noted(source, "'t' for mode 1, 'nm' for mode 2")


@with_loose_axes
@pytest.mark.parametrize(
    "arrays",
    [
        pytest.param({"X": TENSOR, "y": np.array([3.0, 1, 2])}, id="unordered"),
        pytest.param({"X": TENSOR, "a": np.arange(4.0), "b": np.arange(4.0)}, id="two-vectors"),
        pytest.param({"X": np.ones((2, 4, 4)), "a": np.arange(4.0)}, id="two-modes"),
        pytest.param({"X": TENSOR, "DimX": np.array([2.0, 3, 4])}, id="the-shape"),
    ],
)
def test_doubtful_vectors_are_not_axes(path, save, arrays):
    save(path, **arrays)
    assert load(path).axes == ()


@pytest.mark.parametrize("format", ["hdf5", "npy", "npz", "mat"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        pytest.param(TENSOR * 1j, "complex numbers", id="complex"),
        pytest.param(TENSOR.astype("S4"), "text, not real numbers", id="text"),
        pytest.param(np.ones((2, 0, 4)), "empty: its shape is 2x0x4", id="empty"),
    ],
)
def test_what_is_not_a_real_tensor_is_refused(path, format, values, message):
    WRITERS[format](path, values)
    assert_refused(path, message)


@pytest.mark.parametrize("format", ["npy", "npz"])
def test_pickled_arrays_are_refused(path, format):
    WRITERS[format](path, TENSOR.astype(object))
    assert_refused(path, "pickled Python objects")


@pytest.mark.parametrize("format", ["npz", "mat-compressed", *TEXT])
def test_a_tensor_that_must_be_loaded_has_to_fit(path, format):
    WRITERS[format](path, TENSOR)
    assert_refused(path, "192 B as a dense 2x3x4 tensor", memory_limit=191)
    assert load(path, memory_limit=192).shape == TENSOR.shape


@pytest.mark.parametrize("format", ["hdf5", "netcdf3_classic", "npy", "mat73"])
def test_a_tensor_read_in_parts_need_not_fit(path, format):
    WRITERS[format](path, TENSOR)
    assert_reads(path, memory_limit=8)


@pytest.mark.parametrize("format", IN_PARTS | WHOLE_BINARY)
def test_truncated_files_are_refused(path, format):
    WRITERS[format](path, TENSOR)
    data = path.read_bytes()
    for size in [*range(1, len(data), len(data) // 12), len(data) - 9]:
        path.write_bytes(data[:size])
        assert_refused(path, "truncated|damaged|not a tensor")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(b"", "is empty", id="empty"),
        pytest.param(b" \r\n\n", "is empty", id="blank"),
        pytest.param(pickle.dumps([1.0]), "pickle", id="pickle"),
        pytest.param(bytes(range(256)), "no known format", id="binary"),
        pytest.param(b"PAR1\x15\x04", "Parquet", id="parquet"),
        pytest.param(b"version https://git-lfs.github.com/spec/v1\n", "LFS", id="lfs"),
        pytest.param(b"results\n", "text, but not a tensor", id="prose"),
    ],
)
def test_other_files_are_named(path, content, message):
    path.write_bytes(content)
    assert_refused(path, message)


@pytest.mark.parametrize(
    "hints", [Hints(modes=("a", "b")), Hints(read_as=("wide",)), Hints(read_as=("samples",))]
)
def test_hints_that_cannot_apply_are_refused(path, hints):
    WRITERS["npy"](path, TENSOR)
    assert_refused(path, "Leave", hints=hints)


def test_paths_that_are_not_files(path):
    assert_refused(path, "No such file")
    assert_refused(path.parent, "is a folder without data files")
    os.mkfifo(path)
    assert_refused(path, "is a pipe")


def test_a_matrix_from_pyttb(path):
    pyttb.export_data(TENSOR[0], path)
    assert noted(assert_reads(path, TENSOR[0]), "row by row")
