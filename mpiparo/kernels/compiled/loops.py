"""The loops. Factors are tuples of (I_n, R) matrices, and indices tuples of vectors."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from mpiparo.arrays import Array

Arrays = tuple[Array, ...]
_TILE = 128
# Fewer entries than this do not fill the vector instructions.
_FEW = 5


def _loop(function: Callable[..., Any]) -> Callable[..., Any]:
    # Sums may be reordered, to use vector instructions. NaN and infinity keep their meaning.
    settings: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **settings)
    except RuntimeError:
        # No folder for the cache is writable.
        return numba.njit(function, **settings)


@_loop
def model_values(factors: Arrays, indices: Arrays, out: Array) -> None:
    """A model's entries, for three factors or more."""
    rank, last = factors[0].shape[1], len(factors) - 1
    products, own = np.empty((_TILE, rank), out.dtype), np.arange(_TILE).astype(indices[0].dtype)
    for first in range(0, len(out), _TILE):
        run = slice(first, first + _TILE)
        c, k = factors[last], indices[last][run]
        for mode in range(2, last):
            a, i = factors[mode], indices[mode][run]
            for e in range(len(i)):
                for r in range(rank):
                    products[e, r] = a[i[e], r] * c[k[e], r]
            c, k = products, own
        a, i, b, j, values = factors[0], indices[0][run], factors[1], indices[1][run], out[run]
        for e in range(len(i)):
            total, p, q, s = 0.0, np.uintp(i[e]), np.uintp(j[e]), np.uintp(k[e])
            for r in range(rank):
                total += a[p, r] * b[q, r] * c[s, r]
            values[e] = total


@_loop
def row_systems(
    factors: Arrays,
    indices: Arrays,
    batches: tuple[Array, Array, Array],
    weights: Array,
    targets: Array,
    grams: Array,
    sums: Array,
) -> None:
    """Add Σ w zzᵀ and Σ t z to each batch's row, where z is the product of the factors' rows.

    `batches` has their rows, lengths and entries. Empty weights are ones, and empty targets zeros.
    """
    (rows, lengths, entries), rank = batches, factors[0].shape[1]
    order, a, i, b, j = len(factors), factors[0], indices[0], factors[-1], indices[-1]
    # Zeros fill the components up to a multiple of four.
    z, scaled = np.zeros((rank + 3, entries.shape[1])), np.zeros((2, entries.shape[1]))
    w, t, block = np.ones(entries.shape[1]), np.zeros(entries.shape[1]), np.empty((2, 4))
    for batch in range(len(rows)):
        count, row = lengths[batch], rows[batch]
        for e in range(count):
            p, q = np.uintp(i[batch, e]), np.uintp(j[batch, e])
            for r in range(rank):
                z[r, e] = a[p, r] * b[q, r] if order > 1 else a[p, r]
        for mode in range(1, order - 1):
            _multiply(z, factors[mode], indices[mode][batch, :count])
        for e in range(count if len(weights) else 0):
            w[e] = weights[np.uintp(entries[batch, e])]
        for e in range(count if len(targets) else 0):
            t[e] = targets[np.uintp(entries[batch, e])]
        for e in range(count if count < _FEW else 0):
            for r in range(rank):
                sums[row, r] += t[e] * z[r, e]
                for s in range(r, rank):
                    grams[row, r, s] += w[e] * z[r, e] * z[s, e]
        for r in range(0, 0 if count < _FEW else rank, 2):
            for k in range(min(2, rank - r)):
                total = 0.0
                for e in range(count):
                    scaled[k, e] = w[e] * z[r + k, e]
                    total += t[e] * z[r + k, e]
                sums[row, r + k] += total
            for s in range(r, rank, 4):
                _products(scaled, z, s, count, block)
                for k in range(min(2, rank - r)):
                    for m in range(min(4, rank - s)):
                        grams[row, r + k, s + m] += block[k, m]
        if batch + 1 == len(rows) or rows[batch + 1] != row:
            for r in range(rank):
                for s in range(r):
                    grams[row, r, s] = grams[row, s, r]


@_loop
def _multiply(z: Array, factor: Array, index: Array) -> None:
    for e in range(len(index)):
        for r in range(factor.shape[1]):
            z[r, e] *= factor[np.uintp(index[e]), r]


@_loop
def _products(two: Array, z: Array, first: int, count: int, out: Array) -> None:
    """Two rows with four, since eight sums at once keep the processor's multipliers busy."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
    s = np.uintp(first)
    s1, s2, s3 = np.uintp(first + 1), np.uintp(first + 2), np.uintp(first + 3)
    for e in range(count):
        a, b, z0, z1, z2, z3 = two[0, e], two[1, e], z[s, e], z[s1, e], z[s2, e], z[s3, e]
        a0, a1, a2, a3 = a0 + a * z0, a1 + a * z1, a2 + a * z2, a3 + a * z3
        b0, b1, b2, b3 = b0 + b * z0, b1 + b * z1, b2 + b * z2, b3 + b * z3
    out[0, 0], out[0, 1], out[0, 2], out[0, 3] = a0, a1, a2, a3
    out[1, 0], out[1, 1], out[1, 2], out[1, 3] = b0, b1, b2, b3


@_loop
def nonnegative_rows(grams: Array, targets: Array, rows: Array, passes: int) -> None:
    """Hierarchical ALS in place, for (I, R, R) matrices and (I, R) targets and rows."""
    rank = rows.shape[1]
    slopes = np.empty(rank)
    for i in range(len(rows)):
        for r in range(rank):
            total = targets[i, r]
            for s in range(rank):
                total -= grams[i, r, s] * rows[i, s]
            slopes[r] = total
        for _ in range(passes):
            for r in range(rank):
                step = slopes[r] / grams[i, r, r]
                step = -rows[i, r] if step < -rows[i, r] else step
                rows[i, r] += step
                for s in range(rank if step else 0):
                    slopes[s] -= step * grams[i, r, s]
