"""A CP model as a full tensor, one cache-sized tile at a time."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape, chunks, extent, placed, share, tiles, whole
from mpiparo.kernels.khatri_rao import (
    TILE,
    as_columns,
    balanced_cut,
    khatri_rao,
    row_tiles,
    rows_per_tile,
)

# Tiles of whole rows are contiguous, which halves the time of passes over them.
_MOST_COLUMNS = 4096
# In a lower tile, BLAS spends its time rearranging the wide factor.
_LEAST_COLUMN_BYTES = 512

# Which of how many threads asks for its share of the tiles.
Turn: TypeAlias = tuple[int, int]


def is_fortran(array: Array) -> bool:
    """Whether a batch of tensors (B, I_0, …) has its first mode fastest in memory."""
    return array[:1].flags.f_contiguous and not array[:1].flags.c_contiguous


def reverse_modes(array: Array) -> Array:
    """A view of a batch of tensors with the modes in reverse order."""
    return array.transpose(0, *range(array.ndim - 1, 0, -1))


def model_tiles(
    weights: Array,
    vectors: Sequence[Array],
    dtype: DTypeLike,
    fortran: bool = False,
    turn: Turn = (0, 1),
) -> Iterator[tuple[Box, Array]]:
    """Yield boxes that cover a batch of models, each with the models' entries (B, *extent).

    `weights` is (B, R) and `vectors[n]` is (B, R, I_n). The entries live in one buffer, which the
    caller may overwrite and the next tile will.
    """
    if fortran:
        for box, values in model_tiles(weights, vectors[::-1], dtype, turn=turn):
            yield box[::-1], reverse_modes(values)
        return
    starts, rank = weights.shape
    shape = tuple(vector.shape[-1] for vector in vectors)
    cut = balanced_cut(shape, tall=True)
    columns = [as_columns(vector, dtype) for vector in vectors[:-1]]
    columns.append(as_columns(vectors[-1] * weights[..., None], dtype))
    width = max(1, min(math.prod(shape[cut:]), _MOST_COLUMNS, rows_per_tile(rank, _MOST_COLUMNS)))
    height = max(TILE // width, _LEAST_COLUMN_BYTES // columns[0].itemsize)
    height = min(height, rows_per_tile(rank, TILE // (2 * max(1, rank))))
    height = min(height, -(-math.prod(shape[:cut]) // turn[1])) or 1
    rows = row_tiles(shape[:cut], height)
    buffer = np.empty(starts * min(height, math.prod(shape[:cut])) * width, dtype)
    for column_box, _ in row_tiles(shape[cut:], width):
        right = khatri_rao(columns[cut:], column_box).mT
        for row_box, _ in rows[share(len(rows), turn[1], turn[0])]:
            left = khatri_rao(columns[:cut], row_box)
            values = buffer[: starts * left.shape[1] * right.shape[2]]
            np.matmul(left, right, out=values.reshape(starts, left.shape[1], right.shape[2]))
            box = row_box + column_box
            yield box, values.reshape(starts, *extent(box))


def split_tile(box: Box, values: Array, limit: int) -> Iterator[tuple[Box, Array]]:
    """A tile of a batch of models, in contiguous parts of at most `limit` entries each."""
    step = -1 if is_fortran(values) else 1
    for part in _parts(values.shape[1:][::step], limit):
        yield placed(part[::step], box), values[:, *part[::step]]


@functools.lru_cache(maxsize=64)
def _parts(shape: Shape, limit: int) -> list[Box]:
    return tiles(whole(shape), limit)


def full_tensor(weights: Array, factors: Sequence[Array], box: Box | None = None) -> Array:
    """The entries of one model with (I_n, R) factors: all, or those within a box."""
    if box is not None:
        factors = [factor[side] for factor, side in zip(factors, box, strict=True)]
    tensor = np.empty([len(factor) for factor in factors])
    for tile, values in model_tiles(weights[None], [factor.T[None] for factor in factors], float):
        tensor[tile] = values[0]
    return tensor


def entries_at(weights: Array, factors: Sequence[Array], indices: Array) -> Array:
    """The entries of one model with (I_n, R) factors, at (n, N) indices."""
    values = np.empty(len(indices))
    for run in chunks(len(indices), max(1, TILE // len(weights))):
        rows = (factor.take(indices[run, mode], axis=0) for mode, factor in enumerate(factors))
        values[run] = functools.reduce(operator.imul, rows) @ weights
    return values


def squared_norms(tile: Array) -> Array:
    """The sum of squares of each tensor in a batch of tiles."""
    flat = tile.ravel(order="K")[None] if len(tile) == 1 else tile.reshape(len(tile), -1)
    return np.vecdot(flat, flat)
