"""The slices that `exclude` names, and the input without them. Not collective."""

import numbers
from collections.abc import Mapping

import numpy as np

from mpiparo.axes import plain_labels
from mpiparo.checks import Prefixed, listed
from mpiparo.data.arrangement import Arrangement
from mpiparo.data.frame import Frame, Positions
from mpiparo.errors import InputError
from mpiparo.formats.readers.dates import as_datetimes
from mpiparo.model import Axis
from mpiparo.naming import labelled


class Position(int):
    """An index that is never taken for a label."""


def without(wish: object, whole: Frame, numbered: bool) -> tuple[Arrangement, Frame]:
    """If `numbered`, a mode that loses slices and has no labels gets its former positions."""
    dropped, order = _excluded(wish, whole), len(whole.shape)
    picks = {n: np.delete(np.arange(whole.shape[n]), places) for n, places in dropped.items()}
    axes, labels = list(map(whole.axis, range(order))), {}
    for mode, kept in picks.items():
        if (values := axes[mode].values) is not None:
            labels[mode] = plain_labels(values[dropped[mode]]).tolist()
            axes[mode] = Axis(axes[mode].name, values[kept], axes[mode].calendar)
        elif numbered:
            axes[mode] = Axis(axes[mode].name, kept)
    shape = tuple(size - len(dropped.get(n, ())) for n, size in enumerate(whole.shape))
    own = tuple(axes) if picks else whole.axes
    frame = Frame(shape, own, excluded=dropped, excluded_labels=labels)
    return Arrangement(whole.shape, range(order), picks, own), frame


def _excluded(wish: object, frame: Frame) -> Positions:
    """Those of mode 0, or a dict of them by mode."""
    found: Positions = {}
    for key, names in (wish if isinstance(wish, Mapping) else {0: wish}).items():
        if isinstance(key, Prefixed):
            is_mode = any(axis.name == key.mode for axis in frame.axes)
            are_labels = all(labelled(item, frame.axis(0)) for item in key.unsplit)
            key, names = (key.mode, names) if is_mode and not are_labels else (0, key.unsplit)
        mode = frame.number("--exclude", key)
        axis, size = frame.axis(mode), frame.shape[mode]
        items = [] if names is None else listed(names)
        items = [names] if items is None else items
        if len(items) == size and all(isinstance(item, bool | np.bool_) for item in items):
            items = [Position(place) for place, item in enumerate(items) if item]
        runs = (
            _span(item, axis, mode, size) or [position_in(item, axis, mode, size)] for item in items
        )
        places = set(found.get(mode, [])).union(*runs)
        if len(places) == size:
            raise InputError(f"--exclude names every slice of mode {mode}. Keep at least one.")
        found[mode] = sorted(places)
    return {mode: found[mode] for mode in sorted(found) if found[mode]}


def _span(item: object, axis: Axis, mode: int, size: int) -> list[int]:
    """The positions in a range such as "250..260" or "..260", with both ends; none for a label."""
    if not isinstance(item, str) or item.count("..") != 1 or item == ".." or labelled(item, axis):
        return []
    low, high = item.split("..")
    dates, ends = as_datetimes(axis.values), [end for end in (low, high) if end]
    try:
        if axis.values is None or any(end.startswith("#") for end in ends):
            raise ValueError
        values = axis.values if dates is None else dates
        # A month or a day at the end of a range holds all its times.
        bounds = [float(end) if dates is None else np.datetime64(end) for end in ends]
        own = [values.astype(float if dates is None else b.dtype) for b in bounds]  # type: ignore[union-attr]
        inside = (own[0] >= bounds[0] if low else True) & (own[-1] <= bounds[-1] if high else True)
        found = np.flatnonzero(inside).tolist()
    except ValueError:
        first, last = (position_in(end, axis, mode, size) if end else None for end in (low, high))
        found = list(range(first or 0, size if last is None else last + 1))
    if not found:
        raise InputError(
            f"mode {mode} ({axis.summary}) has no slice in the range {item!r}. Give its lower end "
            "first, as in 250..260."
        )
    return found


def position_in(item: object, axis: Axis, mode: int, size: int) -> int:
    """An integer is a position. Text is a label; failing that, a position if it is like "#3"."""
    if isinstance(item, Position):
        return int(item)
    named, digits = labelled(item, axis), str(item).removeprefix("#")
    is_marked = str(item) != digits and not named
    counts = isinstance(item, numbers.Integral) or axis.values is None or is_marked
    place = int(digits) if counts and digits.isdecimal() and int(digits) < size else None
    if len(found := {*named, *([] if place is None else [place])}) == 1:
        return found.pop()
    if found:
        raise InputError(
            f"{item!r} could mean position {' or '.join(map(str, sorted(found)))} of mode {mode}. "
            f"Give a position as '#{min(found)}'{', or a label as text' * (len(named) < 2)}."
        )
    labels = "" if axis.values is None else f"one of its labels ({axis.summary}), or "
    raise InputError(
        f"mode {mode} has no slice {item!r}. Give {labels}a position from '#0' to '#{size - 1}'."
    )
