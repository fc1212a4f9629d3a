"""The layout for listed entries that `mpiparo convert` writes. docs/formats.md describes it."""

from collections.abc import Callable

import h5py
import numpy as np

from mpiparo.arrays import Shape, chunks
from mpiparo.checks import one_of
from mpiparo.defaults import ABSENT
from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import check_version, read_all
from mpiparo.formats.readers.doubts import Doubt
from mpiparo.formats.readers.listed import MERGES, check_inside, listed_source, listing_source
from mpiparo.formats.readers.memory import first_repeat
from mpiparo.formats.readers.packing import calendar_in
from mpiparo.formats.readers.request import Entry, Request, damaged, reading
from mpiparo.formats.source import Entries, Listing, Source
from mpiparo.model import Axis

MARK = "mpiparo_sparse"
FORMAT_VERSION = 1
DISTINCT = "distinct_entries"
_FORMAT = "sparse HDF5"
_MOST_CHECKED = 2**24
_PIECE = 2**20


def sparse_source(file: h5py.Group, request: Request) -> Source:
    """Each process reads its own run of the entries, through its own handle."""
    check_version(request.name, file.attrs[MARK], FORMAT_VERSION)
    request.expect_one_array()
    shape, values = tuple(file.attrs["shape"].tolist()), file["values"]
    request.check(Entry(shape, values.dtype))
    columns = [file[f"indices_{mode}"] for mode in range(len(shape))]
    if any(c.shape != (len(values),) or c.dtype.kind not in "iu" for c in columns):
        raise damaged(request.name, "its indices do not go with its values")

    def read(run: slice) -> Entries:
        with reading(request.name):
            indices = [column[run] for column in columns]
            check_inside(indices, shape, request.name)
            return indices, values[run] if values.dtype.kind == "f" else values[run].astype(float)

    absent = request.hints.absent or one_of("absent", file.attrs["absent"], ABSENT)
    count, has_gaps = len(values), bool(file.attrs["has_gaps"])
    names = read_all(file["mode_names"]) if "mode_names" in file else ()
    axes = tuple(_axis(str(name), file.get(f"axes/{n}")) for n, name in enumerate(names))
    # A pass by one process would hold up a cluster, and `convert` writes no duplicates.
    is_trusted = request.vetted or (count > _MOST_CHECKED and file.attrs.get(DISTINCT) == count)
    if is_trusted or _is_sound(read, count, shape, has_gaps):
        listing = Listing(count=count, read=read, absent=absent, has_gaps=has_gaps)
        dtype = values.dtype.name
        return listing_source(request, shape, listing, _FORMAT, dtype, axes=axes, sliceable=True)

    def repeated(first: int, second: int) -> InputError:
        place = tuple(int(column[first]) for column in columns)
        cause = f"entries {first} and {second} of {request.name} are duplicates, both at {place}."
        return Doubt(cause, MERGES)

    return listed_source(request, shape, read(slice(count)), _FORMAT, absent, repeated, axes=axes)


def _axis(name: str, scale: h5py.Dataset | None) -> Axis:
    return Axis(name or None, *((read_all(scale), calendar_in(scale.attrs)) if scale else ()))


def _is_sound(read: Callable[[slice], Entries], count: int, shape: Shape, has_gaps: bool) -> bool:
    """Whether no place is listed twice, and no NaN is undeclared."""
    first, is_sorted = int(np.argmax(shape)), True
    for run in chunks(count, _PIECE):
        indices, values = read(slice(max(0, run.start - 1), run.stop))
        if not has_gaps and np.isnan(values).any():
            return False
        # In the order of `convert`, every entry follows the one before it.
        steps = np.zeros(len(values) - 1, np.int64)
        for index in (*indices[first:], *indices[:first]):
            steps = np.where(steps, steps, np.diff(index.astype(np.int64)))
        is_sorted &= bool((steps > 0).all())
    return is_sorted or first_repeat([i.astype(np.int64) for i in read(slice(count))[0]]) is None
