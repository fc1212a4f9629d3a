"""Contractions of a sparse tensor, through one sparse matrix.

The modes are cut into two sides, as in `unfolding.py`. A column of the matrix is any combination of
the indices of one side, which is kept small. A row, or *fibre*, is a run of entries that agree on
the other side. One product with a side's Khatri-Rao rows serves every mode of the other side.
Matrices here are (I_n, K), since rows are what is looked up.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.kernels.compiled import alike, compiled
from mpiparo.kernels.khatri_rao import khatri_rao

# The fibres of a block, unless a mode has more indices than that.
_BLOCK = 2**14
# Rows that are looked up for this many entries stay in the cache.
_TILE = 2**12
_MOST_COLUMNS = 2**16
# The numbers for each entry that a sweep may keep between modes.
_KEPT = 4


@dataclass(frozen=True, eq=False)
class _Block:
    """`pointers` count from the block's first entry. `indices` has each row mode's, by fibre."""

    entries: slice
    pointers: Array
    indices: dict[int, Array]


def _rows_product(matrices: Sequence[Array], indices: dict[int, Array], skip: int = -1) -> Any:
    """The entrywise product of the looked-up rows; None if there are none."""
    rows = [matrices[mode].take(index, axis=0) for mode, index in indices.items() if mode != skip]
    return functools.reduce(operator.imul, rows) if rows else None


class Fibres:
    """The places of some entries. Any order is right, but sorted from mode `first` on is quick."""

    def __init__(self, indices: Sequence[Array], sizes: Sequence[int], first: int) -> None:
        self.indices, self.sizes, self.count = indices, sizes, len(indices[0])
        modes = [*range(first, len(sizes)), *range(first)]
        cut, starts = self._cheapest_cut(modes)
        self._row_modes, self._column_modes = modes[:cut], modes[cut:]
        self._width = math.prod(sizes[mode] for mode in self._column_modes)
        self._columns = functools.reduce(
            lambda found, mode: found * sizes[mode] + indices[mode],
            modes[cut + 1 :],
            indices[modes[cut]],
        )
        self._fibres, ends = len(starts), np.append(starts, self.count)
        most = max(_BLOCK, self._width, *(sizes[mode] for mode in self._row_modes))
        self._blocks = [
            _Block(
                slice(int(ends[run.start]), int(ends[run.stop])),
                (ends[run.start : run.stop + 1] - ends[run.start]).astype(self._columns.dtype),
                {mode: indices[mode][starts[run]] for mode in self._row_modes},
            )
            for run in chunks(len(starts), most)
        ]

    def _cheapest_cut(self, modes: list[int]) -> tuple[int, Array]:
        """The count of row modes, and the entries at which fibres then begin."""
        begins, best = np.zeros(self.count, bool), (math.inf, 0, np.empty(0, int))
        begins[:1] = True
        for cut in range(1, len(modes)):
            index = self.indices[modes[cut - 1]]
            begins[1:] |= index[1:] != index[:-1]
            width = math.prod(self.sizes[mode] for mode in modes[cut:])
            cost = int(np.count_nonzero(begins)) * cut + width * (len(modes) - cut)
            if (width <= _MOST_COLUMNS or cut == len(modes) - 1) and cost < best[0]:
                best = cost, cut, np.flatnonzero(begins)
        return best[1:]

    def matrices(self, values: Array) -> list[Any]:
        """The blocks of the matrix that has these values."""
        from scipy.sparse import csr_array  # Slow to import, and of no use to dense data.

        return [
            csr_array(
                (values[block.entries], self._columns[block.entries], block.pointers),
                shape=(len(block.pointers) - 1, self._width),
            )
            for block in self._blocks
        ]

    def contracted(
        self, matrices: list[Any], factors: Sequence[Array], modes: Sequence[int]
    ) -> Iterator[Array]:
        """Yield the contraction with all factors but the n-th, for each n of `modes` in turn.

        The caller may replace `factors[n]` on receiving the n-th.
        """
        for on_rows, run in itertools.groupby(modes, self._row_modes.__contains__):
            own = list(run)
            if not on_rows:
                partial = self._column_partial(matrices, factors)
                yield from (self._reduce_columns(partial, factors, mode) for mode in own)
                continue
            right = self._khatri_rao(factors)
            keep = len(own) > 1 and self._fibres * right.shape[1] <= max(2**22, _KEPT * self.count)
            kept = [matrix @ right for matrix in matrices] if keep else None
            for mode in own:
                yield self._reduce_rows(kept or (m @ right for m in matrices), factors, mode)

    def model(
        self, factors: Sequence[Array], turn: tuple[int, int]
    ) -> Iterator[tuple[slice, Array]]:
        """Yield runs of the entries with a model's values there, whose weights are in a factor."""
        rank = factors[0].shape[1]
        if len(factors) > 2 and (loops := compiled(self.count * rank**2 // 2)):
            own = alike(factors)
            for run in chunks(self.count, 16 * _TILE)[turn[0] :: turn[1]]:
                values = np.empty(run.stop - run.start, factors[0].dtype)
                loops.model_values(own, alike([index[run] for index in self.indices]), values)
                yield run, values
            return
        right = self._khatri_rao(factors)
        for block, owners in zip(self._blocks, self._owners, strict=True):
            columns, left = self._columns[block.entries], None
            for run in chunks(len(owners), 16 * _TILE)[turn[0] :: turn[1]]:
                left = _rows_product(factors, block.indices) if left is None else left
                values = np.empty(run.stop - run.start, right.dtype)
                for tile in chunks(run, _TILE):
                    pair = left.take(owners[tile], axis=0), right.take(columns[tile], axis=0)
                    out = values[tile.start - run.start : tile.stop - run.start]
                    np.einsum("er,er->e", *pair, out=out)
                yield slice(block.entries.start + run.start, block.entries.start + run.stop), values

    @functools.cached_property
    def _owners(self) -> list[Array]:
        """Each entry's fibre within its block."""
        counts = (np.diff(block.pointers) for block in self._blocks)
        return [np.repeat(np.arange(len(count), dtype=np.int32), count) for count in counts]

    @functools.cached_property
    def _sums(self) -> list[dict[int, Any]]:
        """For each block and row mode, the matrix that adds up the fibres of each index."""
        from scipy.sparse import csc_array

        most = max((len(block.pointers) for block in self._blocks), default=0)
        ones, steps = np.ones(most, np.float32), np.arange(most, dtype=np.int32)
        return [
            {
                mode: csc_array(
                    (ones[: len(index)], index - index.min(), steps[: len(index) + 1]),
                    shape=(int(np.ptp(index)) + 1, len(index)),
                )
                for mode, index in block.indices.items()
            }
            for block in self._blocks
        ]

    def _khatri_rao(self, factors: Sequence[Array]) -> Array:
        columns = [factors[mode][None] for mode in self._column_modes]
        return khatri_rao(columns, (slice(None),) * len(columns))[0]

    def _reduce_rows(self, partials: Any, factors: Sequence[Array], mode: int) -> Array:
        total = np.zeros((self.sizes[mode], factors[mode - 1].shape[1]))
        for block, sums, partial in zip(self._blocks, self._sums, partials, strict=True):
            others, low = _rows_product(factors, block.indices, mode), block.indices[mode].min()
            terms = partial if others is None else np.multiply(others, partial, out=others)
            total[low : low + sums[mode].shape[0]] += sums[mode] @ terms
        return total

    def _column_partial(self, matrices: list[Any], factors: Sequence[Array]) -> Array:
        total = np.zeros((self._width, factors[self._row_modes[0]].shape[1]))
        for block, matrix in zip(self._blocks, matrices, strict=True):
            total += matrix.T @ _rows_product(factors, block.indices)
        return total

    def _reduce_columns(self, partial: Array, factors: Sequence[Array], mode: int) -> Array:
        modes, count = self._column_modes, partial.shape[1]
        partial = partial.reshape(*(self.sizes[other] for other in modes), count)
        partial = np.moveaxis(partial, modes.index(mode), 0)
        for other in reversed(modes):
            if other != mode:
                partial = np.einsum("...ik,ik->...k", partial, factors[other])
        return partial
