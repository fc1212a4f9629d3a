"""Tensors given entry by entry, and FROSTT's format, which is nothing more."""

from collections.abc import Callable, Sequence

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.memory import SPARSE_ADVICE
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.text.words import Words

_LARGEST_INDEX = 2**53


def scatter(
    request: Request,
    shape: Shape,
    indices: Sequence[Array],
    values: Array,
    absent: float,
    line_of: Callable[[int], int],
) -> Array:
    """The dense tensor, with `absent` wherever no row gives a value. Repeats are refused."""
    request.check(Entry(shape, values.dtype))
    advice = SPARSE_ADVICE if absent == 0 else "Check that every column but one is a mode."
    request.check_fits(shape, advice=advice)
    places = np.ravel_multi_index(tuple(indices), shape)
    ordered = np.sort(places)
    if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        first, second = np.flatnonzero(places == repeated[0])[:2]
        raise InputError(
            f"lines {line_of(int(first))} and {line_of(int(second))} of {request.name} have "
            "duplicate coordinates. Keep one row per entry: add or average the repeats, or give "
            "replicates a mode of their own."
        )
    array = np.zeros(shape) if absent == 0 else np.full(shape, absent)
    array.reshape(-1)[places] = values
    return array


def read_entries(words: Words, order: int, advice: str) -> tuple[Array, Array]:
    """The remaining lines, as a row of indices per mode, and the values."""
    grid = words.grid(order + 1)
    indices = grid[:, :-1]
    valid = (indices >= 0) & (indices < _LARGEST_INDEX) & (indices == np.floor(indices))
    if not valid.all():
        row, mode = np.argwhere(~valid)[0]
        raise InputError(
            f"{words.document.at(words.line_of_row(int(row)))}: {indices[row, mode]:g} is not an "
            f"index. {advice}"
        )
    return indices.T.astype(np.intp, order="C"), grid[:, -1]


def read_frostt(words: Words, order: int, request: Request) -> Array:
    """The tensor whose nonzeros are the lines of a file without a header."""
    advice = (
        "Text without a header is read as FROSTT: whole-number indices, then a value. "
        "Give a long table a header row; save a matrix or a wide table as .npy or .mat."
    )
    indices, values = read_entries(words, order, advice)
    bases = np.minimum(indices.min(axis=1), 1)
    indices -= bases[:, None]
    shape = tuple(int(last) + 1 for last in indices.max(axis=1))
    array = scatter(request, shape, [*indices], values, 0, words.line_of_row)
    note = f"Read as FROSTT coordinates of a {format_shape(shape)} tensor, {_counting(bases)}."
    if absent := array.size - len(values):
        note += f" The {absent} absent entries are zeros; under a header row they would be missing."
    words.document.notes.append(note)
    return array


def _counting(bases: Array) -> str:
    if (bases == bases[0]).all():
        return f"counted from {bases[0]}"
    columns = ", ".join(str(column + 1) for column in np.flatnonzero(bases == 0))
    return f"counted from 0 in column {columns} and from 1 in the others"
