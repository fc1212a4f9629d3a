"""Damaged input is read or refused; nothing else is raised, and nothing hangs."""

import csv
import traceback
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiparo
from mpiparo.errors import InputError
from mpiparo.formats.export import export_model
from mpiparo.formats.models import read_model
from mpiparo.model import Model
from tests.formats.readers.common import TENSOR, load
from tests.formats.readers.writers import TEXT, WRITERS

SCRAPS = [
    *(bytes([byte]) for byte in b'\n\r\t ,;|"#%.-09e\0\xff'),
    *(word.encode() for word in ["NA", "inf", "1e999", "9" * 30, "//", "²", "matrix\n", 'sep="\n']),
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 60) | st.integers(0, 1000),
        st.sampled_from([0, 1, 3, 30, 10**6]),
        st.sampled_from(SCRAPS) | st.binary(max_size=3),
    ),
    min_size=1,
    max_size=4,
)


def edited(data, edits):
    """At each place, cut some bytes and put others in."""
    for place, cut, scrap in edits:
        place %= len(data) + 1
        data = data[:place] + scrap + data[place + cut :]
    return data


def assert_foreseen(error):
    """A text parser names the cause itself; the catch-all for libraries would hide its bugs."""
    assert isinstance(error.__cause__, InputError | UnicodeError | csv.Error | None), error


def check_tensor(path):
    source = load(path, memory_limit=2**20)
    assert source.array.shape == source.shape
    assert len(source.axes) in (0, len(source.shape))


def check_model(path):
    weights, factors = read_model(path)
    assert all(factor.shape[1] == len(weights) for factor in factors)
    assert all(np.isfinite(factor).all() for factor in factors)


def check_text(check, path, data):
    path.write_bytes(data)
    try:
        check(path)
    except InputError as error:
        assert_foreseen(error)


@pytest.mark.parametrize("format", TEXT)
def test_damaged_text(path, format):
    TEXT[format](path, TENSOR)
    data = path.read_bytes()

    @given(EDITS)
    def check(edits):
        check_text(check_tensor, path, edited(data, edits))

    check()


@pytest.mark.parametrize("format", ["ktensor", "csv"])
def test_damaged_models(path, format):
    export_model(Model(np.ones(4), list(TENSOR)), path, format)
    data = path.read_bytes()

    @given(EDITS)
    def check(edits):
        check_text(check_model, path, edited(data, edits))

    check()


@pytest.mark.parametrize("start", [b"", b"i,j,x\n", b"1 1 ", b"sptensor\n2\n"])
def test_jumbled_text(path, start):
    @given(st.lists(st.sampled_from([*SCRAPS, b"1", b"a", b"1,2,3\n"]), max_size=30))
    def check(scraps):
        check_text(check_tensor, path, start + b"".join(scraps))

    check()


def assert_no_bug_of_ours(error):
    """Libraries raise what they like, but our own parsers must name the damage themselves."""
    while (error := error.__cause__) is not None:
        place = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if place.is_relative_to(Path(mpiparo.__file__).parent):
            assert isinstance(error, InputError | OSError | MemoryError | zlib.error), repr(error)


@pytest.mark.parametrize("format", ["netcdf3-records", "npy", "npz", "mat-struct", "mat-cell"])
def test_damaged_binary_files(path, format):
    WRITERS[format](path, TENSOR)
    data = path.read_bytes()

    @given(st.integers(0, len(data) - 1), st.integers(0, 255))
    def check(place, byte):
        path.write_bytes(edited(data, [(place, 1, bytes([byte]))]))
        try:
            check_tensor(path)
        except InputError as error:
            assert_no_bug_of_ours(error)

    check()


@pytest.mark.parametrize(
    ("format", "place", "byte", "message"),
    [
        ("netcdf3-records", 71, 0, "unknown dimension"),
        ("mat-struct", 140, 0, "lacks its flags"),
        ("mat-struct", 140, 127, "lacks the length"),
        ("mat-cell", 258, 16, "array has 24 entries"),
    ],
)
def test_damage_is_named(path, format, place, byte, message):
    WRITERS[format](path, TENSOR)
    path.write_bytes(edited(path.read_bytes(), [(place, 1, bytes([byte]))]))
    with pytest.raises(InputError, match=message):
        check_tensor(path)
