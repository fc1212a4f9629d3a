"""Tensors given entry by entry, and FROSTT's format, which is nothing more."""

import itertools
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.memory import SPARSE_ADVICE, first_repeat
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.text.words import Words

_LARGEST_INDEX = 2**53
_ADVICE = "Correct the line; or, if these are no coordinates, add --read-as matrix or long."


def scatter(
    request: Request,
    shape: Shape,
    indices: Sequence[Array],
    values: Array,
    line_of: Callable[[int], int],
) -> Array:
    """The dense tensor, with zeros wherever no row gives a value. Repeats are refused."""
    request.check(Entry(shape, values.dtype))
    request.check_fits(shape, advice=SPARSE_ADVICE)
    if rows := first_repeat(indices):
        raise InputError(
            f"lines {line_of(rows[0])} and {line_of(rows[1])} of {request.name} have "
            "duplicate coordinates. Keep one row per entry: add or average the repeats, or give "
            "replicates a mode of their own."
        )
    array = np.zeros(shape)
    array[tuple(indices)] = values
    return array


def split_entries(words: Words, grid: Array, advice: str) -> tuple[Array, Array]:
    """The lines of a grid, as a row of indices per mode, and the values."""
    indices = grid[:, :-1]
    valid = (indices >= 0) & (indices < _LARGEST_INDEX) & (indices == np.floor(indices))
    if not valid.all():
        row, mode = np.argwhere(~valid)[0]
        raise InputError(
            f"{words.document.at(words.line_of_row(int(row)))}: {indices[row, mode]:g} is not an "
            f"index. {advice}"
        )
    return indices.T.astype(np.intp, order="C"), grid[:, -1]


def read_frostt(words: Words, grid: Array, request: Request) -> Array:
    """The tensor whose nonzeros are the lines of a file without a header."""
    indices, values = split_entries(words, grid, _ADVICE)
    bases = np.minimum(indices.min(axis=1), 1)
    indices -= bases[:, None]
    shape = tuple(int(last) + 1 for last in indices.max(axis=1))
    array = scatter(request, shape, [*indices], values, words.line_of_row)
    note = f"Read as FROSTT coordinates of a {format_shape(shape)} tensor, {_counting(bases)}."
    if absent := array.size - len(values):
        note += (
            f" The {absent} absent entries are zeros; with --read-as long they would be missing."
        )
    words.document.notes.append(note)
    return array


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
