"""The shape and the axes of a dataset, from its dimension scales and netCDF's conventions."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.formats.readers.axes import as_text, informative
from mpiparo.formats.readers.packing import calendar_in, coordinate_axis
from mpiparo.model import Axis

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
# What h5py raises for a reference that leads nowhere.
_DANGLING = (KeyError, OSError, RuntimeError, TypeError, ValueError)


class Frame(NamedTuple):
    """In netCDF, `shape` can exceed what is stored: variables grow only as they are written."""

    shape: Shape
    axes: tuple[Axis, ...]
    netcdf: bool
    notes: tuple[str, ...]


def frame_of(dataset: h5py.Dataset) -> Frame:
    scales, lost = _scales(dataset)
    holders = [dataset.file, dataset, *(scale for scale in scales if scale is not None)]
    netcdf = any(mark in holder.attrs for holder in holders for mark in _NETCDF_MARKS)
    shape = tuple(
        max(size, *_lengths(scale)) if netcdf and scale is not None and most is None else size
        for size, most, scale in zip(dataset.shape, dataset.maxshape, scales, strict=True)
    )
    notes = ["The dimension scales are in another file, so their values are unknown."] * lost
    if shape != dataset.shape:
        notes.append(
            f"Only {format_shape(dataset.shape)} entries were written; the rest are missing."
        )
    axes = informative(map(_axis, dataset.dims, scales, shape))
    return Frame(shape, axes, netcdf, tuple(notes))


def _scales(dataset: h5py.Dataset) -> tuple[list[h5py.Dataset | None], bool]:
    """Each mode's first scale. A copied dataset still refers to addresses in its old file."""
    if dataset.is_scale and "_Netcdf4Coordinates" in dataset.attrs:
        return [_by_number(dataset, k) for k in dataset.attrs["_Netcdf4Coordinates"]], False
    scales: list[h5py.Dataset | None] = [None] * dataset.ndim
    try:
        for mode, references in enumerate(dataset.attrs.get("DIMENSION_LIST", ())):
            for reference in references[:1]:
                scales[mode] = scale = dataset.file[reference]
                if not (isinstance(scale, h5py.Dataset) and scale.is_scale):
                    return [None] * dataset.ndim, True
    except _DANGLING:
        return [None] * dataset.ndim, True
    return scales, False


def _by_number(dataset: h5py.Dataset, number: int) -> h5py.Dataset | None:
    """A scale cannot have scales, so netCDF lists the numbers of its dimensions instead."""
    group = dataset.parent
    while True:
        for item in group.values():
            scale = isinstance(item, h5py.Dataset) and item.is_scale
            if scale and item.attrs.get("_Netcdf4Dimid") == number:
                return item
        if group.name == "/":
            return None
        group = group.parent


def _lengths(scale: h5py.Dataset) -> Iterator[int]:
    """An unlimited dimension is as long as its longest variable."""
    yield scale.shape[0]
    with contextlib.suppress(*_DANGLING):
        for reference, mode in scale.attrs.get("REFERENCE_LIST", ()):
            yield scale.file[reference].shape[mode]


def _axis(dimension: Any, scale: h5py.Dataset | None, size: int) -> Axis:
    label = as_text(dimension.label)
    if scale is None:
        return Axis(label or None)
    title, leaf = as_text(scale.attrs.get("NAME", "")), (scale.name or "").rpartition("/")[2]
    if title.startswith(_BARE_DIMENSION):
        return Axis(label or leaf)
    # Our own files number their scales.
    leaf = "" if leaf.isdecimal() else leaf
    return Axis(
        label or title or leaf or None, _values(scale, leaf, size), calendar_in(scale.attrs)
    )


def _values(scale: h5py.Dataset, name: str, size: int) -> Array | None:
    if not scale.shape or (scale.ndim > 1 and scale.dtype.kind != "S"):
        return None
    length = scale.shape[0]
    if length != size and not (0 < length < size and scale.maxshape[0] is None):
        return None
    values = coordinate_axis(name, scale[()], scale.attrs).values
    if values is None or length == size:
        return values
    return np.append(values, ["" if values.dtype.kind in "UO" else np.nan] * (size - length))
