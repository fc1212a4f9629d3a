"""Khatri-Rao products, a few rows at a time, and the cut that turns a tensor into a matrix."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape, extent, tiles, whole

# Entries in a tile: small enough to stay in cache, large enough for full-speed matrix products.
TILE = 2**17
_FEWEST_ROWS = 256


@functools.lru_cache(maxsize=256)
def balanced_cut(shape: Shape, tall: bool = False) -> int:
    """How many leading modes index the rows, so that rows plus columns are fewest.

    `tall` breaks ties. Contractions are faster with a wide matrix, and rebuilding with a tall one.
    """
    cuts = sorted(range(1, len(shape)), reverse=tall)
    return min(cuts, key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]))


@functools.lru_cache(maxsize=256)
def row_tiles(shape: Shape, rows: int) -> tuple[tuple[Box, slice], ...]:
    """Boxes of at most `rows` entries, each with the run of flat indices that it covers."""
    runs, start = [], 0
    for box in tiles(whole(shape), rows):
        stop = start + math.prod(extent(box))
        runs.append((box, slice(start, stop)))
        start = stop
    return tuple(runs)


def rows_per_tile(columns: int, wanted: int = 0) -> int:
    """How many rows of a Khatri-Rao product to form at once: few, unless more are wanted."""
    most = 2 * TILE // max(1, columns)
    return max(_FEWEST_ROWS, most // 8, min(most, wanted))


def as_columns(vectors: Array, dtype: DTypeLike) -> Array:
    """(B, K, I) as a contiguous (B, I, K), the layout in which products are formed fastest."""
    return np.ascontiguousarray(vectors.mT, dtype=dtype)


def khatri_rao(columns: Sequence[Array], box: Box) -> Array:
    """The rows, within a box, of the Khatri-Rao product of (B, I_n, K) matrices: (B, rows, K)."""
    product = columns[0][:, box[0]]
    for matrix, side in zip(columns[1:], box[1:], strict=True):
        outer = product[:, :, None] * matrix[:, None, side]
        starts, left, right, count = outer.shape
        product = outer.reshape(starts, left * right, count)
    return product
