import h5py
import netCDF4
import numpy as np
import pytest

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
from tests.formats.readers.writers import NETCDF_FORMATS, hdf5, netcdf

both_versions = pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])


@pytest.mark.parametrize("format", NETCDF_FORMATS)
@pytest.mark.parametrize("fill_value", [None, -999])
def test_scale_offset_and_fill(path, format, fill_value):
    values = with_gaps((0, 0, 0), (1, 1, 2))
    netcdf(path, values, format, "i2", fill_value=fill_value, scale_factor=0.25, add_offset=10.0)
    assert noted(assert_reads(path, values), "stored * 0.25 + 10")


@both_versions
@pytest.mark.parametrize(
    ("attributes", "gaps"),
    [
        ({"missing_value": np.int16(2)}, [2]),
        ({"missing_value": np.int16([2, 5])}, [2, 5]),
        ({"valid_range": np.int16([2, 23])}, [1, 24]),
        ({"valid_min": np.int16(3)}, [1, 2]),
        ({"valid_max": np.int16(23)}, [24]),
    ],
)
def test_attributes_that_mark_missing_values(path, format, attributes, gaps):
    netcdf(path, TENSOR, format, "i2", **attributes)
    source = assert_reads(path, np.where(np.isin(TENSOR, gaps), np.nan, TENSOR))
    assert noted(source, "are missing")


@both_versions
@pytest.mark.parametrize("scale", [0.25, -0.25])
def test_a_floating_point_range_on_packed_integers_is_in_true_units(path, format, scale):
    limits = np.float32([2, 23])
    netcdf(path, TENSOR, format, "i2", scale_factor=scale, add_offset=100.0, valid_range=limits)
    assert_reads(path, with_gaps((0, 0, 0), (1, 2, 3)))


def test_unsigned_bytes_in_a_classic_file(path):
    stored = (TENSOR * 10).astype("u1").view("i1")
    netcdf(path, stored, "NETCDF3_CLASSIC", "i1", _Unsigned="true")
    assert_reads(path, TENSOR * 10)


@both_versions
@pytest.mark.parametrize("unlimited", [[], ["site"]])
def test_coordinates_become_axes(path, format, unlimited):
    labelled().to_netcdf(path, format=format, engine="netcdf4", unlimited_dims=unlimited)
    source = assert_reads(path)
    assert axes_of(source) == AXES
    assert source.format == f"netCDF {format[6]}"


@both_versions
def test_dimensions_without_coordinates_give_names(path, format):
    netcdf(path, TENSOR, format)
    assert axes_of(load(path)) == [("i", None), ("j", None), ("k", None)]


def test_records_of_several_variables_are_padded(path):
    values = TENSOR[:, :, :3]
    netcdf(path, values, "NETCDF3_CLASSIC", "i1", unlimited=True)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("i", "i2", ("i",))[:] = [10, 20]
    assert axes_of(assert_reads(path, values))[0] == ("i", [10, 20])


def test_dimension_scales_and_labels(path):
    hdf5(path, TENSOR)
    with h5py.File(path, "a") as file:
        dims = file["run/X"].dims
        dims[1].label = "day"
        for mode in 0, 2:
            name, file[name] = AXES[mode]
            file[name].make_scale()
            dims[mode].attach_scale(file[name])
    assert axes_of(load(path)) == [AXES[0], ("day", None), AXES[2]]


@pytest.mark.parametrize("name", ["run/X", "/run/X", "link"])
def test_ways_to_name_a_dataset(path, name):
    hdf5(path, TENSOR)
    with h5py.File(path, "a") as file:
        file["link"] = h5py.SoftLink("/run/X")
    assert_reads(path, dataset=name)


@pytest.mark.parametrize("name", ["/", "run", "run/X"])
def test_an_object_that_the_caller_has_open(path, name):
    hdf5(path, TENSOR, chunks=(1, 3, 2))
    with h5py.File(path) as file:
        item = file[name]
        assert assert_reads(item).grain == (1, 3, 2)
        assert_reads(path)
    assert_refused(item, "closed HDF5 file")


def test_a_scale_factor_that_is_not_a_number(path):
    hdf5(path, TENSOR)
    with h5py.File(path, "a") as file:
        file["run/X"].attrs["scale_factor"] = "half"
    assert_refused(path, "scale_factor of 'run/X' .* is not a number")


def test_a_filter_that_is_not_installed(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", (2, 3, 4), "f8", compression=300, allow_unknown_filter=True)
    assert_refused(path, "filter 300, which is not installed")


def test_a_damaged_chunk_is_reported_when_it_is_read(path):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("X", data=TENSOR, chunks=(1, 3, 4), compression="gzip")
        dataset.id.write_direct_chunk((1, 0, 0), b"noise")
    assert_refused(path, "truncated or damaged")


@pytest.mark.parametrize(
    ("attribute", "message"),
    [("format_version", "an mpiparo result"), ("mpiparo_checkpoint", "an mpiparo checkpoint")],
)
def test_our_own_files_are_not_tensors(path, attribute, message):
    with h5py.File(path, "w") as file:
        file.update({"weights": np.ones(4), "factors/0": TENSOR[0]})
        file.attrs[attribute] = 1
    assert_refused(path, message)


@both_versions
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("units", ["days since 2024-02-27", "hours since 1900-1-1 6:00:0.0"])
def test_times_are_the_dates_that_netcdf_gives(path, format, calendar, units):
    netcdf(path, TENSOR, format)
    with netCDF4.Dataset(path, "a") as file:
        time = file.createVariable("j", "f8", ("j",))
        time[:], time.units, time.calendar = [0, 2.5, 40_000], units, calendar
        expected = [moment.isoformat() for moment in netCDF4.num2date(time[:], units, calendar)]
    labels = axes_of(load(path))[1][1]
    assert [label + "0000-00-00T00:00:00"[len(label) :] for label in labels] == expected


@pytest.mark.parametrize("longer", ["i", "other"])
def test_a_variable_that_is_shorter_than_its_unlimited_dimension(path, longer):
    netcdf(path, TENSOR, "NETCDF4", unlimited=True)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable(longer, "i4", ("i",))[:3] = [10, 20, 30]
    source = assert_reads(path, np.concatenate([TENSOR, np.full((1, 3, 4), np.nan)]))
    assert axes_of(source)[0] == ("i", [10, 20, 30] if longer == "i" else None)


@pytest.mark.parametrize("name", ["i", "j"])
@pytest.mark.parametrize("named", [False, True])
def test_a_variable_that_is_named_like_a_dimension(path, name, named):
    with netCDF4.Dataset(path, "w") as file:
        for dimension, size in zip("ijk", TENSOR.shape, strict=True):
            file.createDimension(dimension, size)
        file.createVariable(name, "f8", tuple("ijk"))[:] = TENSOR
    source = assert_reads(path, dataset=name if named else None)
    assert (source.dataset, [axis.name for axis in source.axes]) == (name, [*"ijk"])


@pytest.mark.parametrize("format", ["NETCDF3_64BIT_DATA", "NETCDF4"])
def test_the_default_fill_of_integers_is_stated(path, format):
    netcdf(path, np.where(TENSOR == 1, 65535, TENSOR), format, "u2")
    assert noted(assert_reads(path, with_gaps((0, 0, 0))), "equal to 65535 are missing")
