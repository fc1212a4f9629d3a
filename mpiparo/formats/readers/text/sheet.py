"""The columns of a delimited table. Every cell outside them is reported or refused."""

import collections
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import as_labels
from mpiparo.errors import InputError, some
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.numbers import JOINT, is_missing, is_numeral, parse_numbers
from mpiparo.formats.readers.tables.columns import Column, Table
from mpiparo.formats.readers.text.cells import END, Row, letters, rows_of
from mpiparo.formats.readers.text.document import Document

# Larger batches are slower: their rows outlive the garbage collector's young generations.
_BATCH = 256
_GLANCE = 32
_MOST_FOOTNOTES = 10
_ADVICE = "Write NA if it is missing, or name the column of values with --dataset."


@dataclass(frozen=True)
class Layout:
    """Where a table lies in its file.

    Attributes
    ----------
    skip, stop
        The number of lines before the data, and the last line that may hold any.
    columns
        The positions within a row that are in use.
    names
        One per column, perhaps empty; None if there is no header.
    width
        The usual number of cells in a row. Those within it but in no column are strays.
    remark
        Found in a row's only cell if that is a remark, and no label of missing values.
    """

    delimiter: str
    skip: int
    columns: list[int]
    names: list[str] | None
    width: int = 0
    stop: int = END
    remark: re.Pattern[str] | None = None


class Sheet:
    """A table's cells, held column by column as blocks of joined text."""

    def __init__(self, document: Document, layout: Layout) -> None:
        self.document, self.layout, self.rows = document, layout, 0
        self._columns: list[list[str]] = [[] for _ in layout.columns]
        self._skipped: dict[str, str] = {}
        rows = (row for _, row in self.each_row())
        while batch := list(itertools.islice(rows, _BATCH)):
            cells = list(zip(*batch, strict=False))
            for blocks, position in zip(self._columns, layout.columns, strict=True):
                blocks.append(JOINT.join(cells[position]))
            self.rows += len(batch)
        if not self.rows:
            raise InputError(f"{document.name} has a header but no data. Copy or save it again.")
        empty = sorted(set(range(layout.columns[0], layout.columns[-1])) - set(layout.columns))
        if empty and layout.names is None:
            document.notes.append(f"Skipped the empty columns {some(list(map(letters, empty)))}.")
        if remarks := [f"{text[:40]!r} in {cell}" for cell, text in self._skipped.items()]:
            document.notes.append(f"Skipped the remarks {some(remarks, 3)}.")

    def line_of(self, row: int) -> int:
        """The number of the line that holds a row of data."""
        return next(itertools.islice(self.each_row(), row, None))[0]

    def row(self, row: int) -> list[str]:
        """The cells of a row of data."""
        cells = next(itertools.islice(self.each_row(), row, None))[1]
        return [cells[position].strip() for position in self.layout.columns]

    def numbers(self, column: int, count: int = 1, **options: Any) -> Array:
        """The values of some columns, end to end. `options` are those of `parse_numbers`."""
        return parse_numbers(
            [block for blocks in self._columns[column : column + count] for block in blocks],
            lambda cell: self.document.at(self.line_of(cell % self.rows)),
            self.document.notes,
            semicolons=self._has_semicolons,
            **options,
        )

    def labels(self, column: int) -> tuple[list[str], Array]:
        """A column's distinct cells in order of appearance, and each row's index among them."""
        raw: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        cells = itertools.chain.from_iterable(b.split(JOINT) for b in self._columns[column])
        codes = np.fromiter(map(raw.__getitem__, cells), np.intp, self.rows)
        clean: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        merged = np.array([clean[unicodedata.normalize("NFC", cell.strip())] for cell in raw])
        return list(clean), merged[codes]

    @functools.cached_property
    def table(self) -> Table:
        layout, document = self.layout, self.document
        columns = [
            Column(
                "" if name.startswith("Unnamed: ") else name,
                position,
                functools.partial(self.numbers, position, advice=_ADVICE),
                functools.partial(self._distinct, position),
            )
            for position, name in enumerate(layout.names or [""] * len(layout.columns))
        ]
        known = self.rows, document.notes, self.line_of, "line", layout.names is not None
        return Table(document.name, columns, *known, semicolons=self._has_semicolons)

    @property
    def _has_semicolons(self) -> bool:
        return self.layout.delimiter == ";" or self.document.had_semicolons

    def _distinct(self, column: int) -> tuple[Array, Array]:
        cells = JOINT.join(self._columns[column][:_GLANCE]).split(JOINT)
        if self.rows > _GLANCE * _BATCH and len(set(cells)) > 0.9 * len(cells):
            # A million distinct measurements are sorted far sooner as numbers than hashed as text.
            try:
                values, codes = np.unique(self.numbers(column), return_inverse=True)
                if len(values) > 2 * self.rows / 3:
                    return values, codes
            except InputError:
                pass
        labels, codes = self.labels(column)
        return as_labels(labels), codes

    def each_row(self) -> Iterator[Row]:
        layout = self.layout
        end = layout.columns[-1] + 1
        unused = sorted(set(range(end)) - set(layout.columns))
        for line, row in rows_of(self.document, layout.delimiter, layout.skip, layout.stop):
            if (len(row) == end and row[-1] and not unused) or self._is_data(line, row, unused):
                yield line, row

    def _is_data(self, line: int, row: list[str], unused: list[int]) -> bool:
        layout, end = self.layout, self.layout.columns[-1] + 1
        places = (*unused, *range(end, len(row)))
        outside = [k for k in places if k < len(row) and row[k].strip()]
        if row[0].startswith("#") and (outside or len(row) < end):
            return False
        lone = outside or [k for k, cell in enumerate(row) if cell.strip()]
        if len(lone) == 1 and "".join(row).strip() == (text := row[lone[0]].strip()):
            is_odd = outside or (layout.remark and layout.remark.search(text))
            if is_odd and not is_numeral(text):
                self._skipped[f"{letters(lone[0])}{line}"] = text
                return False
        if len(row) < end or (outside and outside[-1] >= max(end, layout.width)):
            raise self._misfit(line, row)
        for k in outside:
            if is_numeral(text := row[k].strip()) and not is_missing(text):
                raise Doubt(
                    f"cell {letters(k)}{line} of {self.document.name} holds {text}, which is in "
                    "no column of the table.",
                    [self._without_strays()],
                    "Or remove it.",
                )
            self._skipped[f"{letters(k)}{line}"] = text
        return not outside or any(row[k].strip() for k in layout.columns)

    def _without_strays(self) -> Offer:
        first, last = (letters(self.layout.columns[end]) for end in (0, -1))
        return Offer(f"cells={first}:{last}", f"without any cell outside columns {first} to {last}")

    def _misfit(self, line: int, row: list[str]) -> Doubt:
        layout, offers = self.layout, []
        below = itertools.islice(self.document.lines(line), 4 * _MOST_FOOTNOTES)
        # A further number may be the value of a row that a stray delimiter has shifted.
        if len(row) > layout.columns[-1] + 1 and is_numeral(row[layout.columns[-1]]):
            offers += [self._without_strays()] * (not is_numeral(row[-1]) or not row[-2].strip())
        elif sum(not text.isspace() for text in below) < _MOST_FOOTNOTES:
            offers.append(Offer(f"cells=:{line - 1}", f"without line {line} and those below it"))
        return Doubt(
            f"{self.document.at(line)} has {len(row)} fields, which do not match the table's "
            f"{len(layout.columns)} columns: it ends with {row[-1][:40]!r} in cell "
            f"{letters(len(row) - 1)}{line}.",
            offers,
            "Complete or remove the line; put quotation marks around a field that contains "
            f"{layout.delimiter!r}.",
        )
