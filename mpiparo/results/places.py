"""The entries that a user asks a model for, in the order in which they are given."""

import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from mpiparo.analysis.alignment import matched
from mpiparo.arrays import Array, Shape
from mpiparo.checks import as_indices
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
from mpiparo.model import Axis, Model


def named_axes(model: Model) -> list[Axis]:
    """Each with a name to head its column."""
    axes = model.axes or (Axis(),) * len(model.shape)
    return [Axis(axis.name or f"mode_{mode}", axis.values) for mode, axis in enumerate(axes)]


def places_in(at: object, model: Model, dataset: str | None, hints: Hints) -> Array:
    """(n, N) indices: those given, or those of the entries that an input lists."""
    name = name_of(at, "the entries")
    if isinstance(at, str | os.PathLike) and detect(name) is Format.NPY:
        with reading(name):
            at = np.load(name)
    if isinstance(at, list | tuple | np.ndarray):
        return as_indices(at, model.shape)
    if (table := plain_table(at, name)) is not None:
        return _in_table(table, model, dataset, hints)
    hints = dataclasses.replace(hints, duplicates=KEEP_DUPLICATES)
    with open_tensor(at, dataset=dataset, hints=hints, role=name) as source:
        if source.listing is None or len(source.shape) != len(model.shape):
            raise InputError(f"{name} lists no entries of this model. {_advice(model)}")
        indices = source.listing.read(slice(0, source.listing.count))[0]
    for note in source.notes:
        log.info("%s", note)
    if not any(axis.values is not None for axis in source.axes):
        return as_indices(np.stack(indices, axis=1), model.shape)
    return _by_labels(model, source.shape, source.axes, indices)


def _advice(model: Model) -> str:
    names = ",".join(str(axis.name) for axis in named_axes(model))
    return f"Give a table with a row for each entry, and the header {names}."


def _in_table(table: Table, model: Model, dataset: str | None, hints: Hints) -> Array:
    ours = named_axes(model)
    table = _below_names(table, {inert(str(axis.name)) for axis in ours})
    columns = _mode_columns(table, model, dataset, hints)
    for column in columns:
        table.refuse_gaps(column, "Fill in every mode on every row.")
    numbered = all(axis.values is not None and axis.values.dtype.kind in "iuf" for axis in ours)
    if not (table.headed or numbered or any(column.textual for column in columns)):
        return _counted(table, columns, model.shape)
    found = [table.levels(_as_typed(c.labels), c.title, hints.read_as) for c in columns]
    axes = [Axis(_typed(c.name), own.values) for c, own in zip(columns, found, strict=True)]
    indices = [own.ranks[c.codes] for c, own in zip(columns, found, strict=True)]
    rule = "labels" if all(axis.values is not None for axis in ours) else "labels or indices from 0"
    log.info("Read %s of %s as %s.", titles(columns), table.name, rule)
    return _by_labels(model, tuple(len(own.values) for own in found), axes, indices)


def _below_names(table: Table, names: set[str | float]) -> Table:
    """Above columns of words, a header shows only in that it names the model's modes."""
    first = [str(column.labels[column.codes[0]]) for column in table.columns]
    if table.headed or table.rows < 2 or not names <= set(first):
        return table
    rest = table.of_rows(np.arange(1, table.rows))
    columns = [dataclasses.replace(c, name=n) for c, n in zip(rest.columns, first, strict=True)]
    return dataclasses.replace(rest, columns=columns, headed=True)


def _mode_columns(table: Table, model: Model, dataset: str | None, hints: Hints) -> list[Column]:
    """Those that are named for the modes; or else all, but for a last one of values."""
    order, headed = len(model.shape), {_typed(c.name): c for c in table.columns}
    headed = {name.casefold(): column for name, column in headed.items()} | headed
    named = [find_column(table, name) for name in hints.modes] or [
        headed.get(name) or headed.get(name.casefold())
        for name in (str(axis.name) for axis in named_axes(model))
    ]
    if len(set(named)) == order and all(named):
        return [column for column in named if column]
    values = find_column(table, dataset) if dataset else None
    rest = [c for c in table.columns if c is not values and (c.name or not table.headed)]
    if hints.modes or len(rest) not in (order, order + (values is None)):
        raise InputError(
            f"it is not clear which of {titles(table.columns)} in {table.name} are the model's "
            f"{order} modes. {_advice(model)} Or name them with --modes."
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
    return np.array(list(map(_typed, labels.tolist()))) if labels.dtype.kind == "U" else labels


def _by_labels(model: Model, shape: Shape, axes: Sequence[Axis], indices: list[Array]) -> Array:
    """Numbers stand for positions where there are no labels."""
    ours, theirs = counted(named_axes(model), model.shape), counted(axes, shape)
    modes, rows = matched(Model(model.weights, model.factors, ours), shape, theirs)
    return np.stack([rows[k][indices[k]] for k in np.argsort(modes)], axis=1)
