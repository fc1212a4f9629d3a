"""Mode names and axis values, from the many forms in which files hold them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.model import Axis


def as_text(value: Any) -> str:
    """A name or label as a string. Bytes that are not UTF-8 are taken as Latin-1."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def axis_values(values: Any, size: int) -> Array | None:
    """A copy of one number or string per index, or None if `values` are not that."""
    values = np.asarray(values)
    if values.dtype == "S1" and values.ndim == 2:
        # netCDF's classic strings are the rows of a matrix of characters.
        values = np.array([row.tobytes().rstrip(b"\0 ") for row in values])
    if values.shape != (size,):
        return None
    if values.dtype.kind in "iuf":
        return values.astype(values.dtype.newbyteorder("="))
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto")
    return np.array([as_text(value) for value in values])


def informative(axes: Iterable[Axis]) -> tuple[Axis, ...]:
    """The axes, or none at all if they say nothing."""
    axes = tuple(axes)
    return axes if any(axis.name or axis.values is not None for axis in axes) else ()
