"""The entries of a dataset that were never written, for which HDF5 returns a fill value."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import h5py
import numpy as np

from mpiparo.arrays import Array, Box, Shape
from mpiparo.formats.readers.packing import Packing, is_marker


@dataclass(frozen=True)
class Holes:
    """`absent` tells, from a box and its stored entries, which of them are no data."""

    absent: Callable[[Box, Array], Array] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def applied(self, box: Box, stored: Array, values: Array) -> Array:
        if self.absent is None or not (absent := self.absent(box, stored)).any():
            return values
        return np.where(absent, np.nan, values)


def holes_of(dataset: h5py.Dataset, what: str, packing: Packing) -> Holes:
    """Chunks that were never written are missing, unless they are zeros, as in sparse data."""
    fill = fill_of(dataset)
    if dataset.external or packing.is_missing(fill):
        return Holes()
    if is_marker(fill):
        note = f"Entries equal to {fill}, the dataset's fill value, are missing."
        return Holes(lambda box, stored: stored == fill, (note,))
    chunks, grid, count = dataset.chunks or dataset.shape, _grid(dataset), _count(dataset)
    if count >= math.prod(grid):
        return Holes()
    share = f"{math.prod(grid) - count} of the {math.prod(grid)} chunks" if count else "the entries"
    if fill == 0:
        warning = f"{share} of {what} were never written, and count as zeros. If they are "
        return Holes(warnings=(warning + "missing entries, give --mask or --missing-value 0.",))
    written = _written(dataset, grid, count)

    def absent(box: Box, stored: Array) -> Array:
        places = (np.arange(s.start, s.stop) // side for s, side in zip(box, chunks, strict=True))
        return ~written[np.ix_(*places)]

    note = (
        f"Missing, since never written: {share}. Elsewhere the fill value counts as data, unless "
        f"you give --missing-value {fill}."
    )
    return Holes(absent, (note,))


def is_complete(dataset: h5py.Dataset) -> bool:
    """Whether the file has storage for every entry."""
    return not dataset.is_virtual and _count(dataset) >= math.prod(_grid(dataset))


def _grid(dataset: h5py.Dataset) -> Shape:
    """A dataset without chunks counts as one chunk."""
    sides = dataset.chunks or dataset.shape
    return tuple(-(-size // side) for size, side in zip(dataset.shape, sides, strict=True))


def _count(dataset: h5py.Dataset) -> int:
    return dataset.id.get_num_chunks() if dataset.chunks else int(dataset.id.get_storage_size() > 0)


def fill_of(dataset: h5py.Dataset) -> np.generic:
    undefined = h5py.h5d.FILL_VALUE_UNDEFINED
    defined = dataset.id.get_create_plist().fill_value_defined() != undefined
    return dataset.dtype.type(dataset.fillvalue if defined else 0)


def _written(dataset: h5py.Dataset, grid: Shape, count: int) -> Array:
    written, corners = np.zeros(grid, bool), list[tuple[int, ...]]()
    # Asking for each chunk by its number takes quadratic time, but old builds have no other way.
    if count and hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    else:
        corners = [dataset.id.get_chunk_info(k).chunk_offset for k in range(count)]
    if corners:
        written[tuple((np.array(corners) // dataset.chunks).T)] = True
    return written
