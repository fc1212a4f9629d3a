"""The entries that a user asks a model for, by position or by label, in the order given."""

import datetime as dt
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import are_numbers, are_texts, as_iso, as_labels, plain_labels, positions_of
from mpiparo.checks import as_indices
from mpiparo.data.alignment import UNKNOWN, rows_by_label
from mpiparo.data.frame import Frame
from mpiparo.errors import DataWarning, InputError, some
from mpiparo.formats.readers.numbers import to_numbers
from mpiparo.kernels.rebuild import entries_at
from mpiparo.model import Axis, Model
from mpiparo.naming import mode_title
from mpiparo.parallel.team import ALONE

_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class Places:
    """(n, N) indices, negative where the model lacks a label. `asked` then has that mode's."""

    indices: Array
    asked: Mapping[int, Array] = field(default_factory=dict)

    def values(self, model: Model, frame: Frame) -> Array:
        """In the data's units. Unknown labels get NaN and a warning, unless no row is left."""
        known = self.indices.min(axis=1, initial=0) >= 0
        if not known.all():
            self._report(frame, known)
        places, values = self.indices[known], np.full(len(known), np.nan)
        found = entries_at(model.weights, model.factors, places)
        values[known] = frame.preprocessing.restore_at(found, places)
        return values

    def _report(self, frame: Frame, known: Array) -> None:
        facts = [
            f"no {some(list(dict.fromkeys(labels[lacking].tolist())), _MOST_NAMED)} in "
            f"{mode_title(mode, frame.axes)}, whose labels run from "
            f"{Axis(None, labels_or_positions(frame, mode)).summary}"
            for mode, labels in self.asked.items()
            if (lacking := self.indices[:, mode] < 0).any()
        ]
        fact = f"the model has {'; and '.join(facts)}."
        if not known.any():
            raise InputError(f"{fact} Ask for entries at the model's own labels.")
        rows = some(np.flatnonzero(~known).tolist(), _MOST_NAMED)
        ALONE.warn([f"{fact} The values are NaN in row {rows}, counted from 0."], DataWarning)


def named_axes(frame: Frame) -> list[Axis]:
    """Each with a name to head its column."""
    axes = map(frame.axis, range(len(frame.shape)))
    return [Axis(axis.name or f"mode_{mode}", axis.values) for mode, axis in enumerate(axes)]


def labels_or_positions(frame: Frame, mode: int) -> Array:
    values = frame.axis(mode).values
    return np.arange(frame.shape[mode]) if values is None else values


def rows_for(frame: Frame, mode: int, *spellings: Array) -> Array:
    """The rows of some labels, by the first spelling of each that the model knows."""
    ours, rows = labels_or_positions(frame, mode), np.full(len(spellings[0]), UNKNOWN)
    for wanted in map(plain_labels, spellings):
        if are_numbers(ours) and are_texts(wanted):
            wanted = to_numbers(wanted.tolist())
        is_bare = frame.axis(mode).values is None
        found = positions_of(wanted, ours) if is_bare else rows_by_label(frame, mode, wanted)
        rows = np.where(rows < 0, found, rows)
    if are_texts(ours) and (rows < 0).any():
        # The readers tidy the cells of a table.
        tidy = [unicodedata.normalize("NFC", str(label).strip()) for label in ours.tolist()]
        if len(set(tidy)) == len(tidy):
            rows = np.where(rows < 0, positions_of(spellings[0], as_labels(tidy)), rows)
    return rows


def places_of(given: Any, frame: Frame) -> Places:
    """From rows, in which whole numbers are positions; or from columns under the modes' names, in
    which they are labels wherever the labels are numbers."""
    columns, by_name = _by_name(given, frame), True
    if columns is None:
        if (columns := _of_rows(given, frame)) is None:
            return Places(as_indices(given, frame.shape))
        by_name = False
    indices, asked = np.zeros((len(columns[0]), len(columns)), np.intp), {}
    named = np.empty(indices.shape, bool)
    for mode, cells in enumerate(columns):
        ours = frame.axis(mode).values
        are_labels = by_name and ours is not None and are_numbers(ours)
        named[:, mode] = [are_labels or not _is_whole(cell) for cell in cells]
        counting = np.flatnonzero(~named[:, mode]).tolist()
        indices[counting, mode] = [cells[row] for row in counting]
    as_indices(indices, frame.shape)
    for mode in np.flatnonzero(named.any(axis=0)).tolist():
        asked[mode] = as_labels(list(map(_as_text, columns[mode])))
        indices[named[:, mode], mode] = rows_for(frame, mode, asked[mode][named[:, mode]])
    return Places(indices, asked)


def _by_name(given: Any, frame: Frame) -> list[Sequence[Any]] | None:
    names = [axis.name for axis in named_axes(frame)]
    if isinstance(given, Mapping):
        modes = {names.index(k) if k in names else frame.number("at", k): k for k in given}
        if len(modes) < len(names):
            raise InputError(f"some modes have no entries. Give each of {some(names, 12)}.")
        cells = [np.atleast_1d(_as_cells(given[modes[mode]])) for mode in range(len(names))]
        if any(own.ndim > 1 for own in cells) or len({len(own) for own in cells} - {1}) > 1:
            raise InputError("the modes' lists differ in length. Give each as many, or just one.")
        return [own.tolist() for own in np.broadcast_arrays(*cells)]
    if len(set(names)) == len(names) and set(names) <= set(getattr(given, "columns", ())):
        return [given[name].tolist() for name in names]
    return None


def _of_rows(given: Any, frame: Frame) -> list[Sequence[Any]] | None:
    """None if they can only be meant as positions."""
    has_labels = any(axis.values is not None for axis in frame.axes)
    if not has_labels or getattr(getattr(given, "dtype", None), "kind", "O") in "iub":
        return None
    try:
        cells = np.atleast_2d(np.array(given, object))
    except ValueError:
        return None
    is_table = cells.ndim == 2 and cells.shape[1] == len(frame.shape)
    return cells.T.tolist() if is_table and not all(map(_is_whole, cells.flat)) else None


def _as_cells(values: Any) -> Array:
    are_dates = getattr(getattr(values, "dtype", None), "kind", "") == "M"
    return plain_labels(np.asarray(values)) if are_dates else np.array(values, object)


def _is_whole(cell: object) -> bool:
    return isinstance(cell, numbers.Integral) and not isinstance(cell, bool)


def _as_text(cell: Any) -> str:
    if isinstance(cell, dt.date | np.datetime64) and not getattr(cell, "tzinfo", None):
        return str(as_iso(np.array(cell, "datetime64[us]")))
    return str(cell)
