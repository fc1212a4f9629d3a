"""Sources for inputs that list their entries."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, Shape
from mpiparo.errors import InputError
from mpiparo.formats.hints import KEEP_DUPLICATES
from mpiparo.formats.readers.doubts import Offer
from mpiparo.formats.readers.memory import first_repeat, positions
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.source import UNLISTED, Entries, Listing, Source

MERGES = Offer(duplicates="mean", meaning="of means"), Offer(duplicates="sum", meaning="of sums")
_ADVICE = "Only decompose, scan, validate, project, rank1, convert and info take it as it is."


def listed_source(
    request: Request,
    shape: Shape,
    entries: Entries,
    format: str,
    absent: str = "zero",
    on_repeat: Callable[[int, int], InputError] | None = None,
    **details: Any,
) -> Source:
    """`absent` is the format's own meaning. Without `on_repeat`, its repeats are added up."""
    request.check(Entry(shape, entries[1].dtype), details.get("dataset"))
    kinds = (np.int32 if size < 2**31 else np.int64 for size in shape)
    indices = [own.astype(kind, copy=False) for own, kind in zip(entries[0], kinds, strict=True)]
    dtype = entries[1].dtype.name
    indices, values = merged((indices, entries[1]), request, on_repeat)
    values = np.ascontiguousarray(values, values.dtype if values.dtype.kind == "f" else float)
    listing = Listing(
        count=len(values),
        read=lambda run: ([index[run] for index in indices], values[run]),
        absent=request.hints.absent or absent,
        has_gaps=bool(np.isnan(values).any()),
    )
    if merges := len(entries[1]) - len(values):
        details["notes"] = (*details.get("notes", ()), f"Merged {merges} duplicate entries.")
    return listing_source(request, shape, listing, format, dtype, **details)


def sparse_matrix_source(request: Request, matrix: Any, format: str, **details: Any) -> Source:
    """From a sparse matrix or array of SciPy's."""
    found = matrix.tocoo()
    return listed_source(request, found.shape, ([*found.coords], found.data), format, **details)


def listing_source(
    request: Request, shape: Shape, listing: Listing, format: str, dtype: str, **details: Any
) -> Source:
    """With a note on what the unlisted entries are."""
    read = dense_reader(shape, listing, lambda: request.check_fits(shape, advice=_ADVICE))
    if request.hints.duplicates != KEEP_DUPLICATES and (count := math.prod(shape) - listing.count):
        words = ("zeros", "missing") if listing.absent == "zero" else ("missing", "zero")
        note = f"The {count} absent entries are {words[0]}; --absent {words[1]} changes that."
        details["notes"] = (*details.get("notes", ()), note)
    return Source(shape=shape, read=read, format=format, dtype=dtype, listing=listing, **details)


def dense_reader(
    shape: Shape, listing: Listing, check: Callable[[], None]
) -> Callable[[Box], Array]:
    """Makes the dense tensor on first use, unless `check` refuses that."""

    @functools.cache
    def dense() -> Array:
        check()
        indices, values = listing.read(slice(0, listing.count))
        array = np.zeros(shape, values.dtype)
        if listing.absent != "zero":
            array.fill(UNLISTED[listing.absent])
        array[tuple(indices)] = values
        return array

    return lambda box: dense()[box]


def merged(
    entries: Entries, request: Request, on_repeat: Callable[[int, int], InputError] | None
) -> Entries:
    """One row of values for each place, as `--duplicates` says. NaN counts only if it is alone."""
    (indices, values), rule = entries, request.hints.duplicates
    if rule == KEEP_DUPLICATES or (rows := first_repeat(indices)) is None:
        return entries
    if rule is None and on_repeat is not None:
        raise on_repeat(*rows)
    places = positions(indices)
    order = np.argsort(places, kind="stable")
    firsts, values = np.flatnonzero(np.diff(places[order], prepend=-1)), values[order].astype(float)
    known = ~np.isnan(values)
    with np.errstate(all="ignore"):
        counts = np.add.reduceat(known, firsts, dtype=float)
        sums = np.add.reduceat(np.where(known, values, 0), firsts)
        values = sums / (counts if rule == "mean" else np.sign(counts))
    return [index[order[firsts]] for index in indices], values


def absent_for(fill: Any, name: str) -> str:
    """What the unlisted entries of pydata's sparse arrays are, from their fill value."""
    if fill == fill and fill != 0:
        raise InputError(f"{name} has the fill value {fill}. Give one of 0, or of NaN.")
    return "zero" if fill == 0 else "missing"


def check_inside(indices: Sequence[Array], shape: Shape, name: str) -> None:
    for mode, (index, size) in enumerate(zip(indices, shape, strict=True)):
        if len(index) and not 0 <= index.min() <= index.max() < size:
            raise InputError(
                f"{name} has an index outside the {size} of mode {mode}. Correct it, or the shape."
            )
