"""Sums over each slice of each mode. Everything here is collective."""

from collections.abc import Iterable

import numpy as np

from mpiparo.arrays import Array, Box, tiles, whole
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import unpack
from mpiparo.tensors.dense import Dense


def slice_sums(tensor: Dense, pieces: Iterable[tuple[Box, Array]]) -> list[Array]:
    """From boxes of this process's block and their values, one (I_n,) array a mode."""
    sums = np.zeros(sum(tensor.shape))
    parts = [part[side] for part, side in zip(unpack(sums, tensor.shape), tensor.box, strict=True)]
    for box, values in pieces:
        for part, side in zip(parts, box, strict=True):
            part[side] += values.sum(axis=tuple(range(1, values.ndim)), dtype=float)
            values = values.sum(axis=0, dtype=float)
    return unpack(tensor.team.add(sums), tensor.shape)


def slice_squares(tensor: Dense) -> list[Array]:
    """Of the stored entries."""
    boxes = tiles(whole(tensor.block.shape), TILE)
    return slice_sums(tensor, ((box, np.square(tensor.block[box], dtype=float)) for box in boxes))


def slice_misfits(tensor: Dense, weights: Array, vectors: Array) -> list[Array]:
    """Of one model's loss, in stored units; under least squares, of twice that."""
    return slice_sums(tensor, tensor.entry_losses(weights[None], vectors[None]))


def readings(tensor: Dense) -> list[Array]:
    """The count of observed entries. Not collective."""
    return [
        np.rint(part * (tensor.size / len(part))) for part in unpack(tensor.coverage, tensor.shape)
    ]
