"""Delimited text as a table."""

import dataclasses
import functools
import math

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import as_labels
from mpiparo.errors import InputError
from mpiparo.formats.readers.numbers import is_missing, to_number, to_numbers
from mpiparo.formats.readers.request import Request, not_a_tensor
from mpiparo.formats.readers.tables import keys, matrices, table_source
from mpiparo.formats.readers.tables.columns import Column, Table, is_even, is_monotonic, stem_of
from mpiparo.formats.readers.tables.plan import ambiguous
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.layout import find_layout
from mpiparo.formats.readers.text.sheet import Sheet
from mpiparo.formats.source import Source

# The header of a model that was exported as CSV.
MODEL_COLUMNS = ["mode", "mode_name", "index", "label", "component", "weight", "loading"]

_ADVICE = "Write NA if it is missing, or name the column of values with --dataset."
_GLANCE = 12


def read_table(document: Document, request: Request) -> Source:
    """The tensor in a long or wide table, or a matrix."""
    layout = find_layout(document)
    if layout.names == MODEL_COLUMNS:
        raise not_a_tensor(document.name)
    sheet = Sheet(document, layout)
    table = as_table(sheet)
    if layout.names is None and _opens_with_header(sheet.row(0), table, request):
        names = _without_corner(sheet.row(0), table)
        layout = dataclasses.replace(layout, names=names, skip=sheet.line_of(0))
        table = as_table(Sheet(document, layout))
    elif layout.names is None and request.hints.form is None:
        _refuse_stacked_header(sheet)
    return table_source(table, request)


def _without_corner(names: list[str], table: Table) -> list[str]:
    """Some programs put 0 above the rows' labels, where it is no part of the header's axis."""
    numbers, first = to_numbers(names), table.columns[0]
    counting = is_even(numbers) or np.array_equal(numbers, np.arange(len(names)))
    axes = (
        table.rows > 3
        and is_monotonic(numbers[1:])
        and is_monotonic(first.amounts[first.codes[1:]])
    )
    if numbers[0] == 0 and axes and not counting:
        return ["", *names[1:]]
    return names


def _refuse_stacked_header(sheet: Sheet) -> None:
    """Rows that begin with a word, and spell out a grid above the columns, are no data."""
    rows = [sheet.row(k) for k in range(min(sheet.rows - 1, 3))]
    if not rows or to_number(rows[0][0]) is not None or rows[0][0] == sheet.row(1)[0]:
        return
    start = next((k for k, cell in enumerate(rows[0]) if k and cell), 1)
    levels = [row[start:] for row in rows]
    if _recurs(levels[0]) or any(_is_grid(levels[:depth]) for depth in range(2, len(rows) + 1)):
        raise InputError(
            f"{sheet.document.name} seems to have a header of several rows. Save it as a long "
            "table, or give the DataFrame that pandas reads from it with header=[0, 1]. If those "
            "rows are data, add --read-as matrix."
        )


def _is_grid(levels: list[list[str]]) -> bool:
    sizes, count = [len(set(level)) for level in levels], len(levels[0])
    distinct = len(set(zip(*levels, strict=True))) == count
    return distinct and count > 3 and min(sizes) > 1 and keys.DENSE * math.prod(sizes) <= count


def _recurs(cells: list[str]) -> bool:
    """Whether the same labels come again and again, as they do below merged cells."""
    period = len(set(cells))
    return 1 < period < len(cells) and cells == cells[:period] * (len(cells) // period)


def as_table(sheet: Sheet) -> Table:
    layout = sheet.layout
    columns = [
        Column(
            "" if name.startswith("Unnamed: ") else name,
            position,
            functools.partial(sheet.numbers, position, advice=_ADVICE),
            functools.partial(_distinct, sheet, position),
        )
        for position, name in enumerate(layout.names or [""] * len(layout.columns))
    ]
    return Table(
        sheet.document.name,
        columns,
        sheet.rows,
        sheet.document.notes,
        sheet.line_of,
        "line",
        headed=layout.names is not None,
        semicolons=layout.delimiter == ";",
    )


def _distinct(sheet: Sheet, column: int) -> tuple[Array, Array]:
    if sheet.seems_measured(column):
        # A million distinct measurements are sorted far sooner as numbers than hashed as text.
        try:
            values, codes = np.unique(sheet.numbers(column), return_inverse=True)
            if len(values) > 2 * sheet.rows / 3:
                return values, codes
        except InputError:
            pass
    labels, codes = sheet.labels(column)
    return as_labels(labels), codes


def _opens_with_header(row: list[str], table: Table, request: Request) -> bool:
    """Whether a first row with numbers in it labels the columns, as in a wide table."""
    hints = request.hints
    stated = [name for name in (*hints.modes, request.dataset) if name and not name.isdecimal()]
    if hints.form == "wide" or set(stated) & set(row):
        return True
    numbers, columns = to_numbers(row), table.columns
    start = max((k + 1 for k in range(len(row)) if np.isnan(numbers[k])), default=0)
    worded = [k for k, cell in enumerate(row) if to_number(cell) is None]
    if worded and worded[-1] >= len(worded) and not np.isnan(np.delete(numbers, worded)).any():
        # The columns of labels need not come first.
        order = [*worded, *np.delete(np.arange(len(row)), worded)]
        row, columns = [row[k] for k in order], [columns[k] for k in order]
        numbers, start = numbers[order], len(worded)
    distinct = len(set(numbers[start:])) == len(row) - start > 1
    if hints.form == "long" or table.rows < 2 or not distinct:
        return False
    if start == 0:
        return hints.form is None and not hints.modes and _numbers_label(numbers, table)
    verdict = _words_label(
        row[:start], numbers[start:], dataclasses.replace(table, columns=columns)
    )
    if verdict is None and hints.form != "matrix" and not hints.modes:
        raise _doubt(table)
    return bool(verdict)


def _doubt(table: Table) -> InputError:
    return ambiguous(
        table.at(0),
        "a header that labels the columns (--read-as wide)",
        "data like the other lines (--read-as matrix, or --read-as long)",
    )


def _stands_out(numbers: Array, columns: list[Column]) -> bool:
    """Whether a first row of numbers differs in kind from the rows below it."""
    body = np.array([column.amounts[column.codes[1 : _GLANCE + 1]] for column in columns]).T
    if is_monotonic(numbers) and not all(map(is_monotonic, body)):
        beyond = np.abs(numbers).min() > np.nanmax(np.abs(body), initial=0)
        if is_even(numbers) or len(numbers) > 6 or (beyond and len(body) > 1):
            return True
    return bool((numbers == np.floor(numbers)).all()) and not any(c.whole for c in columns)


def _numbers_label(numbers: Array, table: Table) -> bool:
    """For a first row of numbers alone. Some programs fill the corner with 0."""
    first, *rest = table.columns
    if np.array_equal(numbers, np.arange(len(numbers))) and not first.whole:
        return True
    labels = first.amounts[first.codes[1:]]
    if len(labels) > 2 and is_monotonic(labels) and _stands_out(numbers[1:], rest):
        if numbers[0] == 0 and is_monotonic(numbers[1:]) and len(rest) > 2 and not is_even(numbers):
            return True
        if len(rest) > 2:
            raise _doubt(table)
    if len(numbers) > 2 and _stands_out(numbers, table.columns):
        raise _doubt(table)
    return False


def _words_label(words: list[str], numbers: Array, table: Table) -> bool | None:
    """For a first row of words or blanks, then numbers; None if it cannot be told."""
    ids, values = table.columns[: len(words)], table.columns[len(words) :]
    worded = [c for word, c in zip(words, ids, strict=True) if to_number(word) is None]
    if any((column.codes == column.codes[0]).sum() > 1 for column in worded):
        return False
    if not worded:
        if len(words) > 1 or ids[0].size < table.rows:
            return False
        if ids[0].textual or _stands_out(numbers, values):
            return True
        labels = ids[0].amounts[ids[0].codes[1:]]
        ordered = is_monotonic(numbers) and is_monotonic(labels)
        return (True if ids[0].whole and not words[0] else None) if ordered else False
    if any(stem_of([str(c.labels[c.codes[0]]), str(c.labels[c.codes[1]])]) for c in worded):
        return False
    if (
        all(map(matrices.LABEL_NAMES.fullmatch, words))
        or _stands_out(numbers, values)
        or any(map(is_missing, words))
    ):
        return True
    recurring = all((column.codes == column.codes[0]).sum() > 1 for column in values[:-1])
    repeating = all(column.size <= 2 * table.rows / 3 + 1 < table.rows for column in worded)
    if repeating and len(worded) > 1 and is_monotonic(numbers):
        return True
    return False if recurring and not is_monotonic(numbers) else None
