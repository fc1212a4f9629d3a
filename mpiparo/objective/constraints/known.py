"""Reading the known columns of a factor, and telling the labels of their rows from them."""

import contextlib
import dataclasses
import os
from typing import Any

import numpy as np

from mpiparo.arrays import Array, format_shape, whole
from mpiparo.errors import InputError, log
from mpiparo.formats.hints import Hints
from mpiparo.formats.readers import name_of, open_tensor
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.plain import plain_table
from mpiparo.formats.readers.tables.columns import Table, is_even, is_monotonic, without
from mpiparo.formats.readers.tables.levels import in_own_order
from mpiparo.formats.readers.tables.matrices import LABEL_NAMES
from mpiparo.objective.constraints.specs import Known

_ROLE = "the fixed factor"


def read_known(given: Any) -> Known:
    """From an array, a labelled one, a data frame or a file; a vector is one column."""
    given, name = _with_columns(given), name_of(given, _ROLE)
    if (table := plain_table(given, name)) is not None:
        if table.in_memory and len(table.columns) > given.shape[1]:
            return _labelled(table, len(table.columns) - given.shape[1])
        return _of_table(table)
    with open_tensor(given, hints=Hints(read_as=("matrix",), borrowed=True), role=name) as source:
        if len(source.shape) != 2:
            raise InputError(
                f"{name} is {format_shape(source.shape)}. Give a matrix, with a row for each "
                "index of its mode."
            )
        columns = np.array(source.read(whole(source.shape)), float)
    labels, names = [axis.values for axis in source.axes] or [None, None]
    if source.tabular and labels is None:
        return _without_axis(columns, "" if names is None else str(names[0]), name)
    return Known(columns, labels)


def _with_columns(given: Any) -> Any:
    if isinstance(given, str | os.PathLike) and detect(os.fsdecode(given)) is Format.NPY:
        # The readers refuse a vector, and say what is wrong with any other file.
        with contextlib.suppress(OSError, ValueError, EOFError):
            given = found if (found := np.load(given)).ndim == 1 else given
    if isinstance(given, list | tuple) and all(map(np.isscalar, given)):
        given = np.array(given)
    if getattr(given, "ndim", 0) != 1:
        return given
    if hasattr(given, "expand_dims"):
        return given.expand_dims(f"not {given.dims[0]}", 1)
    return given.to_frame() if hasattr(given, "to_frame") else given[:, None]


def _of_table(table: Table) -> Known:
    named = [column for column in table.columns if LABEL_NAMES.fullmatch(column.name)]
    if len(named) == 1 and named[0].unique and table.columns[0].name and table.columns[0].numeric:
        table = dataclasses.replace(table, columns=[*named, *without(table.columns, named)])
    first, *rest = table.columns
    if (
        rest
        and not (table.headed or table.in_memory)
        and table.rows > 1
        and np.flatnonzero(first.gaps[first.codes]).tolist() == [0]
    ):
        # A header of numbers, with an empty corner.
        return _labelled(table.of_rows(np.arange(1, table.rows)), 1)
    unnamed = not first.name and any(column.name for column in rest)
    if rest and (unnamed or not first.numeric):
        return _labelled(table, 1)
    columns = np.stack([column.numbers() for column in table.columns], axis=1)
    if table.in_memory and not LABEL_NAMES.fullmatch(first.name):
        return Known(columns)
    return _without_axis(columns, first.name, table.name)


def _labelled(table: Table, levels: int) -> Known:
    first = table.columns[0]
    columns = np.stack([column.numbers() for column in table.columns[levels:]], axis=1)
    labels = in_own_order(first.labels, first.title)[first.codes] if levels == 1 else None
    return Known(columns, labels)


def _without_axis(columns: Array, heading: str, name: str) -> Known:
    """A table's first column of numbers labels the rows, if its heading or its steps say so."""
    first, rest = columns[:, 0], columns[:, 1:]
    if not rest.size or len(np.unique(first)) < len(first) or not np.isfinite(first).all():
        return Known(columns)
    named = bool(LABEL_NAMES.fullmatch(heading))
    regular = len(first) > 2 and is_monotonic(first) and (is_even(first) or not (first % 1).any())
    if not (named or regular):
        return Known(columns)
    log.info("The first column of %s was read as the labels of its rows.", name)
    return Known(np.ascontiguousarray(rest), first, doubtful=not named)
