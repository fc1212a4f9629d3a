"""`read` and `convert`, and the new inputs in every command, on any number of processes."""

import json

import h5py
import numpy as np
import pytest
import xarray as xr

import mpiparo
from mpiparo.cli import main
from mpiparo.model import Axis
from mpiparo.results.plots.positions import Positions
from tests.formats.readers import writers
from tests.formats.readers.common import AXES, TENSOR, axes_of, labelled, with_gaps

GAPS = with_gaps((0, 1, 2), (1, 0, 0))
QUICK = {"method": "als", "rng": 0, "starts": 1, "max_iter": 5}


def samples(path, values):
    path.mkdir()
    for index, matrix in enumerate(labelled(values)):
        matrix.to_pandas().to_csv(path / f"s{index}.csv")


def unwritten(path, values):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("X", values.shape, "f8", chunks=(1, 1, 1), fillvalue=-1)
        for place in np.argwhere(~np.isnan(values)):
            dataset[tuple(place)] = values[tuple(place)]


def sources_of_one_file(path, values):
    with h5py.File(path, "w") as file:
        file.update({f"s{index}": matrix for index, matrix in enumerate(values)})


INPUTS = [samples, writers.table, writers.linked, writers.virtual, unwritten, sources_of_one_file]


def on_root(world, action):
    if world.rank == 0:
        action()
    world.barrier()


def check_conversion(write, world, folder):
    on_root(world, lambda: write(folder / "data", GAPS))
    assert main(["convert", "data", "-o", "out.h5"]) == 0
    tensor, converted = mpiparo.read("data"), mpiparo.read("out.h5")
    assert np.array_equal(converted.values, GAPS, equal_nan=True)
    assert axes_of(converted) == axes_of(tensor)
    return tensor


@pytest.mark.parametrize("write", INPUTS)
def test_every_way_gives_one_tensor(write, world, folder):
    tensor = check_conversion(write, world, folder)
    fits = [mpiparo.decompose(data, 1, **QUICK) for data in ("data", tensor, GAPS)]
    assert [fit.relative_error for fit in fits] == pytest.approx([fits[-1].relative_error] * 3)
    assert axes_of(fits[0]) == axes_of(fits[1]) == axes_of(tensor)


@pytest.mark.mpi
@pytest.mark.parametrize("write", INPUTS)
def test_several_processes_read_the_same(write, world, folder):
    check_conversion(write, world, folder)


@pytest.mark.mpi
def test_every_process_learns_of_a_lost_source(world, folder):
    on_root(world, lambda: [writers.virtual(folder / "data", TENSOR), (folder / "data.1").unlink()])
    with pytest.raises(mpiparo.InputError, match="is not there"):
        mpiparo.decompose("data", 1, comm=world)


def test_read_gives_xarray_with_dates():
    data = labelled().assign_coords(site=np.array(["2024-01-01", "2024-03-01"], "datetime64[s]"))
    xr.testing.assert_equal(mpiparo.read(data.to_series()).to_xarray(), data)


def test_read_applies_the_missing_value():
    tensor = mpiparo.read(np.nan_to_num(GAPS, nan=-999), missing_value=-999)
    assert np.array_equal(tensor, GAPS, equal_nan=True)


def test_several_paths_on_the_command_line(folder, capsys):
    samples(folder / "data", TENSOR)
    paths = ["data/s1.csv", "data/s0.csv"]
    assert main(["decompose", *paths, "--rank", "1", "-o", "fit.h5"]) == 0
    assert main(["reconstruct", "--fill", *paths, "fit.h5", "-o", "full.npy"]) == 0
    assert np.allclose(np.load("full.npy"), TENSOR)
    capsys.readouterr()
    assert main(["info", *paths, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mode_names"] == ["sample", "day", None]


def test_an_output_never_replaces_a_sample(folder):
    (folder / "data").mkdir()
    for index, matrix in enumerate(TENSOR):
        np.save(f"data/s{index}.npy", matrix)
    for given in ["data"], ["data/s0.npy", "data/s1.npy"]:
        assert main(["convert", *given, "-o", "data/s1.npy", "--force"]) == 2
    assert np.array_equal(np.load("data/s1.npy"), TENSOR[1])


def test_modes_are_kept_in_results_scans_and_checkpoints(folder):
    table, modes = labelled().to_series().reset_index(), ["day", "site", "wavelength"]
    result = mpiparo.decompose(table, 1, modes=modes, **QUICK, checkpoint="state.h5")
    assert (result.options["modes"], axes_of(result)[0]) == (modes, AXES[1])
    assert mpiparo.scan(table, [1], modes=modes, **QUICK).results[1].options["modes"] == modes
    again = mpiparo.decompose(table, 1, modes=modes, **QUICK, checkpoint="state.h5", resume=True)
    assert again.relative_error == result.relative_error
    with pytest.raises(mpiparo.InputError, match=r"state\.h5"):
        mpiparo.decompose(table, 1, **QUICK, checkpoint="state.h5", resume=True)


def test_a_mask_is_read_like_the_data():
    table, modes = labelled().to_series().reset_index(), "day,site,wavelength"
    mask = table.assign(intensity=~np.isnan(GAPS).ravel())
    masked = mpiparo.decompose(table, 1, modes=modes, mask=mask, **QUICK)
    gappy = mpiparo.decompose(GAPS.transpose(1, 0, 2), 1, **QUICK)
    assert masked.relative_error == pytest.approx(gappy.relative_error)


def test_dates_are_plotted_by_their_distance():
    axis = Axis("day", np.array(["2024-01-01", "2024-01-02T12", "2024-01-31"]))
    assert np.diff(Positions.of(axis, 3).x).tolist() == [1.5, 28.5]
