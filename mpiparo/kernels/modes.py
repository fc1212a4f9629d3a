"""Products of a dense tensor with matrices, mode by mode."""

import math
from collections.abc import Mapping

import numpy as np

from mpiparo.arrays import Array, tiles, whole

_SLAB = 2**20


def times_mode(tensor: Array, mode: int, matrix: Array) -> Array:
    """Multiply one mode by a (K, I) matrix. A contiguous tensor is not copied."""
    if tensor.flags.f_contiguous and not tensor.flags.c_contiguous:
        return times_mode(tensor.T, tensor.ndim - 1 - mode, matrix).T
    before, size, after = tensor.shape[:mode], tensor.shape[mode], tensor.shape[mode + 1 :]
    matrix = matrix.astype(tensor.dtype, copy=False)
    if math.prod(after) == 1:
        product = tensor.reshape(math.prod(before), size) @ matrix.T
    else:
        product = matrix @ tensor.reshape(math.prod(before), size, math.prod(after))
    return product.reshape(*before, len(matrix), *after)


def times_modes(tensor: Array, matrices: Mapping[int, Array]) -> Array:
    """Multiply several modes, those that shrink the tensor most first."""
    for mode in sorted(matrices, key=lambda m: len(matrices[m]) / max(1, tensor.shape[m])):
        tensor = times_mode(tensor, mode, matrices[mode])
    return tensor


def fibres(tensor: Array, mode: int, longest: int) -> list[Array]:
    """Views, with `mode` first, that between them hold each fibre of that mode once.

    The cuts depend on the other modes and on `longest` alone, so blocks that continue one
    another's fibres are cut alike.
    """
    moved = np.moveaxis(tensor, mode, 0)
    boxes = tiles(whole(moved.shape[1:]), max(64, _SLAB // longest))
    return [moved[:, *box] for box in boxes]
