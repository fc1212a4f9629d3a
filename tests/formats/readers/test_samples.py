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
