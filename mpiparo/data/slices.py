"""Sums over each slice of each mode. Everything here is collective."""

import math

import numpy as np

from mpiparo.arrays import Array, tiles, whole
from mpiparo.data.dense import Dense
from mpiparo.data.tensor import Tensor
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import unpack
from mpiparo.objective.lossy import Lossy


def slice_squares(tensor: Dense) -> list[Array]:
    """Of the stored entries."""
    boxes = tiles(whole(tensor.block.shape), TILE)
    return tensor.slice_sums((box, np.square(tensor.block[box], dtype=float)) for box in boxes)


def readings(tensor: Tensor) -> list[Array]:
    """The count of observed entries. Not collective."""
    shape = tensor.data_shape
    return [np.rint(p * (math.prod(shape) / len(p))) for p in unpack(tensor.coverage, shape)]


def weighted_readings(tensor: Dense) -> list[Array]:
    """The same, counted in readings of the mean entry weight."""
    counts = readings(tensor)
    if not isinstance(tensor, Lossy) or (weights := tensor.entry_weights) is None:
        return counts
    boxes = tiles(whole(tensor.block.shape), TILE)
    sums = tensor.slice_sums((box, weights[box] * tensor.seen(box)) for box in boxes)
    return [own * (counts[0].sum() / tensor.total_weight) for own in sums]
