"""Zarr arrays and groups, with the conventions that xarray takes over from netCDF."""

import base64
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.formats.readers.axes import informative
from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.packing import Packing, coordinate_values, is_marker
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_KIND = "a Zarr store"


def open_zarr(request: Request, stack: ExitStack) -> Source:
    """Open an array in a folder or a zip file, for reading by boxes."""
    path = Path(request.name)
    with library("zarr", request, _KIND) as zarr:
        kind = zarr.storage.LocalStore if path.is_dir() else zarr.storage.ZipStore
        store = kind(path, read_only=True)
        root = zarr.open(store=store, mode="r")
        stack.callback(store.close)
        if isinstance(root, zarr.Array):
            request.expect_one_array()
            request.check(Entry(root.shape, root.dtype))
            return _source({"": root}, "", request)
        arrays = {k: v for k, v in root.members(max_depth=None) if isinstance(v, zarr.Array)}
        entries = {name: Entry(array.shape, array.dtype) for name, array in arrays.items()}
        return chosen_source(entries, request, lambda name: _source(arrays, name, request))


def _source(arrays: dict[str, Any], name: str, request: Request) -> Source:
    array = arrays[name]
    packing = Packing(request.describe(name), _attributes(array), array.dtype, netcdf=False)

    def read(box: Box) -> Array:
        with library("zarr", request, _KIND):
            return packing.unpack(array[box])

    return Source(
        shape=array.shape,
        read=read,
        format="Zarr",
        dtype=array.dtype.name,
        dataset=name or None,
        axes=informative(_axis(arrays, name, dimension) for dimension in _dimensions(array)),
        notes=packing.notes + _absent_chunks(array, packing),
        sliceable=True,
        grain=array.chunks,
    )


def _dimensions(array: Any) -> list[str | None]:
    names = getattr(array.metadata, "dimension_names", None)
    return list(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))


def _attributes(array: Any) -> dict[str, Any]:
    """xarray keeps `_FillValue` as the fill value in version 2, and in base 64 in version 3."""
    attributes, fill = dict(array.attrs), array.metadata.fill_value
    if array.dtype.kind not in "iuf":
        return {}
    if isinstance(encoded := attributes.get("_FillValue"), str) and encoded.endswith("="):
        (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(encoded))
    elif fill is not None and ("_ARRAY_DIMENSIONS" in attributes or is_marker(fill)):
        attributes.setdefault("_FillValue", fill)
    return attributes


def _absent_chunks(array: Any, packing: Packing) -> tuple[str, ...]:
    """Zarr does not store a chunk that holds only the fill value, so a lost one looks the same."""
    fill = packing.unpack(np.full(1, array.fill_value or 0, array.dtype))[0]
    if np.isnan(fill) or not (absent := array.nchunks - array.nchunks_initialized):
        return ()
    return (f"{absent} of the {array.nchunks} chunks are not stored, and count as {fill}.",)


def _axis(arrays: dict[str, Any], name: str, dimension: str | None) -> Axis:
    scale = arrays.get(name[: name.rfind("/") + 1] + (dimension or ""))
    if not dimension or scale is None or _dimensions(scale) != [dimension]:
        return Axis(dimension)
    return Axis(dimension, coordinate_values(dimension, scale[:], _attributes(scale)))
