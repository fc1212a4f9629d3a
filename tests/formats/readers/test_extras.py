"""The formats of the extra `formats`, written by their own libraries."""

import gzip
import sys

import nibabel
import numpy as np
import pandas as pd
import pytest
import rdata
import tifffile
import zarr

from mpiparo.formats.hints import Hints
from mpiparo.formats.readers import open_tensor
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

GAPS = with_gaps((0, 1, 2), (1, 0, 0))


def long(values):
    return labelled(values).to_dataframe().reset_index()


def workbook(path, index=True, **sheets):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=index)


def zarr_group(path, values, version, **encoding):
    data = labelled(values).drop_vars("site").to_dataset()
    data.to_zarr(path, zarr_format=version, consolidated=False, encoding={"intensity": encoding})


def nifti(kind, pack=bytes):
    return lambda path, x: path.write_bytes(pack(kind(x, np.eye(4)).to_bytes()))


PACKED = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
TABLES = {
    "parquet": ("pyarrow.parquet", lambda path, x: long(x).to_parquet(path)),
    "parquet-indexed": ("pyarrow.parquet", lambda p, x: labelled(x).to_dataframe().to_parquet(p)),
    "feather": ("pyarrow.feather", lambda path, x: long(x).to_feather(path)),
    "excel": ("python_calamine", lambda path, x: workbook(path, False, data=long(x))),
    "excel-merged": ("python_calamine", lambda p, x: workbook(p, data=labelled(x).to_dataframe())),
    "r-frame": (
        "rdata",
        lambda path, x: rdata.write_rda(path, {"d": long(x).astype({"site": object})}),
    ),
}
WRITERS = TABLES | {
    "rds": ("rdata", rdata.write_rds),
    "rda-xz": ("rdata", lambda path, x: rdata.write_rda(path, {"X": x}, compression="xz")),
    "rda-list": (
        "rdata",
        lambda p, x: rdata.write_rda(p, {"s": {"X": x, "n": 1}}, compression="bzip2"),
    ),
    "rds-text": (
        "rdata",
        lambda p, x: rdata.write_rds(p, x, file_format="ascii", compression=None),
    ),
    "tiff": ("tifffile", lambda path, x: tifffile.imwrite(path, x, photometric="minisblack")),
    "nifti": ("nibabel", nifti(nibabel.Nifti1Image)),
    "nifti2-gzip": ("nibabel", nifti(nibabel.Nifti2Image, gzip.compress)),
    "zarr": ("zarr", lambda path, x: zarr.create_array(path, data=x, chunks=(1, 2, 3))),
    "zarr2-packed": ("zarr", lambda path, x: zarr_group(path, x, 2, **PACKED)),
    "zarr3-packed": ("zarr", lambda path, x: zarr_group(path, x, 3, **PACKED)),
    "zarr3-filled": ("zarr", lambda path, x: zarr_group(path, x, 3, _FillValue=-5.0)),
}


@pytest.mark.parametrize("format", WRITERS)
def test_a_tensor_reads_back_or_the_extra_is_named(path, format, monkeypatch):
    module, write = WRITERS[format]
    write(path, GAPS)
    source = load(path)
    assert np.array_equal(source.array, GAPS, equal_nan=True)
    assert format not in TABLES or axes_of(source) == AXES
    monkeypatch.setitem(sys.modules, module, None)
    assert_refused(path, rf"needs {module}.*pip install 'mpiparo\[formats\]'")


@pytest.mark.parametrize("format", ["nifti", "zarr"])
def test_reading_in_parts(path, format):
    WRITERS[format][1](path, TENSOR)
    boxes = np.s_[1:2, 0:0, 1:3], np.s_[0:2, 1:3, 2:4]
    with open_tensor(path, memory_limit=8) as source:
        assert source.sliceable
        assert all(np.array_equal(source.read(box), TENSOR[box]) for box in boxes)


@pytest.mark.parametrize(
    "format", ["parquet", "feather", "excel", "rds", "tiff", "nifti", "nifti2-gzip"]
)
def test_truncated_files_are_refused(path, format):
    WRITERS[format][1](path, TENSOR)
    data = path.read_bytes()
    for size in 2 * len(data) // 3, 3 * len(data) // 4:
        path.write_bytes(data[:size])
        assert_refused(path, "Copy|Unpack")


def test_zarr_has_axes(path):
    zarr_group(path, TENSOR, 3)
    assert axes_of(load(path)) == [("site", None), *AXES[1:]]


def test_a_parquet_table_in_parts(path):
    long(TENSOR).to_parquet(path, partition_cols=["day"])
    assert_reads(path, hints=Hints.of([name for name, _ in AXES], None))


def test_a_column_of_an_r_data_frame(path):
    rdata.write_rda(
        path, {"d": long(TENSOR).astype({"site": object}).assign(sd=TENSOR.ravel() / 7)}
    )
    assert_refused(path, "--dataset")
    for name in "intensity", "d$intensity":
        assert_reads(path, dataset=name)


def test_sheets_are_samples(path):
    first, second = (matrix.to_pandas() for matrix in labelled())
    workbook(path, about=pd.DataFrame({"text": ["EEMs"]}), river=first, lake=second[::-1])
    source = assert_reads(path)
    assert axes_of(source)[:2] == [("sample", ["river", "lake"]), AXES[1]]
    assert noted(source, "Passed over the sheets 'about'")
    assert_reads(path, TENSOR[0], dataset="river")


def test_sheets_that_may_be_no_samples(path):
    workbook(path, False, one=long(TENSOR), two=long(-TENSOR))
    assert_refused(path, "--read-as samples.* one of: one, two")
    assert_reads(path, dataset="one/intensity")
