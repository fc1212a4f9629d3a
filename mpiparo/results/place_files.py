"""Files and tables that list the entries that a user asks a model for."""

import dataclasses
import os
from collections.abc import Mapping, Sequence

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.axes import are_same, are_texts, as_labels
from mpiparo.checks import as_indices
from mpiparo.data.alignment import matched_modes
from mpiparo.data.frame import Frame
from mpiparo.errors import InputError, log
from mpiparo.formats.export import inert
from mpiparo.formats.hints import KEEP_DUPLICATES, Hints
from mpiparo.formats.readers import name_of, open_tensor
from mpiparo.formats.readers.axes import counted
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.plain import plain_table
from mpiparo.formats.readers.request import reading
from mpiparo.formats.readers.tables.columns import Column, Table, titles
from mpiparo.formats.readers.tables.stated import find_column
from mpiparo.model import Axis
from mpiparo.results.places import Places, labels_or_positions, named_axes, places_of, rows_for


def places_in(at: object, frame: Frame, dataset: str | None, hints: Hints) -> Places:
    """Those given, or those of the entries that an input lists."""
    name = name_of(at, "the entries")
    if isinstance(at, str | os.PathLike) and detect(name) is Format.NPY:
        with reading(name):
            at = np.load(name)
    if isinstance(at, list | tuple | np.ndarray | Mapping):
        return places_of(at, frame)
    if (table := plain_table(at, name)) is not None:
        return _in_table(table, frame, dataset, hints)
    hints = dataclasses.replace(hints, duplicates=KEEP_DUPLICATES)
    with open_tensor(at, dataset=dataset, hints=hints, role=name) as source:
        if source.listing is None or len(source.shape) != len(frame.shape):
            raise InputError(f"{name} lists no entries of this model. {_advice(frame)}")
        indices = source.listing.read(slice(0, source.listing.count))[0]
    for note in source.notes:
        log.info("%s", note)
    if not any(axis.values is not None for axis in source.axes):
        return Places(as_indices(np.stack(indices, axis=1), frame.shape))
    axes = counted(source.axes, source.shape)
    labels = [[np.asarray(axis.values)] for axis in axes]
    return _by_labels(frame, [axis.name for axis in axes], labels, indices)


def _advice(frame: Frame) -> str:
    names = ",".join(str(axis.name) for axis in named_axes(frame))
    return f"Give a table with a row for each entry, and the header {names}."


def _in_table(table: Table, frame: Frame, dataset: str | None, hints: Hints) -> Places:
    ours = named_axes(frame)
    table = _below_names(table, {inert(str(axis.name)) for axis in ours})
    columns = _mode_columns(table, frame, dataset, hints)
    for column in columns:
        table.refuse_gaps(column, "Fill in every mode on every row.")
    numbered = all(axis.values is not None and axis.values.dtype.kind in "iuf" for axis in ours)
    if not (table.headed or numbered or any(column.textual for column in columns)):
        return Places(_counted(table, columns, frame.shape))
    spellings = []
    for column in columns:
        levels = table.levels(typed := _as_typed(column.labels), column.title, hints.read_as)
        spellings.append([typed, column.labels, levels.values[levels.ranks]])
    rule = "labels" if all(axis.values is not None for axis in ours) else "labels or indices from 0"
    log.info("Read %s of %s as %s.", titles(columns), table.name, rule)
    names = [_typed(column.name) for column in columns]
    return _by_labels(frame, names, spellings, [column.codes for column in columns])


def _below_names(table: Table, names: set[str | float]) -> Table:
    """Above columns of words, a header shows only in that it names the model's modes."""
    first = [str(column.labels[column.codes[0]]) for column in table.columns]
    if table.headed or table.rows < 2 or not names <= set(first):
        return table
    rest = table.of_rows(np.arange(1, table.rows))
    columns = [dataclasses.replace(c, name=n) for c, n in zip(rest.columns, first, strict=True)]
    return dataclasses.replace(rest, columns=columns, headed=True)


def _mode_columns(table: Table, frame: Frame, dataset: str | None, hints: Hints) -> list[Column]:
    """Those that are named for the modes; or else all, but for a last one of values."""
    order, headed = len(frame.shape), {_typed(c.name): c for c in table.columns}
    headed = {name.casefold(): column for name, column in headed.items()} | headed
    named = [find_column(table, name) for name in hints.modes] or [
        headed.get(name) or headed.get(name.casefold())
        for name in (str(axis.name) for axis in named_axes(frame))
    ]
    if len(set(named)) == order and all(named):
        return [column for column in named if column]
    values = find_column(table, dataset) if dataset else None
    rest = [c for c in table.columns if c is not values and (c.name or not table.headed)]
    if hints.modes or len(rest) not in (order, order + (values is None)):
        raise InputError(
            f"it is not clear which of {titles(table.columns)} in {table.name} are the model's "
            f"{order} modes. {_advice(frame)} Or name them with --modes."
        )
    return rest[:order]


def _counted(table: Table, columns: list[Column], shape: Shape) -> Array:
    """Bare indices. A file counts from 1, as FROSTT does, unless it has a 0."""
    grid, sizes = np.stack([column.numbers() for column in columns], axis=1), np.array(shape)
    bases = np.zeros(len(shape), int)
    if not table.in_memory:
        has_zero, has_last = (grid == 0).any(axis=0), (grid == sizes).any(axis=0)
        bases += ~has_zero if has_last.any() else not has_zero.any()
        counting = " and ".join(map(str, np.unique(bases)))
        log.info("The indices in %s count from %s.", table.name, counting)
    grid = grid - bases
    if len(bad := np.argwhere((grid < 0) | (grid >= sizes) | (grid != np.floor(grid)))):
        row, mode = bad[0]
        raise InputError(
            f"{table.at(int(row))} has {grid[row, mode] + bases[mode]:.15g} for mode {mode}. Give "
            f"a whole number from {bases[mode]} to {shape[mode] - 1 + bases[mode]} there."
        )
    return grid.astype(np.intp)


def _typed(text: str) -> str:
    """Without the mark that kept it from running as a formula, in a file that we wrote."""
    return text[1:] if text.startswith("'") and inert(text[1:]) == text else text


def _as_typed(labels: Array) -> Array:
    return as_labels(list(map(_typed, labels.tolist()))) if are_texts(labels) else labels


def _by_labels(
    frame: Frame, names: Sequence[str | None], spellings: Sequence[list[Array]], codes: list[Array]
) -> Places:
    """Each column has its distinct labels, in some spellings, and each row's code among them."""
    ours = dataclasses.replace(frame, axes=tuple(named_axes(frame)))
    indices, asked = np.empty((len(codes[0]), len(names)), np.intp), {}
    for column, mode in enumerate(matched_modes(ours, list(map(Axis, names)))):
        own, labels = spellings[column], labels_or_positions(frame, mode)
        is_whole = any(are_same(labels, each) for each in own)
        rows = np.arange(len(labels)) if is_whole else rows_for(frame, mode, *own)
        indices[:, mode] = rows[codes[column]]
        if (rows < 0).any():
            asked[mode] = own[0][codes[column]]
    return Places(indices, asked)
