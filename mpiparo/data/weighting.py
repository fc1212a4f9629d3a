"""Reading weights for a tensor's entries. Everything here is collective."""

import math
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, extent, format_shape, within
from mpiparo.data.grid import Grid, balanced_grid
from mpiparo.data.opening import Input, check_labels
from mpiparo.errors import InputError
from mpiparo.formats.files import paths_in
from mpiparo.formats.source import Source

# Powers of 2 that leave room for the squares of the data.
_SAFE_EXPONENT = {"float64": 500, "float32": 64}


def with_all_modes(weights: Any, data: Source) -> object:
    """An array with fewer modes than the data, with sizes of 1 for the rest. Not collective.

    A `DataArray` is matched by the modes' names, and anything else from the last mode on.
    """
    order, names = len(data.shape), [axis.name for axis in data.axes]
    if hasattr(weights, "expand_dims") and set(weights.dims) <= set(names):
        return weights.expand_dims([n for n in names if n not in weights.dims]).transpose(*names)
    if weights is None or paths_in(weights) or hasattr(weights, "columns"):
        return weights
    try:
        lacking = order - np.ndim(weights)
    except ValueError:
        return weights
    return np.asanyarray(weights)[(None,) * lacking] if lacking > 0 else weights


def read_weights(weights: Input, data: Input, grid: Grid, box: Box, dtype: str) -> Array:
    """The weights of this process's block, with zero for NaN. Repeats take no memory."""
    stored, shape = weights.source.shape, data.source.shape
    padded = (1,) * (len(shape) - len(stored)) + stored
    with weights.team.together():
        if len(padded) > len(shape) or any(
            n not in (1, m) for n, m in zip(padded, shape, strict=True)
        ):
            raise InputError(
                f"the weights are {format_shape(stored)}, but {data.name} is {format_shape(shape)}."
                " Give weights of that shape, or with a size of 1 in the modes that they share."
            )
        check_labels(data, weights, "weights")
        cut = grid if stored == shape else balanced_grid(stored, 1)
        own = box if stored == shape else cut.box(0)
        block = np.empty(extent(own), dtype)

    def take(piece: Box, values: Array) -> None:
        if len(bad := np.argwhere((values < 0) | np.isinf(values))):
            index = ", ".join(str(side.start + i) for side, i in zip(piece, bad[0], strict=True))
            raise InputError(
                f"the weight at index ({index}) of {weights.name}, counted from 0, is "
                f"{values[*bad[0]]:g}. Give finite weights of 0 or more."
            )
        values = np.nan_to_num(values)
        peaks.append(float(values.max(initial=0)))
        with np.errstate(over="ignore", under="ignore"):
            block[within(piece, own)] = values

    peaks = [0.0]
    weights.visit(cut, take)
    peak = weights.team.largest(max(peaks))[0]
    if abs(math.frexp(peak)[1]) > _SAFE_EXPONENT[dtype]:
        raise InputError(
            f"the largest of the weights is {peak:g}, too far from 1 for {dtype}. Divide them all "
            "by it: only their ratios shape the fit."
        )
    return block if stored == shape else np.broadcast_to(block, shape)[box]


def are_only_gaps(weights: Array, source: Input) -> bool:
    """Whether every process's weights are all 0 or 1."""
    return not source.team.largest(((weights != 0) & (weights != 1)).any())[0]
