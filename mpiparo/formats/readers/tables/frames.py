"""pandas objects as tables. pandas is imported only once the caller has shown one."""

import dataclasses
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import are_texts, as_iso, as_labels
from mpiparo.errors import InputError
from mpiparo.formats.readers.axes import as_text, axis_values, informative
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.numbers import JOINT, parse_numbers
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.tables import keys, matrices, stated, table_source
from mpiparo.formats.readers.tables.assembly import planned_source
from mpiparo.formats.readers.tables.columns import Column, Table, without
from mpiparo.formats.readers.tables.plan import TablePlan, undecided
from mpiparo.formats.source import Source
from mpiparo.model import Axis


def is_pandas(data: object) -> bool:
    """Whether an object is a DataFrame, or a Series with several levels of labels."""
    if not all(hasattr(data, name) for name in ("iloc", "index", "to_numpy")):
        return False
    return hasattr(data, "columns") or data.index.nlevels > 1  # type: ignore[attr-defined]


def frame_source(frame: Any, request: Request) -> Source:
    """The tensor in a DataFrame or a Series."""
    if not hasattr(frame, "columns"):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    request.check(Entry(frame.shape, np.dtype(float)))
    if frame.columns.nlevels > 1:
        return _from_stacked(frame, request)
    table, hints = as_table(frame, request.name), request.hints
    levels = table.columns[: len(table.columns) - frame.shape[1]]
    if hints.modes or hints.form or request.dataset:
        if len(levels) < 2 or hints.modes or hints.form == "matrix":
            return table_source(table, request)
    elif len(levels) < 2 and _counts(frame.columns) and all(map(_is_real, frame.dtypes)):
        return _from_bare(frame, table, request)
    if len(levels) < 2 or not keys.tell_apart(levels):
        return table_source(table, request)
    modes = keys.independent(levels)
    modes = modes if len(modes) > 1 and keys.tell_apart(modes) else levels
    names = tuple(
        c.name if stated.find_column(table, c.name) else f"{c.position + 1}" for c in modes
    )
    return table_source(
        table, dataclasses.replace(request, hints=dataclasses.replace(hints, modes=names))
    )


def series_source(series: Any, name: str) -> Source:
    """A Series with plain labels, as a vector."""
    axis = Axis(_name(series.index.name) or None, axis_values(_cells(series.index), len(series)))
    return array_source(_column(series, "", 0, name).numbers(), "Series", axes=(axis,))


def _counts(index: Any) -> bool:
    """Whether an index is the 0, 1, 2, … that pandas gives by default."""
    plain = index.name is None and index.dtype.kind in "iu"
    return bool(plain and np.array_equal(index, np.arange(len(index))))


def _is_real(dtype: Any) -> bool:
    return dtype.kind in "biuf"


def _from_bare(frame: Any, table: Table, request: Request) -> Source:
    """Numbers without column names are a matrix, unless they spell out a grid."""
    columns = table.columns[-frame.shape[1] :]
    if 2 < len(columns) <= matrices.MOST_COLUMNS and not request.expects_matrix:
        leading = columns[:-1]
        if keys.tell_apart(leading) and keys.is_firm(leading):
            raise undecided(
                table, TablePlan([], columns, wide=True), TablePlan(leading, columns[-1:])
            )
    plain = all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in frame.dtypes)
    array = frame.to_numpy() if plain else frame.to_numpy(float, na_value=np.nan)
    labels = None if _counts(frame.index) else axis_values(_cells(frame.index), len(frame))
    axes = informative([Axis(_name(frame.index.name) or None, labels), Axis()])
    notes = ("The DataFrame was read as a matrix. If it is a long table, name its columns.",)
    return array_source(array, "matrix", axes=axes, notes=notes, tabular=True)


def _from_stacked(frame: Any, request: Request) -> Source:
    """Every level of the rows and of the columns is a mode."""
    import pandas as pd

    rows, width = frame.shape
    indexes = [(frame.index, np.arange(rows).repeat(width))]
    indexes += [(frame.columns, np.tile(np.arange(width), rows))]
    parts = [index.get_level_values(k)[at] for index, at in indexes for k in range(index.nlevels)]
    columns = [_column(part, _name(part.name), k, request.name) for k, part in enumerate(parts)]
    cells = [_column(frame.iloc[:, k], "", k, request.name).numbers() for k in range(width)]
    values = _column(pd.Series(np.stack(cells, axis=1).ravel()), "value", len(parts), request.name)
    table = Table(request.name, [*columns, values], rows * width, [], lambda row: row // width)
    if request.hints.modes or request.dataset:
        return table_source(table, request)
    modes = keys.independent(columns)
    # pivot_table adds a level for the name of the values.
    modes = without(modes, [c for c in modes if c.size == 1 and not c.name and len(modes) > 2])
    return planned_source(table, TablePlan(modes, [values]), request)


def as_table(frame: Any, name: str) -> Table:
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    # Row numbers that repeat are left over from concat.
    if len(levels) == 1 and (_counts(index) or (index.name is None and not index.is_unique)):
        levels = []
    parts = [(level, _name(level.name)) for level in levels]
    names = [""] * frame.shape[1] if _counts(frame.columns) else _texts(_cells(frame.columns))
    parts += [(own, _name(label)) for (_, own), label in zip(frame.items(), names, strict=True)]
    columns = [_column(cells, title, k, name) for k, (cells, title) in enumerate(parts)]
    across, headed = _name(frame.columns.name) or None, any(names)
    return Table(name, columns, len(frame), [], headed=headed, in_memory=True, across=across)


def _name(label: object) -> str:
    text = "" if label is None else as_text(label)
    return "" if text.startswith("Unnamed: ") else text


def _cells(series: Any) -> Array:
    """A Series or an Index as labels: dates as ISO text in UTC, and durations in seconds."""
    if series.dtype.kind == "M":
        return as_iso(
            series.to_numpy(f"datetime64[{'ns' if '[ns' in str(series.dtype) else 'us'}]")
        )
    if series.dtype.kind == "m":
        return series.to_numpy() / np.timedelta64(1, "s")
    return np.asarray(series.tolist() if _is_real(series.dtype) else series)


def _texts(cells: Array) -> list[str]:
    return [as_text(cell).strip().replace(JOINT, " ") for cell in cells]


def _column(series: Any, name: str, position: int, table: str) -> Column:
    import pandas as pd

    def distinct() -> tuple[Array, Array]:
        ordered = isinstance(series.dtype, pd.CategoricalDtype)
        # An Index for each of thousands of columns would take most of the reading.
        is_plain = isinstance(series.dtype, np.dtype) and _is_real(series.dtype)
        codes, found = pd.factorize(series.to_numpy() if is_plain else series, sort=ordered)
        cells = _cells(found.astype(found.dtype.categories.dtype) if ordered else found)
        if cells.dtype.kind not in "iuf":
            merged, texts = pd.factorize(np.array(_texts(cells), object))
            cells, codes = as_labels(texts.tolist()), np.append(merged, -1)[codes]
        if (codes < 0).any():
            cells = np.append(cells, "" if are_texts(cells) else np.nan)
        return cells, codes % len(cells)

    def numbers() -> Array:
        if _is_real(series.dtype):
            return series.to_numpy(float, na_value=np.nan)
        if series.dtype.kind in "cMm":
            Request(table).check(Entry((1, 1), np.dtype(series.dtype.kind + "8")), name)
        cells, codes = distinct()

        def locate(level: int) -> str:
            return f"row {int(np.argmax(codes == level))} of {table}"

        return parse_numbers([JOINT.join(_texts(cells))], locate, [])[codes]

    if series.dtype == object and any(
        isinstance(cell, list | dict | np.ndarray) for cell in series[:1]
    ):
        raise InputError(f"{name!r} in {table} holds lists. Give a table with one value a cell.")
    return Column(name, position, numbers, distinct, isinstance(series.dtype, pd.CategoricalDtype))
