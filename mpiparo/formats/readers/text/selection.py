"""A table whose header rows, label columns or cells the user has stated."""

import collections
import dataclasses
import itertools

import numpy as np

from mpiparo.axes import as_labels
from mpiparo.errors import InputError
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables import table_source, wide_source
from mpiparo.formats.readers.tables.columns import Column
from mpiparo.formats.readers.text.cells import Window, cropped, filled, letters, rows_of, trimmed
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.layout import find_delimiter, find_layout, remark_beside
from mpiparo.formats.readers.text.sheet import Layout, Sheet
from mpiparo.formats.readers.text.table import headed_sheet
from mpiparo.formats.source import Source

_GLANCE = 1000


def stated_cells(document: Document, request: Request) -> Document:
    """Those below the stated header. It and the labels may lie within `cells`, or outside."""
    cells, header, labels = _windows(request)
    top = max(cells.lines.start, header.stop)
    if request.hints.setting("cells"):
        document.notes.append(f"Skipped all cells outside {request.hints.setting('cells')}.")
    elif header and any(rows_of(document, "\t", 0, header.start - 1, strict=False)):
        document.notes.append(f"Skipped the text above line {header.start}.")
    delimiter = find_delimiter(document, top - 1, cells.lines.stop - 1)
    return cropped(document, delimiter, range(top, cells.lines.stop), cells.columns, labels)


def _windows(request: Request) -> tuple[Window, range, range]:
    cells, header, labels = map(request.hints.setting, ("cells", "header", "labels"))
    return Window.of(cells), Window.of(header or "none").lines, Window.of(labels or "none").columns


def read_stated(document: Document, request: Request) -> Source:
    """With the header, the labels or both as stated."""
    body, (cells, lines, labels) = stated_cells(document, request), _windows(request)
    heads: list[list[str]] = []
    if request.hints.setting("header") is None:
        sheet = headed_sheet(body, find_layout(body), request)
    else:
        delimiter = find_delimiter(document, max(cells.lines.start, lines.stop) - 1)
        above = cropped(document, delimiter, lines, cells.columns, labels) if lines else None
        heads = [[c.strip() for c in row] for _, row in rows_of(above, "\t")] if above else []
        sheet, heads = _below(heads, body)
    table, used = sheet.table, sheet.layout.columns
    if request.hints.setting("labels") is None and len(heads) < 2:
        return table_source(table, request)
    if request.hints.setting("labels") is None:
        labels = range(used[next((k for k, cell in enumerate(heads[0]) if k and cell), 1)])
    elif labels and not set(labels) & set(used):
        raise InputError(
            f"column {letters(labels.start)} of {document.name} is empty. Check labels=."
        )
    if request.hints.modes or request.dataset or request.hints.form == "events":
        raise InputError(
            "labels= and a header of several rows make every other column one of values. Leave out "
            "--modes, --dataset and events; cells= chooses columns."
        )
    modes = [c for c, place in zip(table.columns, used, strict=True) if place in labels]
    values = [c for c, place in zip(table.columns, used, strict=True) if place not in labels]
    levels = [_level(row, modes, values) for row in heads] if len(heads) > 1 else []
    return wide_source(table, modes, values, levels, request)


def _below(heads: list[list[str]], body: Document) -> tuple[Sheet, list[list[str]]]:
    """The table below some rows of headings, and those rows as far as it reaches."""
    sample = list(itertools.islice(rows_of(body, "\t"), _GLANCE))
    rows = [row for _, row in sample]
    ((width, _),) = collections.Counter(len(trimmed(row)) for row in rows).most_common(1)
    # R names every column but that of the row names.
    heads = [[""] * (len(row) == len(rows[0]) - 1 == width - 1) + row for row in heads]
    rows = [*heads, *rows]
    width = max(len(trimmed(row)) for row in heads or rows)
    used = [k for k in range(width) if any(k < len(row) and row[k].strip() for row in rows)]
    heads = [[(row + [""] * width)[k] for k in used] for row in heads]
    remark = remark_beside([row[used[0]] for _, row in sample if len(trimmed(row)) > used[0] + 1])
    names, skip = heads[-1] if heads else None, 0
    if len(heads) > 1:
        count = next((k for k, cell in enumerate(heads[0]) if k and cell), 1)
        first = trimmed([(sample[0][1] + [""] * width)[k].strip() for k in used])
        corners = [next(filter(None, (row[k] for row in heads[::-1])), "") for k in range(count)]
        # pandas names the columns of labels on a line of their own.
        corners, skip = (first, sample[0][0]) if len(first) == count else (corners, 0)
        names = corners + heads[-1][count:]
    return Sheet(body, Layout("\t", skip, used, names, max(map(len, rows)), remark=remark)), heads


def _level(row: list[str], modes: list[Column], values: list[Column]) -> Column:
    """A row of the header as a mode."""
    cells = filled(row[column.position] for column in values)
    labels, first, codes = np.unique(cells, return_index=True, return_inverse=True)
    order, corner = np.argsort(first), [row[c.position] for c in modes]
    # Where the last row names the columns of labels, it does not name its own mode.
    name = next(
        (cell for cell, c in zip(corner, modes, strict=True) if cell and cell != c.name), ""
    )
    found = as_labels(labels[order].tolist()), np.argsort(order)[codes]
    return dataclasses.replace(values[0], name=name, distinct=lambda: found)
