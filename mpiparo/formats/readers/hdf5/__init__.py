"""HDF5 files, and netCDF 4, which is HDF5 with conventions."""

import contextlib
import functools
import importlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import h5py
import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, tiles, whole
from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5, open_jointly, read_box
from mpiparo.formats.readers.axes import as_text
from mpiparo.formats.readers.hdf5 import dimensions, links, sparse, unwritten, virtual
from mpiparo.formats.readers.packing import Packing
from mpiparo.formats.readers.request import Entry, Request, not_a_tensor, reading
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.source import Source

_LARGEST_PLAIN_GRAIN = 2**15
_Read = Callable[[Box], Array]


class _Opened(NamedTuple):
    """A dataset, and the way from a reader of its stored entries to one of its true values."""

    dataset: h5py.Dataset
    decoding: Callable[[_Read], _Read]


def open_source(request: Request, stack: ExitStack) -> Source:
    """Open the tensor in an HDF5 or netCDF 4 file."""
    own = stack.enter_context(ExitStack())
    file = own.enter_context(open_hdf5(request.name))
    if sparse.MARK in file.attrs:
        return sparse.sparse_source(file, request)
    try:
        source, (dataset, decoding) = _chosen(file, request, own)
    except virtual.LocksDifferError:
        own.close()
        file = own.enter_context(h5py.File(request.name, "r"))
        source, (dataset, decoding) = _chosen(file, request, own)
    if source.stacked:
        return source
    # Parallel HDF5 refuses virtual datasets, fails on chunks that were never written, and would
    # open a link's target collectively. Each process reads those through its plain handle.
    if request.team.size > 1 and dataset.file == file and unwritten.is_complete(dataset):
        location = dataset.name
        own.close()
        source = replace(source, read=decoding(box_reader(request, location, stack)))
    return replace(source, sliceable=True)


def borrowed_source(item: h5py.Dataset | h5py.Group, request: Request, stack: ExitStack) -> Source:
    """The tensor in a dataset or group that the caller has opened, and will close."""
    if not item:
        raise InputError(f"{request.name} is in a closed HDF5 file. Open it, or give its path.")
    with reading(item.file.filename):
        if sparse.MARK in item.attrs:
            return replace(sparse.sparse_source(item, request), sliceable=False)
        if isinstance(item, h5py.Group):
            return _chosen(item, request, stack)[0]
        request.expect_one_array()
        request.check(_entry(item))
        return _describe(item, None, request)[0]


def box_reader(request: Request, name: str, stack: ExitStack) -> _Read:
    """Open a dataset for reading boxes; both steps are collective over the request's team.

    Parallel HDF5 cannot read variable-length data, so metadata come from a plain handle instead.
    """
    dataset = stack.enter_context(open_jointly(request.name, request.team))[name]

    def read(box: Box) -> Array:
        with reading(request.name):
            return read_box(dataset, box)

    return read


def check_filters(dataset: h5py.Dataset, what: str) -> None:
    """Refuse a dataset whose compression this build of HDF5 cannot undo."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            # Importing it registers Blosc, Zstandard, LZ4 and others.
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{what} is compressed by the HDF5 filter {as_text(name) or code}, which is not "
                "installed. Run `pip install hdf5plugin`, or point HDF5_PLUGIN_PATH at its plugin."
            )


def _refuse_results(group: h5py.Group, name: str) -> None:
    if "mpiparo_checkpoint" in group.attrs:
        raise InputError(
            f"{name} is an mpiparo checkpoint, not a tensor. "
            "Give the data here, and this file to --checkpoint with --resume."
        )
    if "format_version" in group.attrs and "weights" in group:
        raise not_a_tensor(name, "an mpiparo result")


def _entry(dataset: h5py.Dataset) -> Entry:
    return Entry(dataset.shape or (), dataset.dtype)


def _chosen(group: h5py.Group, request: Request, stack: ExitStack) -> tuple[Source, _Opened]:
    """The source, and the last dataset that went into it."""
    _refuse_results(group, request.name)
    datasets, opened = links.find_datasets(group, request.dataset, stack), list[_Opened]()
    entries = {name: _entry(dataset) for name, dataset in datasets.items()}

    def open(name: str) -> Source:
        source, last = _describe(datasets[name], name, request)
        opened[:] = [last]
        return source

    return chosen_source(entries, request, open), opened[0]


def _describe(dataset: h5py.Dataset, name: str | None, request: Request) -> tuple[Source, _Opened]:
    """A source that reads through `dataset`, independently of other processes."""
    what = request.describe(name)
    check_filters(dataset, what)
    frame = dimensions.frame_of(dataset)
    names = [axis.name for axis in frame.axes]
    packing = Packing(what, dataset.attrs, dataset.dtype, dataset.shape, names, netcdf=frame.netcdf)
    if dataset.is_virtual:
        holes = virtual.holes_of(dataset, what)
    else:
        holes = unwritten.holes_of(dataset, what, packing)
    decoding = functools.partial(_decoded, request.name, dataset.shape, packing, holes)
    source = Source(
        shape=frame.shape,
        read=decoding(dataset.__getitem__),
        format="netCDF 4" if frame.netcdf else "HDF5",
        dtype=dataset.dtype.name,
        dataset=name,
        axes=frame.axes,
        notes=packing.notes + frame.notes + holes.notes,
        warnings=holes.warnings,
        grain=_grain(dataset),
    )
    return source, _Opened(dataset, decoding)


def _grain(dataset: h5py.Dataset) -> Shape | None:
    """HDF5 reads part of a large chunk by itself, if no filter is in the way."""
    if dataset.chunks is None or dataset.id.get_create_plist().get_nfilters():
        return dataset.chunks
    return extent(tiles(whole(dataset.chunks), _LARGEST_PLAIN_GRAIN)[0])


def _decoded(
    name: str, shape: Shape, packing: Packing, holes: unwritten.Holes, stored: _Read
) -> _Read:
    """A reader of true values, which are missing beyond the `shape` that is stored."""

    def read(box: Box) -> Array:
        sides = zip(box, shape, strict=True)
        inner = tuple(slice(min(side.start, size), min(side.stop, size)) for side, size in sides)
        with reading(name):
            entries = stored(inner)
            values = holes.applied(inner, entries, packing.unpack(entries, inner))
        return values if extent(inner) == extent(box) else _padded(values, box)

    return read


def _padded(values: Array, box: Box) -> Array:
    padded = np.full(extent(box), np.nan)
    padded[whole(values.shape)] = values
    return padded
