"""HDF5 files, and netCDF 4, which is HDF5 with conventions."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import h5py

from mpiparo.arrays import Array, Box
from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5, open_jointly, read_box
from mpiparo.formats.readers.axes import as_text, axis_values, informative
from mpiparo.formats.readers.packing import Packing
from mpiparo.formats.readers.request import Entry, Request, not_a_tensor, reading
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")


def open_source(request: Request, stack: ExitStack) -> Source:
    """Open the tensor in an HDF5 or netCDF 4 file."""
    with open_hdf5(request.name) as file:
        _refuse_results(file, request.name)
        name, notes = _choose(file, request)
        source, packing = _describe(file[name], name, request)
    read = box_reader(request, name, stack)
    return replace(
        source,
        read=lambda box: packing.unpack(read(box)),
        notes=notes + source.notes,
        sliceable=True,
    )


def borrowed_source(item: h5py.Dataset | h5py.Group, request: Request) -> Source:
    """The tensor in a dataset or group that the caller has opened, and will close."""
    if not item:
        raise InputError(f"{request.name} is in a closed HDF5 file. Open it, or give its path.")
    with reading(item.file.filename):
        if isinstance(item, h5py.Dataset):
            request.expect_one_array()
            request.check(_entry(item))
            return _describe(item, None, request)[0]
        _refuse_results(item, request.name)
        name, notes = _choose(item, request)
        source = _describe(item[name], name, request)[0]
    return replace(source, notes=notes + source.notes)


def box_reader(request: Request, name: str, stack: ExitStack) -> Callable[[Box], Array]:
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
            raise InputError(
                f"{what} is compressed by the HDF5 filter {as_text(name) or code}, which is not "
                "installed. Point HDF5_PLUGIN_PATH at its plugin, or save the data with gzip."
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


def _choose(group: h5py.Group, request: Request) -> tuple[str, tuple[str, ...]]:
    # Looking a name up follows links, which a walk does not, and spares a large file the walk.
    if request.dataset and isinstance(named := group.get(request.dataset), h5py.Dataset):
        return request.choose({request.dataset.removeprefix("/"): _entry(named)})
    entries = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not (item.ndim == 1 and item.is_scale):
            entries[as_text(name)] = _entry(item)

    group.visititems(visit)
    return request.choose(entries)


def _describe(dataset: h5py.Dataset, name: str | None, request: Request) -> tuple[Source, Packing]:
    """A source that reads through `dataset`, independently of other processes."""
    what = request.describe(name)
    check_filters(dataset, what)
    scales = [next(iter(dimension.values()), None) for dimension in dataset.dims]
    holders = [dataset.file, dataset, *(scale for scale in scales if scale is not None)]
    netcdf = any(mark in holder.attrs for holder in holders for mark in _NETCDF_MARKS)
    packing = Packing(what, dataset.attrs, dataset.dtype, netcdf=netcdf)

    def read(box: Box) -> Array:
        with reading(request.name):
            return packing.unpack(dataset[box])

    source = Source(
        shape=dataset.shape,
        read=read,
        format="netCDF 4" if netcdf else "HDF5",
        dtype=dataset.dtype.name,
        dataset=name,
        axes=informative(map(_axis, dataset.dims, scales, dataset.shape)),
        notes=packing.notes,
        grain=dataset.chunks,
    )
    return source, packing


def _axis(dimension: Any, scale: h5py.Dataset | None, size: int) -> Axis:
    label = as_text(dimension.label)
    if scale is None:
        return Axis(label or None)
    title, leaf = as_text(scale.attrs.get("NAME", "")), (scale.name or "").rpartition("/")[2]
    if title.startswith(_BARE_DIMENSION):
        return Axis(label or leaf)
    values = scale[()] if scale.shape and scale.shape[0] == size else None
    if values is not None and scale.dtype.kind in "iuf":
        values = Packing(repr(leaf), scale.attrs, scale.dtype, netcdf=False).unpack(values)
    return Axis(label or title or leaf or None, axis_values(values, size))
