"""Tensors given entry by entry, and FROSTT's format, which is nothing more."""

import itertools
import math
import re

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.listed import MERGES, listed_source
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.text.words import Words
from mpiparo.formats.source import Entries, Source

_LARGEST_INDEX = 2**53


def text_source(
    words: Words, request: Request, shape: Shape, entries: Entries, format: str
) -> Source:
    """The tensor whose entries are the remaining lines."""

    def repeated(first: int, second: int) -> InputError:
        return Doubt(
            f"lines {words.line_of_row(first)} and {words.line_of_row(second)} of {request.name} "
            "have duplicate coordinates.",
            MERGES,
            "Or give replicates a mode of their own.",
        )

    notes = tuple(words.document.notes)
    return listed_source(request, shape, entries, format, on_repeat=repeated, notes=notes)


def split_entries(words: Words, grid: Array, *offers: Offer) -> tuple[Array, Array]:
    """The lines of a grid, as a row of indices per mode, and the values."""
    columns = grid[:, :-1].T
    kind = (
        np.int32
        if columns.size and np.abs([columns.min(), columns.max()]).max() < 2**31
        else np.int64
    )
    with np.errstate(invalid="ignore"):
        indices: Array = columns.astype(kind, order="C")
    if not (valid := (indices == columns) & (indices >= 0) & (indices < _LARGEST_INDEX)).all():
        row, mode = np.argwhere(~valid.T)[0]
        place = words.document.at(words.line_of_row(int(row)))
        raise Doubt(
            f"{place}: {columns[mode, row]:g} is not an index.", offers, "Correct the line."
        )
    return indices, grid[:, -1].copy()


def read_frostt(words: Words, grid: Array, request: Request) -> Source:
    """The tensor whose nonzeros are the lines of a file without a header."""
    indices, values = split_entries(words, grid, Offer("long"), Offer("matrix"))
    bases = np.minimum(indices.min(axis=1), 1)
    indices -= bases[:, None]
    shape = tuple(int(last) + 1 for last in indices.max(axis=1))
    note = f"Read as FROSTT coordinates of a {format_shape(shape)} tensor, {_counting(bases)}."
    words.document.notes.append(note)
    return text_source(words, request, shape, ([*indices], values), "FROSTT")


def _counting(bases: Array) -> str:
    if (bases == bases[0]).all():
        return f"counted from {bases[0]}"
    columns = ", ".join(str(column + 1) for column in np.flatnonzero(bases == 0))
    return f"counted from 0 in column {columns} and from 1 in the others"


def take_sizes(words: Words) -> tuple[Shape, int] | None:
    """Move past the two lines of extended FROSTT, and give the sizes and the count of entries."""
    rows = [row for _, row in itertools.islice(words.rows(words.line), 3)]
    if len(rows) < 3 or len(rows[0]) != 2:
        return None
    if not all(re.fullmatch(r"\d{1,18}", word) for word in rows[0] + rows[1]):
        return None
    order, count = map(int, rows[0])
    shape = tuple(map(int, rows[1]))
    if order < 2 or [len(shape), len(rows[2])] != [order, order + 1] or count > math.prod(shape):
        return None
    for _ in range(2):
        words.take("the sizes")
    return shape, count
