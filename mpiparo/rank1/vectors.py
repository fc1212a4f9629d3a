"""Small operations on batches of vectors and tensors."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array

# A sum of squares below this may have lost digits to underflow.
_TINY_SQUARE = 1e-280


def dot(left: Array, right: Array) -> Array:
    """Inner products along the last axis, which stays with size 1."""
    return np.vecdot(left, right)[..., None]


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
    lengths = np.sqrt(dot(scaled, scaled))
    return (peaks * lengths)[..., 0], np.where(zero, fallback, scaled / (lengths + zero))


def unit_peak(tensors: Array, order: int) -> tuple[Array, Array]:
    """The largest absolute entry of each tensor of this order, and the tensors divided by it.

    Powers of the entries then neither overflow nor vanish. A zero tensor stays as it is.
    """
    peaks = np.abs(tensors).max(axis=tuple(range(-order, 0)), keepdims=True)
    return peaks.reshape(tensors.shape[:-order]), tensors / np.where(peaks == 0, 1.0, peaks)


def winner(sigma: Array, vectors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The largest of the weights (…, K), and its own among the vectors (…, K, I_n)."""
    best = sigma.argmax(axis=-1)[..., None, None]
    return sigma.max(axis=-1), [np.take_along_axis(v, best, axis=-2)[..., 0, :] for v in vectors]
