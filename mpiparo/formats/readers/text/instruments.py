"""A matrix with numbers for labels, among the settings and logs that instruments write.

Horiba and Hitachi put one mode in a header and the other in the first column. Cary gives every
scan a pair of columns, and names the scan after its wavelength.
"""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.numbers import JOINT, is_missing, parse_numbers, to_number, to_numbers
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables.columns import is_monotonic
from mpiparo.formats.readers.tables.levels import in_own_order
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_MOST_SETTINGS = 1000
_MOST_REMARKS = 5
_GLANCE = 50
_UNIT = re.compile(r" ?nm$")
_LAST_NUMBER = re.compile(r"(\d+(?:[.,]\d+)?)\D*$")

_Row: TypeAlias = tuple[int, list[str]]


class _Block(NamedTuple):
    """A header, the remarks below it, and then rows of numbers."""

    header: _Row
    remarks: list[_Row]
    rows: list[_Row]
    # Whether there are lines besides these.
    surrounded: bool
    delimiter: str


def find_matrix(document: Document, request: Request) -> Source | None:
    """The labelled matrix in a document, if it holds one and no other data."""
    for delimiter in document.delimiters():
        if (block := _find_block(document, delimiter)) is None:
            continue
        paired = _is_paired(block.header[1])
        if found := (_from_pairs if paired else _from_grid)(document, block):
            array, axes = found
            request.check_fits(array.shape)
            span = f"lines {block.rows[0][0]} to {block.rows[-1][0]}"
            note = f"Read as a {format_shape(array.shape)} matrix with labels, from {span}."
            other = " The text around it was skipped." * (block.surrounded or bool(block.remarks))
            notes = (*document.notes, note + other)
            return array_source(array, "matrix", axes=axes, notes=notes, tabular=True)
    return None


def _rows(document: Document, delimiter: str) -> Iterator[_Row]:
    """The rows that are not blank. A stray quotation mark in a log must not swallow lines."""
    for line, text in enumerate(document.lines(), 1):
        text = text.strip() if delimiter == " " else text.rstrip("\n")
        row = text.split(None if delimiter == " " else delimiter)
        if '"' in text:
            with contextlib.suppress(csv.Error):
                row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        if any(map(str.strip, row)):
            yield line, row


def _trimmed(row: list[str], width: int = 0) -> list[str]:
    end = len(row)
    while end > width and not row[end - 1].strip():
        end -= 1
    return row[:end]


def _is_number(cell: str) -> bool:
    return to_number(cell) is not None and not is_missing(cell)


def _is_data(row: list[str]) -> bool:
    """Whether a row is mostly numbers, or a label with nothing but gaps. A few cells tell."""
    if len(row) > 2 and _is_number(row[0]) and not any(map(str.strip, row[1:])):
        return True
    cells = [cell for cell in row[:8] if cell.strip()] or _trimmed(row)[-2:]
    return len(cells) > 1 and 3 * sum(to_number(cell) is not None for cell in cells) >= 2 * len(
        cells
    )


def _is_paired(row: list[str]) -> bool:
    names = _trimmed(row)
    named = all(name.strip() and to_number(name) is None for name in names[::2])
    return len(names) > 2 and named and not "".join(names[1::2]).strip()


def _header_labels(row: list[str], width: int) -> list[str] | None:
    """The numbers above rows of this width, if the row is such a header."""
    cells = [_UNIT.sub("", cell.strip()) for cell in _trimmed(row)]
    if len(cells) == width and (not _is_number(cells[0]) or to_number(cells[0]) == 0):
        labels = cells[1:]
    elif len(cells) == width - 1 > 2:
        labels = cells
    else:
        return None
    if len(labels) < 2 or not all(map(_is_number, labels)):
        return None
    return labels if is_monotonic(to_numbers(labels)) else None


def _width_under(header: list[str], row: list[str]) -> int | None:
    """The width of a block that would have this header and this first row."""
    size = len(_trimmed(header))
    if _is_paired(header):
        return size + 1 if len(_trimmed(row)) <= size + 1 <= len(row) else None
    if not _is_number(row[0]):
        return None
    width = len(_trimmed(row, size))
    # A header without a corner is one cell short. A row that ends in a missing value is not.
    if size < width and len(header) >= len(row):
        return None
    return width if _header_labels(header, width) else None


def _find_block(document: Document, delimiter: str) -> _Block | None:
    rows, above = _rows(document, delimiter), list[_Row]()
    for line, row in itertools.islice(rows, _MOST_SETTINGS):
        # A header is among the last lines above the first row of numbers, and only remarks follow.
        for back, header in enumerate(above[: -_MOST_REMARKS - 2 : -1] if _is_data(row) else ()):
            if width := _width_under(header[1], row):
                before, remarks = above[: len(above) - back - 1], above[len(above) - back :]
                # A long table can begin like this, and must not be split to its end for nothing.
                start = [(line, row), *itertools.islice(rows, _GLANCE)]
                if not _is_paired(header[1]) and not _are_ordered(_split(start, width)[0]):
                    return None
                body, after = _split([*start, *rows], width)
                if len(body) < 2 or _is_part_of_more(before, header[1], row, after, width):
                    return None
                return _Block(header, remarks, body, bool(before or after), delimiter)
            if _is_data(header[1]):
                break
        above.append((line, row))
    return None


def _are_ordered(rows: list[_Row]) -> bool:
    return is_monotonic(to_numbers([row[0] for _, row in rows]))


def _is_part_of_more(
    before: list[_Row], header: list[str], first: list[str], after: list[_Row], width: int
) -> bool:
    """Whether rows outside the block are data too, which must not be dropped in silence."""
    for rows, least in (before, width), (after, max(3, width - 1)):
        if any(len(_trimmed(row)) >= least and _is_data(row) for _, row in rows):
            return True
    # Below a full row of names, a corner that is blank or 0 may be just a cell of the first row.
    if not before or len(set(_trimmed(before[-1][1]))) != width or to_number(header[0]) is None:
        return False
    return width < 7 or is_monotonic(to_numbers(first[1:width]))


def _split(rows: list[_Row], width: int) -> tuple[list[_Row], list[_Row]]:
    """The rows that begin with a number, or with a scan that has ended; and those after them."""
    ends = (k for k, (_, row) in enumerate(rows) if to_number(row[0]) is None)
    end = next(ends, len(rows))
    return [(line, _trimmed(row, width)) for line, row in rows[:end]], rows[end:]


def _numbers(document: Document, block: _Block, width: int, first: int = 0) -> Array:
    for line, row in block.rows:
        if len(row) != width:
            raise InputError(
                f"{document.at(line)} has {len(row)} fields, where the matrix has {width}. "
                "Complete or remove the line."
            )
    return parse_numbers(
        [JOINT.join(row[first:]) for _, row in block.rows],
        lambda cell: document.at(block.rows[cell // (width - first)][0]),
        document.notes,
        semicolons=block.delimiter == ";",
    ).reshape(-1, width - first)


def _from_grid(document: Document, block: _Block) -> tuple[Array, tuple[Axis, ...]] | None:
    header, firsts = block.header[1], [row[0].strip() for _, row in block.rows]
    width = len(block.rows[0][1])
    if not _are_ordered(block.rows):
        return None
    corner = header[0].strip() if len(_trimmed(header)) == width else ""
    plain = not (block.surrounded or block.remarks)
    # Numbers alone may be a bare matrix, which the table reader tells apart.
    if _is_number(corner) and (plain or width < 4 or len(firsts) < 3):
        return None
    if plain and width < 5 and is_missing(corner) and len(_trimmed(header)) == width:
        return None
    array = _numbers(document, block, width, first=1)
    name = corner if not block.remarks and re.fullmatch(r"[^\W\d][^\d/\\]*", corner) else None
    across = np.array(_header_labels(header, width))
    rows = Axis(None if is_missing(corner) else name, in_own_order(np.array(firsts), document.name))
    return array, (rows, Axis(None, in_own_order(across, document.name)))


def _from_pairs(document: Document, block: _Block) -> tuple[Array, tuple[Axis, ...]] | None:
    names = [name.strip() for name in _trimmed(block.header[1])[::2]]
    numbers = _numbers(document, block, 2 * len(names))
    places, values = numbers[:, ::2], numbers[:, 1::2]
    given = ~np.isnan(places)
    scans = [place[kept] for place, kept in zip(places.T, given.T, strict=True)]
    if not all(map(is_monotonic, scans)) or not np.isnan(values[~given]).all():
        return None
    axis, rows = np.unique(places[given], return_inverse=True)
    if len(axis) > 2 * len(places):
        raise InputError(
            f"the scans in {document.name} have hardly any positions in common. Interpolate them "
            "to one grid, and save that as a matrix."
        )
    array = np.full((len(axis), len(names)), np.nan)
    array[rows, np.nonzero(given)[1]] = values[given]
    endings = [match[1] for match in map(_LAST_NUMBER.search, names) if match]
    labels = np.array(endings if len(set(endings)) == len(names) else names)
    name = block.remarks[0][1][0].strip() if block.remarks else None
    return array, (Axis(name or None, axis), Axis(None, in_own_order(labels, document.name)))
