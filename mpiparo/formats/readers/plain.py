"""Text and data frames as columns in their own order, for inputs that are no tensors."""

import contextlib
import os
import re
from typing import Any

import numpy as np

from mpiparo.errors import InputError
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.numbers import is_numeral
from mpiparo.formats.readers.request import Entry, Request, reading
from mpiparo.formats.readers.tables import frames
from mpiparo.formats.readers.tables.columns import Column, Table
from mpiparo.formats.readers.text import coordinates, toolbox
from mpiparo.formats.readers.text.cells import rows_of
from mpiparo.formats.readers.text.document import Document, read_document
from mpiparo.formats.readers.text.layout import commented_names, find_delimiter, find_layout
from mpiparo.formats.readers.text.sheet import Layout, Sheet
from mpiparo.formats.readers.text.words import Words

_GLANCE = 2**16


def plain_table(data: Any, name: str) -> Table | None:
    """None for other inputs, and for text with a heading that states a tensor's sizes."""
    if frames.is_pandas(data) and hasattr(data, "columns") and data.columns.nlevels == 1:
        Request(name).check(Entry(data.shape, np.dtype(float)))
        return frames.as_table(data, name)
    if not isinstance(data, str | os.PathLike) or detect(name) is not Format.TEXT:
        return None
    with reading(name):
        document = read_document(Request(name))
        words = Words(document)
        if toolbox.take_heading(words) or coordinates.take_sizes(words):
            return None
        layout = _of_one_column(words)
        if layout is None and (table := _between_spaces(words)):
            return table
        return Sheet(document, layout or find_layout(document)).table


def text_rows(path: str) -> list[list[str]]:
    """The cells of delimited text, with any header among them."""
    if detect(path) is not Format.TEXT:
        raise InputError(f"{path} is no text. Save the table as CSV.")
    with reading(path):
        document = read_document(Request(path))
        return [[c.strip() for c in row] for _, row in rows_of(document, find_delimiter(document))]


def _of_one_column(words: Words) -> Layout | None:
    """Only the last line above the numbers, which names them, and titles may have several words."""
    head = Words(Document("", words.document.content[:_GLANCE], []))
    rows = list(head.rows(0))
    top = next((k for k, (_, row) in enumerate(rows) if is_numeral(row[0].strip('"'))), len(rows))
    if top == len(rows) or any(len(row) > 1 or re.search("[,;|]", row[0]) for _, row in rows[top:]):
        return None
    return Layout("\t", rows[top][0] - 1, [0], [" ".join(rows[top - 1][1])] if top else None)


def _between_spaces(words: Words) -> Table | None:
    """Bare numbers, which may be many, and have any white space and comments between them."""
    document = words.document
    line, first = next(words.rows(0), (0, [","]))
    if "," in first[0] or commented_names(document, line, " ", len(first)):
        return None
    with contextlib.suppress(InputError):
        grid = words.grid(len(first))
        columns = [Column.of_numbers(values, position) for position, values in enumerate(grid.T)]
        known = document.notes, words.line_of_row, "line"
        return Table(document.name, columns, len(grid), *known, headed=False)
    return None
