"""Files written by other tools."""

import h5py
import numpy as np
import pytest
import pyttb
import scipy.io

from mpiparo.formats.models import read_model
from tests.formats.readers.common import assert_reads, assert_refused, axes_of, load, noted


@pytest.mark.parametrize(("name", "shape"), [("claus", (5, 201, 61)), ("sugar", (268, 53, 7))])
def test_fluorescence_needs_no_name_and_has_its_axes(samples, name, shape):
    path = samples / "nway" / f"{name}.mat"
    source, expected = load(path), scipy.io.loadmat(path)
    assert (source.dataset, source.shape) == ("X", shape)
    assert np.array_equal(source.array, expected["X"], equal_nan=True)
    scales = [(axis, expected[axis].ravel().tolist()) for axis in ("EmAx", "ExAx")]
    assert axes_of(source) == [(None, None), *scales]


def test_sugar_has_its_gaps(samples):
    missing = np.isnan(load(samples / "nway/sugar.mat").array)
    assert missing.mean() == pytest.approx(0.043, abs=5e-4)


def test_matlab_v73(samples):
    path = samples / "mat73/testfile14.mat"
    with h5py.File(path) as file:
        expected = file["data"][()].T
    assert assert_reads(path, expected).shape == (3, 1, 4, 2)


@pytest.mark.parametrize(
    ("name", "base"),
    [
        ("pyttb/tensor.tns", 1),
        ("pyttb/sptensor.tns", 1),
        ("genten/A_tensor.txt", 1),
        ("genten/C_sptensor.txt", 0),
    ],
)
def test_toolbox_text_reads_as_in_pyttb(samples, name, base):
    expected = pyttb.import_data(str(samples / name), index_base=base).double()
    assert noted(assert_reads(samples / name, expected), "count from 0") == (base == 0)


def test_a_ktensor_is_a_start_and_not_data(samples):
    path = samples / "pyttb/ktensor.tns"
    assert_refused(path, "a CP model, not a tensor")
    expected, (weights, factors) = pyttb.import_data(str(path)), read_model(path)
    assert pyttb.ktensor(factors, weights).isequal(expected)


@pytest.mark.parametrize(
    ("name", "twin", "note"),
    [
        ("small", "small", "counted from 1"),
        ("small4", "small4", "counted from 1"),
        ("small4_zeroidx", "small4", "from 0 in column 4"),
    ],
)
def test_frostt(samples, name, twin, note):
    rows = np.loadtxt(samples / "splatt" / f"{twin}.tns")
    expected = pyttb.sptensor(rows[:, :-1].astype(int) - 1, rows[:, -1:]).double()
    assert noted(assert_reads(samples / "splatt" / f"{name}.tns", expected), note)


# The shape and the sum.
SMALL = ((4, 3, 5), 25.397)
READINGS = {
    "eem/fluoromax4": ((3, 116, 43), 984500905),
    "eem/aqualog": ((250, 113), 45675.11699),
    "eem/cary": ((3, 186, 47), 43889.74554),
    "r/girls.rda": ((30, 8, 12), 2492785),
    "r/Fujita2023.rda": ((8, 28, 110), 10717848),
    "tables/RA_DataFrame.csv": ((4, 6, 7, 51), 9008.852937),
    "images/functional.nii": ((17, 21, 3, 20), 77913290.36),
    "images/tiny.mnc": ((10, 20, 20), 2424.112757),
    "awkward/long_with_group.csv": SMALL,
    "awkward/long_group_late.csv": SMALL,
    "awkward/wide_sample_ex_by_em.csv": SMALL,
    "awkward/savetxt_long_hdr.txt": SMALL,
    "awkward/cell_of_matrices.mat": SMALL,
    "awkward/per_sample.npz": SMALL,
    "awkward/ids_zeros.csv": SMALL,
    "awkward/ids_like_numbers.csv": SMALL,
    "awkward/total_row.tsv": ((2, 3, 2), 14055.19),
    "awkward/dates_two_spellings.csv": ((2, 2, 2), 3.25),
    "awkward/frostt_ext.tns": ((2, 3, 2), 7),
}


@pytest.mark.parametrize("name", READINGS)
def test_published_readings(samples, name):
    values, (shape, total) = load(samples / name).array, READINGS[name]
    assert values.shape == shape
    assert values.sum() == pytest.approx(total, rel=1e-9)


def test_an_unfolded_tensor(samples):
    values = load(samples / "nway/testset2.mat").array
    assert (values.shape, values[1, 2, 3]) == ((20, 22, 26), pytest.approx(0.195722875))


def test_r_gives_its_dimnames(samples):
    source = load(samples / "r/girls.rda")
    assert source.array[0, 0, 0] == 1456
    assert (source.axes[1].values[0], source.axes[2].values.tolist()) == ("weight", [*range(4, 16)])
