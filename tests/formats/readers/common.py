"""The tensor that every format is asked to carry, and ways to read it back."""

import dataclasses
import itertools

import h5py
import numpy as np
import pytest
import xarray as xr

from mpiparo.arrays import extent, whole
from mpiparo.errors import InputError
from mpiparo.formats.readers import open_tensor

TENSOR = np.arange(1.0, 25.0).reshape(2, 3, 4)
TENSOR.flags.writeable = False
AXES = [
    ("site", ["Zürich", "São Paulo"]),
    ("day", [1, 7, 30]),
    ("wavelength", [250.5, 300.0, 350.0, 400.25]),
]


def labelled(values=TENSOR):
    return xr.DataArray(values, coords=AXES, name="intensity")


def with_gaps(*positions):
    values = TENSOR.copy()
    for position in positions:
        values[position] = np.nan
    return values


def load(data, **options):
    """The source, with all its entries in `array`."""
    with open_tensor(data, **options) as source:
        return dataclasses.replace(source, array=np.array(source.read(whole(source.shape))))


def axes_of(source):
    return [(a.name, None if a.values is None else a.values.tolist()) for a in source.axes]


def noted(source, words):
    return any(words in note for note in source.notes)


def assert_reads(data, expected=TENSOR, **options):
    """Check the whole, then boxes of every kind, empty ones too. Returns the source."""
    with open_tensor(data, **options) as source:
        assert source.shape == expected.shape
        sides = [(slice(0, n), slice(0, 1), slice(n // 2, n), slice(n, n)) for n in source.shape]
        for box in [*itertools.product(*sides), *source.pieces(whole(source.shape), 5)]:
            values = source.read(box)
            assert values.shape == extent(box)
            assert np.array_equal(values, expected[box], equal_nan=True), box
    return source


def assert_refused(data, message, **options):
    with pytest.raises(InputError, match=message):
        load(data, **options)


def save_v73(path, **variables):
    """Lay out arrays, strings, dicts (structs) and lists (cells) as MATLAB's -v7.3 does."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, member in value.items():
                put(item, field, member)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            links = [put(store, str(len(store)), member).ref for member in value]
            item, kind = group.create_dataset(name, data=[links], dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], "u2")
            item, kind = group.create_dataset(name, data=codes), "char"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
