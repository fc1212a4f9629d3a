"""The arrays of a MAT-file, in one form for both versions of the format."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.formats.readers.request import Entry
from mpiparo.formats.source import Entries


class Variable(NamedTuple):
    """An array that can be loaded on demand. Text loads as one string per row.

    `stored` is the HDF5 dataset that holds the transpose of a dense array, in version 7.3.
    `listed` loads the entries of an sptensor, which has no dense form to load.
    """

    entry: Entry
    load: Callable[[], Array]
    stored: Any = None
    listed: Callable[[], Entries] | None = None


# By the names that MATLAB would use: X, s.data, s(2).data, c{3}.
Variables: TypeAlias = dict[str, Variable]

# An object of a `classdef` class, such as a table, whose storage is not documented.
OPAQUE = Variable(Entry((), np.dtype(object)), lambda: np.empty(0))
EMPTY = Variable(Entry((0, 0), np.dtype(float)), lambda: np.empty((0, 0)))


def text_rows(codes: Array) -> Array:
    """The rows of a matrix of character codes, without their padding."""
    return np.array(["".join(map(chr, row.ravel())).rstrip() for row in codes], dtype=str)


def from_columns(shape: Shape, rows: Array, starts: Array, values: Array) -> Array:
    """The dense form of a matrix in compressed sparse columns."""
    matrix, count = np.zeros(shape, values.dtype), int(starts[-1])
    columns = np.searchsorted(starts, np.arange(min(count, len(rows))), side="right") - 1
    matrix[rows[:count], columns] = values[:count]
    return matrix
