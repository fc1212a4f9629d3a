"""An input without some of its slices, or as one sample among none. Not collective."""

import contextlib
import dataclasses
import datetime as dt
import numbers
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array, Box, extent
from mpiparo.axes import are_numbers, same_labels
from mpiparo.checks import listed, whole_number
from mpiparo.data.opening import Input
from mpiparo.errors import InputError
from mpiparo.formats.source import Source
from mpiparo.model import Axis

# For some modes, positions in ascending order.
Positions: TypeAlias = dict[int, list[int]]


def excluded(wish: object, source: Source) -> Positions:
    """The slices that `exclude` names: those of mode 0, or a dict by mode or mode's name."""
    found: Positions = {}
    modes: list[object] = [axis.name for axis in source.axes]
    for key, names in (wish if isinstance(wish, Mapping) else {0: wish}).items():
        number = modes.index(key) if key and modes.count(key) == 1 else key
        mode = whole_number("a mode of exclude", number, 0, len(source.shape) - 1)
        axis, size = source.axes[mode] if source.axes else Axis(), source.shape[mode]
        items = [] if names is None else listed(names)
        items = [names] if items is None else items
        if len(items) == size and all(isinstance(item, bool | np.bool_) for item in items):
            items = [f"#{place}" for place, item in enumerate(items) if item]
        places = {*found.get(mode, []), *(_position(item, axis, mode, size) for item in items)}
        if len(places) == size:
            raise InputError(f"--exclude names every slice of mode {mode}. Keep at least one.")
        found[mode] = sorted(places)
    return {mode: found[mode] for mode in sorted(found) if found[mode]}


def _position(item: object, axis: Axis, mode: int, size: int) -> int:
    """Text is a label, unless it is like "#3" or the mode has none. An integer is a position."""
    labelled = _labelled(item, axis)
    digits = str(item).removeprefix("#")
    counts = isinstance(item, numbers.Integral) or axis.values is None or str(item) != digits
    place = int(digits) if counts and digits.isdecimal() and int(digits) < size else None
    if len(found := {*labelled, *([] if place is None else [place])}) == 1:
        return found.pop()
    if found:
        raise InputError(
            f"{item!r} could mean position {' or '.join(map(str, sorted(found)))} of mode {mode}. "
            f"Give a position as '#{min(found)}'{', or a label as text' * (len(labelled) < 2)}."
        )
    labels = "" if axis.values is None else f"one of its labels ({axis.summary}), or "
    raise InputError(
        f"mode {mode} has no slice {item!r} to exclude. Give {labels}a position from '#0' to "
        f"'#{size - 1}'."
    )


def _labelled(item: object, axis: Axis) -> list[int]:
    if axis.values is None:
        return []
    label = np.array(str(item))
    if isinstance(item, dt.date | np.datetime64) and not getattr(item, "tzinfo", None):
        as_date = same_labels(axis.values, np.array(item, "datetime64[us]"))
        return np.flatnonzero(same_labels(axis.values, label) | as_date).tolist()
    with contextlib.suppress(ValueError):
        label = label.astype(float) if are_numbers(axis.values) else label
    return np.flatnonzero(same_labels(axis.values, label)).tolist()


def without(given: Input, dropped: Positions, shape: tuple[int, ...], numbered: bool) -> Input:
    """An input that has the data's `shape`, or broadcasts to it, less some of the data's slices.

    If `numbered`, a mode without labels gets its former positions as labels.
    """
    source, lacking = given.source, len(shape) - len(given.source.shape)
    kept = {
        mode - lacking: np.delete(np.arange(shape[mode]), places)
        for mode, places in dropped.items()
        if mode >= lacking >= 0 and source.shape[mode - lacking] == shape[mode]
    }
    if not kept:
        return given

    def read(box: Box) -> Array:
        if 0 in extent(box):
            return source.read(tuple(slice(0, 0) for _ in box))
        picks = {mode: places[box[mode]] for mode, places in kept.items()}
        outer = [
            slice(picks[n][0], picks[n][-1] + 1) if n in picks else s for n, s in enumerate(box)
        ]
        values = source.read(tuple(slice(int(side.start), int(side.stop)) for side in outer))
        for mode, places in picks.items():
            values = values.take(places - places[0], axis=mode)
        return values

    axes = list(source.axes or [Axis()] * len(source.shape))
    for mode, places in kept.items():
        values = axes[mode].values
        if values is not None or numbered:
            axes[mode] = Axis(axes[mode].name, places if values is None else values[places])
    sizes = tuple(len(kept[n]) if n in kept else size for n, size in enumerate(source.shape))
    changed = dataclasses.replace(source, shape=sizes, read=read, axes=tuple(axes), array=None)
    return dataclasses.replace(given, source=changed)


def as_one_sample(given: Input, mode: int) -> Input:
    """An input with a new mode of one index."""
    source = given.source

    def read(box: Box) -> Array:
        rest = (*box[:mode], *box[mode + 1 :])
        return np.expand_dims(source.read(rest), mode).repeat(extent(box)[mode], axis=mode)

    shape = (*source.shape[:mode], 1, *source.shape[mode:])
    axes = source.axes and (*source.axes[:mode], Axis(), *source.axes[mode:])
    changed = dataclasses.replace(
        source, shape=shape, read=read, axes=axes, array=None, grain=None, listing=None
    )
    return dataclasses.replace(given, source=changed)
