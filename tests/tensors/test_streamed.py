"""Streamed data gives the answers of data in memory. tests/together crosses it with all options."""

import contextlib
import os
import shutil
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest

import mpiparo
from mpiparo.cli import main
from tests.api.common import assert_sound, planted, random_mask
from tests.parallel.conftest import folder, world  # noqa: F401

SHAPE = 44, 36, 30
DATA = np.rint(300 * planted(SHAPE, 3, 0.2, nonneg=True) / planted(SHAPE, 3, nonneg=True).std())
SMALL = {"storage": "streamed", "memory": "1M"}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path):
    with contextlib.chdir(tmp_path):
        yield


@pytest.fixture(scope="module")
def expected():
    return mpiparo.decompose(DATA, 3)


def saved(data=DATA, name="data.npy"):
    np.save(name, data)
    return name


def hdf5(**layout):
    with h5py.File("data.h5", "w") as file:
        file.create_dataset("data", data=DATA.astype(">i4"), **layout)
    return "data.h5"


def netcdf(format):
    import xarray

    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -32768}
    xarray.DataArray(DATA, name="v").to_netcdf("data.nc", format=format, encoding={"v": packing})
    return "data.nc"


def zarr():
    import zarr

    zarr.create_array("data.zarr", data=DATA.astype("f4"), chunks=(7, 36, 4))
    return "data.zarr"


def tiff(**layout):
    import tifffile

    tifffile.imwrite("data.tif", DATA.astype("i2"), photometric="minisblack", **layout)
    return "data.tif"


def nifti():
    import nibabel

    nibabel.save(nibabel.Nifti1Image(DATA.astype("i2"), np.eye(4)), "data.nii")
    return "data.nii"


INPUTS = {
    "npy": lambda: saved(DATA.astype("i2")),
    "npy in Fortran order": lambda: saved(np.asfortranarray(DATA)),
    "HDF5 in compressed chunks": lambda: hdf5(chunks=(44, 5, 7), compression="gzip"),
    "HDF5 in one chunk": lambda: hdf5(chunks=SHAPE),
    "netCDF 3": lambda: netcdf("NETCDF3_64BIT"),
    "netCDF 4": lambda: netcdf("NETCDF4"),
    "Zarr": zarr,
    "TIFF": tiff,
    "TIFF in tiles": lambda: tiff(tile=(16, 16), compression="zlib"),
    "NIfTI": nifti,
    "an array": lambda: DATA.astype("i2"),
}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("name", INPUTS)
def test_every_format_gives_the_fit_in_memory(name, expected):
    found = mpiparo.decompose(INPUTS[name](), 3, **SMALL)
    assert_sound(found, DATA)
    assert found.options["reads"] <= 5
    assert found.relative_error == pytest.approx(expected.relative_error, rel=1e-5)
    assert mpiparo.factor_match_score(found, expected) > 0.999


def test_the_diagnostics_are_those_of_the_same_model_in_memory():
    found = mpiparo.decompose(saved(), 3, nonneg=True, **SMALL)
    same = mpiparo.decompose(DATA, 3, nonneg=True, init=found, max_iter=0)
    assert found.diagnostics.core_consistency == pytest.approx(same.diagnostics.core_consistency)
    for own, other in zip(found.slice_errors, same.slice_errors, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-9)
    assert len(found.history) == found.n_iter + 1
    assert found.history.relative_error[-1] == found.relative_error


def test_a_file_that_does_not_fit_is_streamed_within_the_limit():
    data = planted((150, 130, 110), 4, 0.3)
    path, limit = saved(data), data.nbytes / 4
    tracemalloc.start()
    try:
        found = mpiparo.decompose(path, 4, memory=limit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (found.options["storage"], found.stop_reason) == ("streamed", "converged")
    assert peak < limit
    assert found.options["reads"] <= 5
    assert found.relative_error**2 < 1.001 * mpiparo.decompose(data, 4).relative_error ** 2


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_a_limit_on_the_address_space_is_honoured():
    # The file is all holes but for one slice, so it takes no time to write.
    data = np.lib.format.open_memmap("data.npy", "w+", "u1", (300, 400, 400))
    data[7] = 1
    del data
    command = f"ulimit -v 550000; exec {sys.executable} -m mpiparo decompose data.npy --rank 1"
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    job = subprocess.run(["sh", "-c", command], capture_output=True, text=True, env=alone)
    assert job.returncode == 0, job.stderr
    assert "streamed" in job.stderr
    assert "ulimit -v" in job.stderr


def test_gaps_are_announced_beforehand_and_cost_one_read_a_sweep(caplog):
    data = np.where(random_mask(SHAPE, 0.3), DATA, np.nan)
    logged = []
    options = {"method": "als", "max_iter": 6, "callback": lambda _: logged.append(caplog.text)}
    found = mpiparo.decompose(saved(data), 3, **options, **SMALL)
    assert "Every sweep costs one read" in logged[0]
    # Those beyond the sweeps are for the norm, the start and the report.
    assert found.options["reads"] == 6 + 3


def test_a_scan_compresses_once():
    found = mpiparo.scan(saved(), range(1, 5), starts=2, **SMALL)
    assert found.suggested_rank == 3
    assert found.results[4].options["reads"] <= 3 + 4 * 2
    assert "no entries are held out" in repr(found.results[1])


def test_a_scan_of_data_with_gaps_holds_out_the_same_entries():
    data, options = np.where(random_mask(SHAPE, 0.1), DATA, np.nan)[:12], {"starts": 1}
    streamed, held = (mpiparo.scan(data, [1], **options, **how).rows[0] for how in (SMALL, {}))
    assert streamed.held_out_error == pytest.approx(held.held_out_error, rel=1e-3)


def test_project_reconstruct_convert_and_split_half(expected):
    data = np.where(random_mask(SHAPE, 0.1), DATA, np.nan)
    scores = expected.project(saved(data), **SMALL).scores
    np.testing.assert_allclose(scores, expected.project(data).scores, rtol=1e-8, atol=1e-6)
    mpiparo.reconstruct(expected, "residual.npy", residual="data.npy", **SMALL)
    np.testing.assert_allclose(np.load("residual.npy"), data - expected.to_array(), atol=1e-9)
    assert main(["convert", "data.npy", "--memory", "300K", "--quiet", "-o", "data.h5"]) == 0
    np.testing.assert_array_equal(mpiparo.read("data.h5").values, data)
    assert mpiparo.split_half(saved(), 3, splits=1, **SMALL).passed


@pytest.mark.parametrize("options", [{"storage": "streamed"}, {"memory": "800K"}], ids=str)
def test_an_input_that_must_be_loaded_whole_is_refused_with_the_way_to_convert_it(options):
    np.savez("data.npz", DATA)
    with pytest.raises(mpiparo.InputError, match=r"cannot be streamed.*mpiparo convert"):
        mpiparo.decompose("data.npz", 3, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": "1M", "method": "paro"}, "cannot be streamed from its file with --method paro"),
        ({"memory": "lots"}, "memory is 'lots'. Give a size"),
        ({"memory": "200K", "storage": "streamed"}, "Its chunks take 186 KiB each"),
        ({"memory": "20K", "storage": "streamed"}, "even if it is streamed.*lower rank"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.decompose(hdf5(chunks=SHAPE, compression="gzip"), 3, **options)


def test_the_progress_of_each_read_is_shown(capsys, monkeypatch):
    monkeypatch.setattr("mpiparo.search.progress._FIRST_LINE_SECONDS", 0)
    assert main(["decompose", saved(), "--rank", "3", "--memory", "1M"]) == 0
    log = capsys.readouterr().err
    assert all(f"read {number}  0%" in log for number in range(1, 5))
    assert "It does not fit in 1 MiB (--memory)" in log


def overwrite(path):
    with open(path, "r+b") as file:  # noqa: PTH123
        file.seek(-4000, os.SEEK_END)
        file.write(bytes(2000))


CHANGES = {
    "truncated": lambda path: os.truncate(path, 50_000),
    "replaced": lambda path: shutil.move(shutil.copy(path, "other"), path),
    "removed": os.remove,
    "overwritten": overwrite,
}


def changing(change, path, is_mine=True):
    """A callback that changes the file after the first iteration."""
    pending = [CHANGES[change]] * is_mine
    return lambda _: pending and pending.pop()(path)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("make", [saved, hdf5])
def test_a_file_that_changes_between_two_reads(make, change):
    with pytest.raises(mpiparo.InputError, match="changed, cut short or replaced"):
        mpiparo.decompose(path := make(), 3, callback=changing(change, path), **SMALL)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "als"])
@pytest.mark.parametrize("change", ["truncated", "overwritten"])
def test_all_processes_hear_of_a_change(world, folder, change, method):  # noqa: F811
    path = world.bcast(saved() if world.rank == 0 else None)
    callback = changing(change, path, world.rank == 0)
    with pytest.raises(mpiparo.InputError, match="changed, cut short or replaced"):
        mpiparo.decompose(path, 3, method=method, callback=callback, comm=world, **SMALL)


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"missing_value": 0, "max_iter": 8}])
def test_several_processes_agree_with_one(world, folder, options):  # noqa: F811
    path = world.bcast(hdf5(chunks=(5, 36, 8), compression="gzip") if world.rank == 0 else None)
    options = options | {"storage": "streamed", "memory": "4M"}
    found = mpiparo.decompose(path, 3, comm=world, **options)
    alone = mpiparo.decompose(path, 3, **options)
    assert found.relative_error == pytest.approx(alone.relative_error, rel=1e-6)
    mpiparo.reconstruct(found, "filled.h5", fill=path, storage="streamed", comm=world)
    filled = mpiparo.read("filled.h5").values
    np.testing.assert_array_equal(filled[DATA != 0], DATA[DATA != 0])
