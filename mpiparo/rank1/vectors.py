"""Normalisation of batches of vectors."""

import numpy as np

from mpiparo.arrays import Array

# A sum of squares below this may have lost digits to underflow.
_TINY_SQUARE = 1e-280


def unit(vectors: Array, fallback: Array) -> tuple[Array, Array]:
    """The lengths of `vectors` along the last axis, and the vectors divided by them.

    A zero vector has length 0 and is replaced by its counterpart in `fallback`.
    """
    squares = np.vecdot(vectors, vectors)
    if squares.min(initial=1.0) > _TINY_SQUARE:
        lengths = np.sqrt(squares)
        return lengths, vectors / lengths[..., None]
    peaks = np.abs(vectors).max(axis=-1, keepdims=True)
    zero = peaks == 0
    scaled = vectors / np.where(zero, 1.0, peaks)
    lengths = np.sqrt(np.vecdot(scaled, scaled))[..., None]
    return (peaks * lengths)[..., 0], np.where(zero, fallback, scaled / (lengths + zero))
