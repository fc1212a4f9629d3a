"""For each index of a mode, the Gram matrix of its entries' Khatri-Rao rows.

An index's entries are cut into batches of one length, with padding of zero weight, so that a
batched matrix product does the arithmetic.
"""

import functools
import itertools
import operator
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.kernels.compiled import alike, compiled

_LONGEST_BATCH = 128
_TILE_NUMBERS = 2**16


class RowGrams:
    def __init__(self, indices: Sequence[Array], mode: int, size: int) -> None:
        counts = np.bincount(indices[mode], minlength=size)
        length = int(np.clip(len(indices[mode]) // (3 * max(size, 1)), 2, _LONGEST_BATCH))
        batches = -(-counts // length)
        padding = batches * length - counts
        self._size, self._rows = size, np.repeat(np.arange(size), batches)
        self._lengths = np.full(len(self._rows), length, np.int16)
        self._lengths[np.cumsum(batches)[counts > 0] - 1] -= padding[counts > 0]
        kind = np.int32 if len(indices[mode]) < 2**31 else np.int64
        self._entries = np.zeros((len(self._rows), length), kind)
        # Keys of 16 bits are sorted in linear time.
        self._entries[np.arange(length) < self._lengths[:, None]] = np.argsort(
            indices[mode].astype(np.min_scalar_type(size)), kind="stable"
        )
        self._others = {n: index[self._entries] for n, index in enumerate(indices) if n != mode}

    def work(self, rank: int) -> int:
        """About the multiplications."""
        return self._entries.size * rank**2 // 2

    def runs(self, count: int) -> list[slice]:
        """The batches in so many runs, of which no two share an index."""
        cuts = self._rows[np.arange(1, min(count, len(self._rows))) * len(self._rows) // count]
        edges = [0, *np.searchsorted(self._rows, cuts).tolist(), len(self._rows)]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def add(
        self,
        run: slice,
        factors: Sequence[Array],
        weights: Array | None,
        targets: Array | None,
        out: tuple[Array, Array],
    ) -> None:
        """Add some batches' terms to the Gram matrices (size, R, R), under any weights of the
        entries; and to the MTTKRP (size, R) of any `targets`. Factors are (I_n, R)."""
        (grams, sums), length = out, self._entries.shape[1]
        if loops := compiled(self.work(rank := sums.shape[1])):
            own = alike([factors[n] for n in self._others])
            none, indices = (
                np.empty(0, own[0].dtype),
                alike([i[run] for i in self._others.values()]),
            )
            values = (
                none if v is None else v.astype(none.dtype, "C", copy=False)
                for v in (weights, targets)
            )
            batches = self._rows[run], self._lengths[run], self._entries[run]
            loops.row_systems(own, indices, batches, *values, grams, sums)
            return
        for part in chunks(run, _TILE_NUMBERS // (rank * max(length, rank))):
            looked_up = (factors[n].take(index[part], axis=0) for n, index in self._others.items())
            rows, entries = functools.reduce(operator.imul, looked_up), self._entries[part]
            real, owners = np.arange(length) < self._lengths[part, None], self._rows[part]
            scale = real if weights is None else weights.take(entries) * real
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            grams[owners[firsts]] += np.add.reduceat((rows * scale[..., None]).mT @ rows, firsts)
            if targets is not None:
                terms = ((targets.take(entries) * real)[:, None] @ rows)[:, 0]
                sums[owners[firsts]] += np.add.reduceat(terms, firsts)
