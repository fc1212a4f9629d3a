"""The layout for listed entries that `mpiparo convert` writes. docs/formats.md describes it."""

import h5py

from mpiparo.checks import one_of
from mpiparo.defaults import ABSENT
from mpiparo.formats.hdf5 import check_version, read_all
from mpiparo.formats.readers.listed import check_inside, listing_source
from mpiparo.formats.readers.request import Entry, Request, damaged, reading
from mpiparo.formats.source import Entries, Listing, Source
from mpiparo.model import Axis

MARK = "mpiparo_sparse"
FORMAT_VERSION = 1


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
    listing = Listing(
        count=len(values), read=read, absent=absent, has_gaps=bool(file.attrs["has_gaps"])
    )
    axes = tuple(
        Axis(str(name) or None, read_all(file[f"axes/{n}"]) if f"axes/{n}" in file else None)
        for n, name in enumerate(read_all(file["mode_names"]) if "mode_names" in file else ())
    )
    return listing_source(
        request, shape, listing, "sparse HDF5", values.dtype.name, axes=axes, sliceable=True
    )
