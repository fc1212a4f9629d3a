"""For each index of a mode, the Gram matrix of its entries' Khatri-Rao rows.

An index's entries are cut into batches of one length, with padding of zero weight, so that a
batched matrix product does the arithmetic.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array, chunks

_LONGEST_BATCH = 128
_TILE_NUMBERS = 2**16


class RowGrams:
    def __init__(self, indices: Sequence[Array], mode: int, size: int) -> None:
        counts = np.bincount(indices[mode], minlength=size)
        length = int(np.clip(len(indices[mode]) // (4 * max(size, 1)), 2, _LONGEST_BATCH))
        batches = -(-counts // length)
        padding = batches * length - counts
        order = np.argsort(indices[mode], kind="stable")
        places = np.arange(len(order)) + np.repeat(np.cumsum(padding) - padding, counts)
        self._entries = np.zeros((batches.sum(), length), np.min_scalar_type(-len(order)))
        self._real = np.zeros(self._entries.shape, bool)
        self._entries.flat[places], self._real.flat[places] = order, True
        self._size, self._rows = size, np.repeat(np.arange(size), batches)
        self._others = {
            n: index.take(self._entries) for n, index in enumerate(indices) if n != mode
        }

    def __call__(self, factors: Sequence[Array], weights: Array | None) -> Array:
        """(size, R, R), from (I_n, R) factors and any weights of the entries."""
        rank, length = factors[next(iter(self._others))].shape[1], self._entries.shape[1]
        total = np.zeros((self._size, rank, rank))
        for run in chunks(len(self._rows), _TILE_NUMBERS // (rank * max(length, rank))):
            looked_up = (factors[n].take(index[run], axis=0) for n, index in self._others.items())
            rows, scale = functools.reduce(operator.imul, looked_up), self._real[run]
            if weights is not None:
                scale = weights.take(self._entries[run]) * scale
            products, owners = (rows * scale[..., None]).mT @ rows, self._rows[run]
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            total[owners[firsts]] += np.add.reduceat(products, firsts)
        return total
