"""Gram matrices under weights on the entries, from the products of all pairs of components."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpiparo.arrays import Array, whole
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.khatri_rao import as_columns, khatri_rao


@functools.lru_cache(maxsize=64)
def _numbers(rank: int) -> tuple[Array, Array, Array]:
    """The members of each pair r ≤ s, and the (R, R) table of the pairs' numbers."""
    first, second = np.triu_indices(rank)
    table = np.empty((rank, rank), np.intp)
    table[first, second] = table[second, first] = np.arange(len(first))
    return first, second, table


def pairs_of(vectors: Array) -> Array:
    """The entrywise product of each pair of (B, R, I) vectors."""
    first, second, _ = _numbers(vectors.shape[1])
    return vectors[:, first] * vectors[:, second]


def as_square(by_pair: Array) -> Array:
    """(B, pairs, …) as (B, R, R, …)."""
    return by_pair[:, _numbers(math.isqrt(2 * by_pair.shape[1]))[2]]


def weighted_pair_grams(
    tensor: TensorData, blocks: Array, factors: Sequence[Array]
) -> Iterator[tuple[int, int, Array]]:
    """`Datafit.pair_grams` of dense data, under weights that are laid out like its block."""
    shape, box, starts = tensor.shape, tensor.box, len(factors[0])
    pairs = [pairs_of(factor[..., side]) for factor, side in zip(factors, box, strict=True)]
    columns = [as_columns(pair, float) for pair in pairs]
    for n, m in itertools.combinations(range(len(shape)), 2):
        moved = np.moveaxis(blocks, (n + 1, m + 1), (-2, -1)).astype(float, order="C")
        rest = [column for mode, column in enumerate(columns) if mode not in (n, m)]
        rest = rest or [np.ones((starts, 1, pairs[0].shape[1]))]
        rows = khatri_rao(rest, whole([column.shape[1] for column in rest]))
        mine = rows.mT @ moved.reshape(len(moved), rows.shape[1], math.prod(moved.shape[-2:]))
        total = np.zeros((*mine.shape[:2], shape[n], shape[m]))
        total[..., box[n], box[m]] = mine.reshape(*mine.shape[:2], *moved.shape[-2:])
        yield n, m, as_square(tensor.team.add(total))
