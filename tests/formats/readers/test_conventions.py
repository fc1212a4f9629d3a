"""Formats of other fields, and conventions that change values or labels."""

import gzip
import importlib.util

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr

import mpiparo
from mpiparo.cli import main
from tests.formats.readers.common import TENSOR, assert_reads, assert_refused, axes_of, noted

COUNTS = np.array([[0, 2, 0], [1, 0, 0], [0, 0, 5], [3, 0, 0]], float)
ROWS, COLUMNS = list("abcd"), list("xyz")
DAYS = [0, 1, 2, 3, 29, 59, 200, 359]


@pytest.mark.parametrize("matrix", [COUNTS, COUNTS.T @ COUNTS])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market(path, matrix, kind):
    with gzip.open(path, "wb") as file:
        scipy.io.mmwrite(file, kind(matrix))
    assert_reads(path, matrix)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["memory", "h5ad", "zarr"])
def test_anndata(path, form):
    import anndata

    tables = {"obs": pd.DataFrame(index=ROWS), "var": pd.DataFrame(index=COLUMNS)}
    data = anndata.AnnData(scipy.sparse.csc_matrix(COUNTS), layers={"raw": 2 * COUNTS}, **tables)
    if form != "memory":
        anndata.settings.allow_write_nullable_strings = True
        getattr(data, f"write_{form}")(path)
    given = data if form == "memory" else path
    assert axes_of(assert_reads(given, COUNTS)) == [("obs", ROWS), ("var", COLUMNS)]
    assert_reads(given, 2 * COUNTS, dataset="layers/raw")
    assert_refused(given, "one of: X, layers/raw", dataset="raw")


@pytest.mark.parametrize("form", ["memory", "json", "hdf5"])
def test_biom(path, form):
    import biom

    table = biom.Table(COUNTS, ROWS, COLUMNS)
    if form == "json":
        path.write_text(table.to_json("a test"))
    elif form == "hdf5":
        with h5py.File(path, "w") as file:
            table.to_hdf5(file, "a test")
    source = assert_reads(table if form == "memory" else path, COUNTS)
    assert axes_of(source) == [("observation", ROWS), ("sample", COLUMNS)]


def test_an_older_10x_file(path):
    matrix = scipy.sparse.csc_matrix(COUNTS)
    with h5py.File(path, "w") as file:
        for name in "data", "indices", "indptr", "shape":
            file[f"GRCh38/{name}"] = getattr(matrix, name)
        file["GRCh38/genes"], file["GRCh38/barcodes"] = np.bytes_(ROWS), np.bytes_(COLUMNS)
    assert axes_of(assert_reads(path, COUNTS)) == [("feature", ROWS), ("barcode", COLUMNS)]


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_safetensors(path, dtype):
    import ml_dtypes
    from safetensors.numpy import save_file

    kernel = TENSOR.astype(getattr(ml_dtypes, dtype, dtype))
    save_file({"conv1.weight": kernel, "conv2.weight": -kernel, "bias": np.ones(2)}, path)
    assert_refused(path, r"conv1.weight \(2x3x4\), conv2.weight")
    assert_reads(path, -TENSOR, dataset="conv2.weight")


@pytest.mark.parametrize("save", [np.savez, scipy.io.savemat])
def test_the_binary_exports_of_pyttb(path, save):
    subs, values = np.argwhere(COUNTS), COUNTS[COUNTS > 0]
    fields = {"header": np.array(["sptensor", "F"]), "shape": COUNTS.shape, "subs": subs + 1}
    fields["vals"] = values[:, None]
    with path.open("wb") as file:
        save(file, **fields) if save is np.savez else save(file, fields)
    assert_reads(path, COUNTS)


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_other_workbooks(tmp_path, suffix):
    frame, path = pd.DataFrame(COUNTS + 0.5, ROWS, COLUMNS), tmp_path / f"book.{suffix}"
    if suffix == "ods":
        frame.to_excel(path)
    else:
        import xlwt

        sheet = (book := xlwt.Workbook()).add_sheet("counts")
        for row, cells in enumerate([["", *COLUMNS], *frame.itertuples()]):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell)
        book.save(path)
    assert [labels for _, labels in axes_of(assert_reads(path, COUNTS + 0.5))] == [ROWS, COLUMNS]


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_scale_for_each_band(path, format):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in zip(["y", "band", "x"], TENSOR.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("v", "i2", ("y", "band", "x"))[:] = TENSOR
        file["v"].scale_factor = [1, 0.5, 4]
    assert_reads(path, TENSOR * np.array([1, 0.5, 4])[:, None])
    with netCDF4.Dataset(path, "a") as file:
        file["v"].scale_factor = [1, 2, 3, 4, 5]
    assert_refused(path, "scale_factor .* has 5 values")


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_geotiff(path, compression):
    items = '<Item name="SCALE" sample="1" role="scale">0.5</Item>'
    items += '<Item name="OFFSET" sample="0" role="offset">-1</Item>'
    tags = [
        (42113, "s", 0, "7", True),
        (42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True),
    ]
    how = {"planarconfig": "separate", "photometric": "minisblack", "metadata": None}
    tifffile.imwrite(path, TENSOR.astype("u2"), extratags=tags, compression=compression, **how)
    assert_reads(path, np.where(TENSOR == 7, np.nan, [TENSOR[0] - 1, TENSOR[1] / 2]))


def test_a_sharded_store_is_complete_or_says_what_it_lacks(path):
    import zarr

    zarr.create_array(path, shape=(2, 3, 4), chunks=(1, 1, 2), shards=(1, 3, 4), dtype="f8")[:] = (
        TENSOR
    )
    assert not assert_reads(path).notes
    (path / "c/1/0/0").unlink()
    assert noted(assert_reads(path, TENSOR * [[[1]], [[0]]]), "1 of the 2 shards are not stored")


@pytest.mark.parametrize(
    ("step", "units"), [(2.5e-4, "seconds"), (1e-9, "days"), (10, "nanoseconds")]
)
def test_times_stay_apart(path, step, units):
    times = ("t", step * np.arange(4), {"units": f"{units} since 2023-05-06 07:08:09"})
    xr.DataArray(TENSOR, {"t": times}, ("a", "b", "t")).to_netcdf(path)
    assert len(set(mpiparo.read(path).axes[2].values.tolist())) == 4


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_a_calendar_spaces_a_smooth_mode_after_conversion_too(tmp_path, calendar):
    values, first, second = (
        1 + np.random.default_rng(0).random((8, 3, 4)),
        *map(tmp_path.joinpath, "ab"),
    )
    times = ("t", DAYS, {"units": "days since 2004-01-01", "calendar": calendar})
    xr.DataArray(values, {"t": times}, ("t", "a", "b")).to_netcdf(first)
    assert main(["convert", str(first), "-o", str(second), "--quiet"]) == 0
    twin, decoded = xr.DataArray(values, {"t": DAYS}, ("t", "a", "b")), xr.load_dataarray(first)
    how = {"constraints": {0: mpiparo.Smooth(1.0)}, "exclude": ["#1"], "rng": 0}
    wanted, *found = (mpiparo.decompose(data, 1, **how) for data in (twin, first, second, decoded))
    for fit in found:
        np.testing.assert_allclose(fit.to_array(), wanted.to_array(), rtol=1e-6)
    found[0].save(tmp_path / "fit.h5")
    assert mpiparo.load(tmp_path / "fit.h5").axes[0].calendar == calendar


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("form", ["scipy", "text", "hdf5"])
def test_nan_among_listed_entries_is_missing(path, form, storage):
    truth = np.outer([1.0, 2, 0, 3], [2.0, 0, 1, 4])
    listed = scipy.sparse.coo_array(truth)
    listed.data[0] = np.nan
    if form == "text":
        np.savetxt(path, np.c_[listed.row + 1, listed.col + 1, listed.data], "%d %d %.1f")
    elif form == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(indices_0=listed.row, indices_1=listed.col, values=listed.data)
            file.attrs.update(mpiparo_sparse=1, shape=truth.shape, absent="zero", has_gaps=False)
    how = {
        "storage": storage,
        "ridge": 0,
        "rng": 0,
        "read_as": "coordinates" * (form == "text") or None,
    }
    fit = mpiparo.decompose(listed if form == "scipy" else path, 1, **how)
    np.testing.assert_allclose(fit.to_array(), truth, atol=1e-4)


@pytest.mark.parametrize(
    ("head", "name"),
    [
        (b"GRIB\0\0\0\2", "GRIB.*cfgrib"),
        (b"SIMPLE  =   T", "FITS.*astropy"),
        (b"SQLite format 3\0", "SQLite.*read_sql"),
        (b'[{"site": "a", "day": 1}]', "JSON.*read_json"),
        (b"<!DOCTYPE html>\n<html>", "a web page"),
    ],
)
def test_a_format_that_is_not_read_is_named(path, head, name):
    path.write_bytes(head)
    assert_refused(path, name)


def test_stata_is_named(path):
    pd.DataFrame(COUNTS, columns=COLUMNS).to_stata(path)
    assert_refused(path, "Stata.*read_stata")


@pytest.mark.skipif(bool(importlib.util.find_spec("imagecodecs")), reason="the codec is installed")
def test_a_missing_codec_is_named(samples):
    assert_refused(samples / "doubtful/lzw.tif", "Install imagecodecs")
