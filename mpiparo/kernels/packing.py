"""Batches of CP models in one array: (B, R, ΣI_n), with the modes side by side."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array, Shape


@functools.lru_cache(maxsize=256)
def spans(shape: Shape) -> tuple[slice, ...]:
    """Consecutive runs of these lengths."""
    edges = [0, *itertools.accumulate(shape)]
    return tuple(itertools.starmap(slice, itertools.pairwise(edges)))


def unpack(packed: Array, shape: Shape) -> list[Array]:
    """One view (…, I_n) per mode."""
    return [packed[..., span] for span in spans(shape)]


def pack(vectors: Sequence[Array]) -> Array:
    """The modes side by side."""
    return np.concatenate(vectors, axis=-1)


def pack_columns(factors: Sequence[Array]) -> Array:
    """One model's (I_n, R) factors as packed vectors, (R, ΣI_n)."""
    return pack([factor.T for factor in factors])


def lengths(packed: Array, shape: Shape) -> Array:
    """The length of each mode's vector, (…, N)."""
    return np.sqrt(np.add.reduceat(packed * packed, [span.start for span in spans(shape)], -1))


def spread(per_mode: Array, shape: Shape) -> Array:
    """One number per mode (…, N), repeated to the packed width."""
    return np.repeat(per_mode, shape, axis=-1)


def split_weights(packed: Array, shape: Shape) -> tuple[Array, Array]:
    """Weights (B, R) and unit vectors. A zero vector becomes a constant one, with zero weight."""
    norms = lengths(packed, shape)
    weights = norms.prod(axis=-1)
    if not weights.all():
        packed = np.where(spread(norms, shape) > 0, packed, 1.0)
        norms = lengths(packed, shape)
    return weights, packed / spread(norms, shape)


def balance(weights: Array, vectors: Array, order: int) -> Array:
    """Unit vectors with the weights shared equally among the modes."""
    return vectors * (weights ** (1 / order))[..., None]


def grams(vectors: Sequence[Array]) -> list[Array]:
    """The (B, R, R) inner products of each mode's vectors."""
    return [vector @ vector.mT for vector in vectors]


def product_except(matrices: Sequence[Array], *skipped: int) -> Array:
    """The elementwise product of all matrices but the skipped ones. Do not write to it."""
    kept = [matrix for mode, matrix in enumerate(matrices) if mode not in skipped]
    return functools.reduce(np.multiply, kept) if kept else np.ones_like(matrices[0])


def inner(first: Array, second: Array) -> Array:
    """The inner product of each start's matrices: (B, …) to (B,)."""
    return np.vecdot(*(x.reshape(len(x), x.size // len(x)) for x in (first, second)))
