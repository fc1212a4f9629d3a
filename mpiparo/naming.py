"""Modes by number or by name, and indices by position or by label. Not collective."""

import contextlib
import datetime as dt
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from mpiparo.axes import are_numbers, same_labels
from mpiparo.checks import listed, whole_number
from mpiparo.errors import InputError, some
from mpiparo.model import Axis

Mode: TypeAlias = int | str


def as_mode(role: str, value: object) -> Mode:
    """A name stays one until the data has been opened."""
    return str(value) if isinstance(value, str) and value else whole_number(role, value, 0)


def as_modes(role: str, value: object) -> list[Mode]:
    """From none, one or several."""
    items = [] if value is None else listed(value)
    modes = {as_mode(role, item) for item in ([value] if items is None else items)}
    return sorted(modes, key=lambda mode: (isinstance(mode, str), mode))


def mode_number(flag: str, mode: object, axes: Sequence[Axis], order: int) -> int:
    mode, names = as_mode(f"a mode of {flag}", mode), [axis.name for axis in axes]
    if isinstance(mode, int) and mode < order:
        return mode
    if isinstance(mode, str) and names.count(mode) == 1:
        return names.index(mode)
    if mode in names:
        raise InputError(f"{flag} names {mode!r}, as several modes are called. Give its number.")
    known = f", or name one of {some([n for n in names if n], 12)}" * any(names)
    raise InputError(
        f"{flag} names mode {mode!r}, which {'this' if any(names) else 'a'} tensor of {order} "
        f"modes does not have. Count the modes from 0 to {order - 1}{known}."
    )


def mode_numbers(flag: str, modes: Iterable[object], axes: Sequence[Axis], order: int) -> list[int]:
    """Each once, in ascending order."""
    return sorted({mode_number(flag, mode, axes, order) for mode in modes})


def mode_title(mode: int, axes: Sequence[Axis]) -> str:
    """As messages name it."""
    return f"mode {mode}" + (f" ({axes[mode].name})" if axes and axes[mode].name else "")


def labelled(item: object, axis: Axis) -> list[int]:
    """The positions that have a label, however it is typed."""
    if axis.values is None:
        return []
    label = np.array(str(item))
    if isinstance(item, dt.date | np.datetime64) and not getattr(item, "tzinfo", None):
        as_date = same_labels(axis.values, np.array(item, "datetime64[us]"))
        return np.flatnonzero(same_labels(axis.values, label) | as_date).tolist()
    with contextlib.suppress(ValueError):
        label = label.astype(float) if are_numbers(axis.values) else label
    return np.flatnonzero(same_labels(axis.values, label)).tolist()
