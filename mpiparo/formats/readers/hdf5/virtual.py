"""Virtual datasets, in which HDF5 puts the fill value wherever a source is lacking."""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import h5py
import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5
from mpiparo.formats.readers.hdf5.links import follow, locate
from mpiparo.formats.readers.hdf5.unwritten import Holes, fill_of
from mpiparo.formats.readers.packing import is_marker

_DEEPEST = 8
# A regular selection: in each mode the start, the stride, the count and the length of its blocks.
_Slab = list[tuple[int, int, int, int]]


class LocksDifferError(InputError):
    """HDF5 opens sources with the dataset's own setting, which must match that of open files."""


def holes_of(dataset: h5py.Dataset, what: str) -> Holes:
    """The entries that have no source, once it is known that every source can be reached."""
    sources = list(_sources(dataset, what, 0))
    if any(locks for locks, _ in sources) and not _has_locks(dataset.file):
        raise LocksDifferError(
            f"{what} is a virtual dataset with a source file that this program has open. "
            "Close that first, or open it with locking=False."
        )
    markers = {fill for _, fill in sources if is_marker(fill)}
    slabs = [s for each in dataset.virtual_sources() for s in _slabs(each.vspace, dataset.shape)]
    sizes = (math.prod(count * block for *_, count, block in slab) for slab in slabs)
    unmapped = math.prod(dataset.shape) - sum(sizes)
    corners = np.array([[start for start, *_ in slab] for slab in slabs]).reshape(-1, dataset.ndim)
    ends = [[start + step * (count - 1) + n for start, step, count, n in slab] for slab in slabs]
    limits = np.array(ends).reshape(corners.shape)

    def absent(box: Box, stored: Array) -> Array:
        lacking = np.full(extent(box), unmapped > 0)
        near = (corners < [s.stop for s in box]) & (limits > [s.start for s in box])
        for index in np.flatnonzero(near.all(axis=1)) if unmapped > 0 else ():
            lacking[np.ix_(*map(_within, slabs[index], box))] = False
        return functools.reduce(np.logical_or, (stored == fill for fill in markers), lacking)

    notes = [f"The {unmapped} entries that have no source are missing."] * (unmapped > 0)
    notes += [f"Entries equal to {fill}, a source's fill value, are missing." for fill in markers]
    return Holes(absent if notes else None, tuple(notes))


def _sources(dataset: h5py.Dataset, what: str, depth: int) -> Iterator[tuple[bool, np.generic]]:
    """Check every source. Gives whether its file is open with locks, and its fill value."""
    for mapping in dataset.virtual_sources():
        for file_name, name in _names(mapping, dataset.shape):
            with ExitStack() as stack:
                source = _open(dataset, file_name, name, what, stack)
                _check_size(source, mapping, f"{what} is a virtual dataset, whose source {name}")
                yield _has_locks(source.file), fill_of(source)
                if source.is_virtual and depth < _DEEPEST:
                    yield from _sources(source, what, depth + 1)


def _names(mapping: Any, shape: Shape) -> Iterator[tuple[str, str]]:
    """In a mapping without an end, %b stands for the number of a block."""
    names = mapping.file_name, mapping.dset_name
    numbered = any("%b" in name.replace("%%", "") for name in names)
    blocks = max(count for *_, count, _ in _slabs(mapping.vspace, shape)[0]) if numbered else 1
    for block in range(blocks):
        file, name = ("%".join(p.replace("%b", str(block)) for p in n.split("%%")) for n in names)
        yield file, name


def _open(dataset: h5py.Dataset, file: str, name: str, what: str, stack: ExitStack) -> h5py.Dataset:
    holder, lost = dataset.file, f"{what} is a virtual dataset, whose source"
    if file != ".":
        if (path := locate(file, holder.filename, "HDF5_VDS_PREFIX")) is None:
            raise InputError(f"{lost} file {file} is not there. Put it beside {holder.filename}.")
        try:
            holder = stack.enter_context(open_hdf5(path))
        except OSError as error:
            raise InputError(
                f"{lost} file {path} cannot be opened: {error}. Copy it again."
            ) from error
    if not isinstance(source := follow(holder, name, stack), h5py.Dataset):
        raise InputError(f"{lost} {name} is not in {holder.filename}. Restore it.")
    return source


def _check_size(source: h5py.Dataset, mapping: Any, what: str) -> None:
    if _is_endless(mapping.vspace) or not mapping.vspace.get_select_npoints():
        return
    if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        fits = source.size == mapping.vspace.get_select_npoints()
    else:
        last = mapping.src_space.get_select_bounds()[1]
        fits = len(last) == source.ndim and bool(np.less(last, source.shape).all())
    if not fits:
        raise InputError(
            f"{what} in {source.file.filename} is {format_shape(source.shape)}, which is not the "
            "size that it was mapped with. Restore the source, or make the virtual dataset again."
        )


def _has_locks(file: h5py.File) -> bool:
    properties = file.id.get_access_plist()
    return hasattr(properties, "get_file_locking") and bool(properties.get_file_locking()[0])


def _is_endless(space: Any) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return h5py.h5s.UNLIMITED in itertools.chain(*space.get_regular_hyperslab())


def _slabs(space: Any, shape: Shape) -> list[_Slab]:
    """A selection as regular ones, cut off at the dataset's present end."""
    kind = space.get_select_type()
    if kind != h5py.h5s.SEL_HYPERSLABS:
        return [[(0, 1, 1, size) for size in shape]] * (kind == h5py.h5s.SEL_ALL)
    if not space.is_regular_hyperslab():
        blocks = space.get_select_hyper_blocklist().tolist()
        return [[(a, 1, 1, b - a + 1) for a, b in zip(*block, strict=True)] for block in blocks]
    slab = []
    for start, step, count, length, size in zip(*space.get_regular_hyperslab(), shape, strict=True):
        room = max(0, size - start)
        slab.append((start, step, min(count, -(-room // step)), min(length, room)))
    return [slab]


def _within(side: tuple[int, int, int, int], span: slice) -> Array:
    start, step, count, length = side
    offsets = np.arange(span.start, span.stop) - start
    blocks = np.minimum(offsets // step, count - 1)
    return (blocks >= 0) & (offsets - blocks * step < length)
