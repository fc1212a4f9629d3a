"""HDF5 datasets whose entries lie in other files, or nowhere."""

import h5py
import numpy as np
import pytest

from tests.formats.readers.common import TENSOR, assert_reads, assert_refused, load, noted
from tests.formats.readers.writers import hdf5, linked, virtual

HALF = np.stack([TENSOR[0], np.full((3, 4), np.nan)])


@pytest.mark.parametrize("write", [linked, virtual])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_other_files_may_be_open(path, write, mode):
    write(path, TENSOR)
    with h5py.File(path.with_suffix(".0"), mode):
        assert_reads(path)
        with h5py.File(path) as file:
            assert_reads(file)


@pytest.mark.parametrize("write", [linked, virtual])
def test_a_lost_file_is_refused(path, write):
    write(path, TENSOR)
    path.with_suffix(".0").unlink()
    assert_refused(path, r"data\.0.* is not there")
    h5py.File(path.with_suffix(".0"), "w").close()
    assert_refused(path, "is not in|no such object")
    path.with_suffix(".0").write_text("text")
    assert_refused(path, "cannot be opened")


def test_an_array_beside_a_broken_link_can_be_named(path):
    linked(path, TENSOR)
    path.with_suffix(".0").unlink()
    assert load(path, dataset="mask").shape == (2, 2)


def test_links_in_a_circle(path):
    hdf5(path, TENSOR)
    with h5py.File(path, "a") as file:
        file["run/up"], file["self"] = file["/"], h5py.ExternalLink(path.name, "/")
    assert_reads(path)


def test_a_source_that_has_shrunk(path):
    virtual(path, TENSOR)
    hdf5(path.with_suffix(".1"), TENSOR[1, :2])
    assert_refused(path, "is 2x4, which is not the size")


@pytest.mark.parametrize("fill", [None, -1])
@pytest.mark.parametrize("part", [np.s_[:1], np.s_[:, ::2, 1:3]], ids=["block", "strided"])
def test_entries_without_a_source_are_missing(path, fill, part):
    hdf5(path.with_suffix(".0"), TENSOR)
    layout, expected = h5py.VirtualLayout(TENSOR.shape, "f8"), np.full(TENSOR.shape, np.nan)
    layout[part] = h5py.VirtualSource("data.0", "run/X", TENSOR.shape)[part]
    expected[part] = TENSOR[part]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("X", layout, fill)
    assert noted(assert_reads(path, expected), "have no source")


def test_a_virtual_dataset_without_an_end(path):
    hdf5(path.with_suffix(".0"), TENSOR, maxshape=(None, 3, 4))
    layout = h5py.VirtualLayout((1, 3, 4), "f8", (None, 3, 4))
    source = h5py.VirtualSource("data.0", "run/X", (1, 3, 4), maxshape=(None, 3, 4))
    layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("X", layout)
    assert assert_reads(path).notes == ()


def half_written(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", TENSOR.shape, **{"dtype": "f8"} | options)[0] = TENSOR[0]


@pytest.mark.parametrize(
    "options",
    [
        {"fillvalue": 7, "chunks": (1, 2, 3)},
        {"fillvalue": -1, "chunks": (1, 3, 4), "dtype": "i2", "compression": "gzip"},
        {"fillvalue": -999, "chunks": (2, 3, 2)},
        {"fillvalue": 1e20},
        {"fillvalue": np.nan, "chunks": (1, 3, 4)},
    ],
    ids=str,
)
def test_what_was_never_written_is_missing(path, options):
    half_written(path, **options)
    assert_reads(path, HALF)


def test_unwritten_zeros_warn(path):
    half_written(path, chunks=(1, 3, 4))
    assert "1 of the 2 chunks" in assert_reads(path, np.nan_to_num(HALF)).warnings[0]


def test_a_dataset_that_was_copied_without_its_scales(path):
    with h5py.File(path.with_suffix(".0"), "w") as file, h5py.File(path, "w") as copy:
        file["X"], file["day"] = TENSOR, [1, 7, 30]
        file["day"].make_scale()
        file["X"].dims[1].attach_scale(file["day"])
        file.copy("X", copy)
    assert assert_reads(path).axes == ()
