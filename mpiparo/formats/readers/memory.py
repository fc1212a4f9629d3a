"""Sources for tensors that are held in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.formats.source import Source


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


def positions(indices: Sequence[Array]) -> Array:
    """A number for each entry, which entries share if they agree in every array of indices."""
    places, count = np.zeros(len(indices[0]), np.int64), 1
    for index in indices:
        size = int(index.max(initial=0)) + 1
        if count * size >= 2**62:
            places, count = np.unique(places, return_inverse=True)[1], len(places)
        places *= size
        places += index
        count *= size
    return places


def first_repeat(indices: Sequence[Array]) -> tuple[int, int] | None:
    """Two entries at the same position, if there are any."""
    places = positions(indices)
    if (places[1:] > places[:-1]).all():
        return None
    ordered = np.sort(places)
    if not (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        return None
    first, second = np.flatnonzero(places == repeated[0])[:2]
    return int(first), int(second)
