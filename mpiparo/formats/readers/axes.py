"""Mode names and axis values, from the many forms in which files hold them."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.axes import as_iso, as_labels
from mpiparo.formats.readers.request import Entry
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
        return as_iso(values)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if all(hasattr(value, "calendar") for value in values):
        # The dates of cftime, which NumPy cannot hold.
        return as_labels(
            [
                re.sub(r"T00:00:00$|(?<=T\d\d):00:00$|(?<=T\d\d:\d\d):00$", "", date.isoformat())
                for date in values
            ]
        )
    return as_labels([as_text(value) for value in values])


def informative(axes: Iterable[Axis]) -> tuple[Axis, ...]:
    """The axes, or none at all if they say nothing."""
    axes = tuple(axes)
    return axes if any(axis.name or axis.values is not None for axis in axes) else ()


def counted(axes: Iterable[Axis], shape: Shape) -> tuple[Axis, ...]:
    """The axes, with 0, 1, 2, … on those that have no labels."""
    return tuple(
        Axis(axis.name, np.arange(size) if axis.values is None else axis.values)
        for axis, size in zip(axes, shape, strict=True)
    )


def loose_axes(
    shape: Shape, entries: Mapping[str, Entry], load: Callable[[str], Array]
) -> tuple[tuple[Axis, ...], tuple[str, ...]]:
    """Axes from the vectors saved beside a tensor, and a note that names them.

    A mode takes a vector only if its length singles out the mode and no other vector fits.
    """
    axes = []
    for size in shape:
        # Any two numbers rise or fall, so they are no evidence of an axis.
        telling = size > 2 and shape.count(size) == 1
        names = [name for name, entry in entries.items() if telling and _is_vector(entry, size)]
        vectors = [Axis(name, axis_values(load(name).ravel(), size)) for name in names]
        fitting = [axis for axis in vectors if _is_scale(np.asarray(axis.values), shape)]
        axes.append(fitting[0] if len(fitting) == 1 else Axis())
    taken = [f"{axis.name!r} for mode {mode}" for mode, axis in enumerate(axes) if axis.name]
    notes = (f"Took axis values by their length: {', '.join(taken)}.",) if taken else ()
    return informative(axes), notes


def _is_vector(entry: Entry, size: int) -> bool:
    return entry.dtype.kind in "iuf" and entry.shape in ((size,), (1, size), (size, 1))


def _is_scale(values: Array, shape: Shape) -> bool:
    """Whether numbers strictly rise or fall, and are not just a record of the tensor's shape."""
    ordered = (values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()
    return bool(ordered) and tuple(values) != shape
