"""Sources for tensors that are held in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.source import Source

SPARSE_ADVICE = "Only dense tensors are decomposed; cut this one down, or use a sparse method."


def array_source(array: Array, format: str, **details: Any) -> Source:
    """A source that slices an array. `details` are further fields of `Source`."""
    return Source(
        shape=array.shape,
        read=array.__getitem__,
        format=format,
        dtype=array.dtype.name,
        array=array,
        first_mode_fastest=abs(array.strides[0]) < abs(array.strides[-1]),
        **details,
    )


def densify(
    request: Request, shape: Shape, indices: Sequence[Array], values: Array, name: str | None = None
) -> Array:
    """The tensor with `values` at `indices` (one array per mode) and zeros elsewhere.

    Values at the same position are added.
    """
    request.check(Entry(shape, values.dtype), name)
    request.check_fits(shape, advice=SPARSE_ADVICE)
    array = np.zeros(shape)
    with np.errstate(all="ignore"):
        np.add.at(array.reshape(-1), np.ravel_multi_index(tuple(indices), shape), values)
    return array
