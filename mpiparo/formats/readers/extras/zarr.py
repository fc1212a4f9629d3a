"""Zarr arrays and groups, with the conventions that xarray takes over from netCDF."""

import base64
import contextlib
import math
import struct
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.errors import some
from mpiparo.formats.readers.axes import informative
from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.packing import Packing, coordinate_axis, is_marker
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
        arrays, strange = _members(root, path, zarr)
        if (wanted := (request.dataset or "").strip("/")) in strange or (strange and not arrays):
            raise strange.get(wanted) or next(iter(strange.values()))
        entries = {name: Entry(array.shape, array.dtype) for name, array in arrays.items()}
        source = chosen_source(entries, request, lambda name: _source(arrays, name, request))
    note = f"Passed over {some(list(map(repr, strange)))}, which zarr cannot read."
    return replace(source, notes=source.notes + (note,) * bool(strange))


def _members(root: Any, path: Path, zarr: Any) -> tuple[dict[str, Any], dict[str, Exception]]:
    """The arrays of a group. Where one is beyond the library, each is opened by itself."""
    with contextlib.suppress(ValueError, TypeError, KeyError):
        return {k: v for k, v in root.members(max_depth=None) if isinstance(v, zarr.Array)}, {}
    if path.is_dir():
        files = [p.relative_to(path) for name in (".zarray", "zarr.json") for p in path.rglob(name)]
    else:
        with zipfile.ZipFile(path) as archive:
            files = [Path(n) for n in archive.namelist() if n.endswith((".zarray", "zarr.json"))]
    arrays, strange = {}, dict[str, Exception]()
    for name in sorted({file.parent.as_posix() for file in files} - {"."}):
        try:
            if isinstance(item := root[name], zarr.Array):
                arrays[name] = item
        except (ValueError, TypeError, KeyError) as error:
            strange[name] = error
    return arrays, strange


def _source(arrays: dict[str, Any], name: str, request: Request) -> Source:
    array = arrays[name]
    known = _attributes(array), array.dtype, array.shape, _dimensions(array)
    packing = Packing(request.describe(name), *known, netcdf=False)

    def read(box: Box) -> Array:
        with library("zarr", request, _KIND):
            return packing.unpack(array[box], box)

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
    fill, unit = np.full(1, array.fill_value or 0, array.dtype), array.shards or array.chunks
    count = math.prod(-(-size // step) for size, step in zip(array.shape, unit, strict=True))
    stored = array.nchunks_initialized
    # Later versions count the chunks of the stored shards, and earlier ones the shards.
    if array.shards and hasattr(array, "_nshards_initialized"):
        stored //= math.prod(array.shards) // math.prod(array.chunks)
    if packing.is_missing(fill[0]) or stored >= count:
        return ()
    kind, value = "shards" if array.shards else "chunks", packing.unpack(fill).flat[0]
    return (f"{count - stored} of the {count} {kind} are not stored, and count as {value}.",)


def _axis(arrays: dict[str, Any], name: str, dimension: str | None) -> Axis:
    scale = arrays.get(name[: name.rfind("/") + 1] + (dimension or ""))
    if not dimension or scale is None or _dimensions(scale) != [dimension]:
        return Axis(dimension)
    return coordinate_axis(dimension, scale[:], _attributes(scale))
