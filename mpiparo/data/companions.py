"""Masks and weights: inputs that go with a tensor, entry by entry. Collective unless noted."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, format_shape, within
from mpiparo.data.grid import Grid, balanced_grid
from mpiparo.data.opening import Input, check_labels
from mpiparo.errors import InputError
from mpiparo.formats.files import paths_in
from mpiparo.formats.readers.listed import dense_reader
from mpiparo.formats.source import Source
from mpiparo.parallel.team import Team

# Powers of 2 that leave room for the squares of the data.
_SAFE_EXPONENT = {"float64": 500, "float32": 64}
_LARGEST_REMEMBERED = 2**24


def with_all_modes(given: Any, data: Source) -> object:
    """An array with fewer modes than the data, with sizes of 1 for the rest. Not collective.

    A `DataArray` is matched by the modes' names, and anything else from the last mode on.
    """
    order, names = len(data.shape), [axis.name for axis in data.axes]
    if hasattr(given, "expand_dims") and set(given.dims) <= set(names):
        return given.expand_dims([n for n in names if n not in given.dims]).transpose(*names)
    if given is None or paths_in(given) or hasattr(given, "columns"):
        return given
    try:
        lacking = order - np.ndim(given)
    except ValueError:
        return given
    is_sparse = hasattr(given, "tocoo") or hasattr(given, "todense")
    return np.asanyarray(given)[(None,) * lacking] if lacking > 0 and not is_sparse else given


def for_listed_entries(given: Any, data: Input, role: str) -> Input | None:
    """If it is a vector with a value for each listed entry. The other cells then get 1."""
    source, team = data.source, data.team

    def vector() -> Array | None:
        if source.listing is None or not (isinstance(given, list) or np.ndim(given) == 1):
            return None
        # A vector that could also run along the last mode does so, unless it came from a table.
        fits = len(given) == source.listing.count and not hasattr(given, "dims")
        if not fits or not all(map(np.isscalar, given[:1])) or paths_in(given):
            return None
        if len(given) in (1, source.shape[-1]) and not isinstance(given, Column):
            return None
        if (values := np.asarray(given)).dtype.kind not in "biuf":
            raise InputError(f"found something other than numbers in {role}. Give real numbers.")
        return values.astype(float)

    with team.together():
        values = vector() if team.is_root else None
    if not team.broadcast(values is not None) or (entries := source.listing) is None:
        return None
    listing = dataclasses.replace(
        entries, absent="one", read=lambda run: (entries.read(run)[0], np.asarray(values)[run])
    )
    read = dense_reader(source.shape, listing, lambda: None)
    own = Source(shape=source.shape, read=read, format="vector", dtype="float64", listing=listing)
    return Input(role, own, team, local=team.size == 1, joint=False)


class Column(np.ndarray[Any, Any]):
    """Values that are known to be those of the listed entries."""


def check_shape(name: str, companion: Input, data: Input) -> None:
    """Not collective."""
    own, shape = companion.source.shape, data.source.shape
    if len(own) > len(shape) or any(n not in (1, m) for n, m in zip(own, shape, strict=True)):
        what = "the weights are" if name == "weights" else f"{companion.name} is"
        each = ", or one for each listed entry" * (name == "weights" and bool(data.source.listing))
        raise InputError(
            f"{what} {format_shape(own)}, but {data.name} is {format_shape(shape)}. Give "
            f"{'a mask' if name == 'mask' else name} of the same shape, or with a size of 1 in the "
            f"modes that share their values{each}."
        )
    check_labels(data, companion, "a mask" if name == "mask" else name)


def checked_values(name: str, companion: Input, values: Array, index_of: Any) -> Array:
    """With zero for NaN. `index_of` turns a place in `values` into the tensor's. Not collective."""
    if name == "mask":
        if ((values != 0) & (values != 1) & (values == values)).any():
            raise InputError(
                f"{companion.name} holds values other than 0 and 1. "
                "Give a mask that is true or 1 where observed, and false or 0 elsewhere."
            )
        return np.asarray(values == 1)
    if len(bad := np.argwhere((values < 0) | np.isinf(values))):
        raise InputError(
            f"the weight at index ({', '.join(map(str, index_of(bad[0])))}) of {companion.name}, "
            f"counted from 0, is {values[*bad[0]]:g}. Give finite weights of 0 or more."
        )
    return np.nan_to_num(values)


def check_range(peak: float, dtype: str) -> None:
    """Of the largest weight. Not collective."""
    if abs(math.frexp(peak)[1]) > _SAFE_EXPONENT[dtype]:
        raise InputError(
            f"the largest of the weights is {peak:g}, too far from 1 for {dtype}. Divide them all "
            "by it: only their ratios shape the fit."
        )


def read_block(name: str, companion: Input, grid: Grid, box: Box, dtype: str) -> Array:
    """The mask or the weights of one box of a grid. Repeats take no memory."""
    stored, peaks = companion.source.shape, [0.0]
    with companion.team.together():
        cut = grid if stored == grid.shape else balanced_grid(stored, 1)
        own = box if stored == grid.shape else cut.box(0)
        block = np.empty(extent(own), bool if name == "mask" else dtype)

    def take(piece: Box, values: Array) -> None:
        corner = [side.start for side in piece]
        values = checked_values(name, companion, values, functools.partial(np.add, corner))
        peaks.append(float(values.max(initial=0)))
        with np.errstate(over="ignore", under="ignore"):
            block[within(piece, own)] = values

    companion.visit(cut, take)
    check_range(companion.team.largest(max(peaks))[0], dtype)
    return block if stored == grid.shape else np.broadcast_to(block, grid.shape)[box]


def are_only_gaps(weights: Array, team: Team) -> bool:
    """Whether every process's weights are all 0 or 1."""
    return not team.largest(((weights != 0) & (weights != 1)).any())[0]


def shared_part(block: Array, shape: Shape, box: Box, team: Team) -> Array | None:
    """All blocks' values, with a size of 1 in the modes along which they repeat, if any do."""
    varies = team.largest(*(_varies(block, mode) for mode in range(len(shape))))
    modes = [mode for mode, size in enumerate(shape) if size > 1 and not varies[mode]]
    if not modes or math.prod(shape) > _LARGEST_REMEMBERED * math.prod(shape[n] for n in modes):
        return None
    first = tuple(slice(0, 1) if mode in modes else slice(None) for mode in range(len(shape)))
    parts = [part for part in team.gather((box, np.array(block[first]))) if part[1].size]
    # Along those modes the processes' blocks may still differ from one another.
    starts = {mode: sorted({own[mode].start for own, _ in parts}) for mode in modes}
    whole = np.empty(
        [len(starts[n]) if n in modes else s for n, s in enumerate(shape)], block.dtype
    )
    for own, values in parts:
        slots = {n: starts[n].index(own[n].start) for n in modes}
        whole[*(slice(slots[n], slots[n] + 1) if n in modes else s for n, s in enumerate(own))] = (
            values
        )
    uneven = [mode for mode in modes if _varies(whole, mode)]
    if uneven == modes:
        return None
    for mode in modes:
        counts = np.diff([*starts[mode], shape[mode]])
        whole = whole.repeat(counts, mode) if mode in uneven else whole.take([0], mode)
    return whole


def _varies(block: Array, mode: int) -> bool:
    slices = np.moveaxis(block, mode, 0)
    if not block.size or not block.strides[mode]:
        return False
    return any(not np.array_equal(slices[0], other) for other in slices[1:])
