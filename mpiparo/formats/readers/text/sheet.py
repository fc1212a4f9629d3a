"""The columns of a delimited table."""

import collections
import itertools
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.formats.readers.numbers import JOINT, parse_numbers
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.layout import Layout, rows_of

# Larger batches are slower: their rows outlive the garbage collector's young generations.
_BATCH = 256
_GLANCE = 32


class Sheet:
    """A table's cells, held column by column as blocks of joined text."""

    def __init__(self, document: Document, layout: Layout) -> None:
        self.document, self.layout, self.rows = document, layout, 0
        self._columns: list[list[str]] = [[] for _ in layout.columns]
        rows = (row for _, row in self._rows())
        while batch := list(itertools.islice(rows, _BATCH)):
            cells = list(zip(*batch, strict=False))
            for blocks, position in zip(self._columns, layout.columns, strict=True):
                blocks.append(JOINT.join(cells[position]))
            self.rows += len(batch)
        if not self.rows:
            raise InputError(f"{document.name} has a header but no data. Copy or save it again.")

    def line_of(self, row: int) -> int:
        """The number of the line that holds a row of data."""
        return next(itertools.islice(self._rows(), row, None))[0]

    def row(self, row: int) -> list[str]:
        """The cells of a row of data."""
        cells = next(itertools.islice(self._rows(), row, None))[1]
        return [cells[position].strip() for position in self.layout.columns]

    def seems_measured(self, column: int) -> bool:
        """Whether a long column begins with cells that nearly all differ."""
        cells = JOINT.join(self._columns[column][:_GLANCE]).split(JOINT)
        return self.rows > _GLANCE * _BATCH and len(set(cells)) > 0.9 * len(cells)

    def numbers(self, column: int, **options: Any) -> Array:
        """A column of values. `options` are those of `parse_numbers`."""
        return parse_numbers(
            self._columns[column],
            lambda row: self.document.at(self.line_of(row)),
            self.document.notes,
            semicolons=self.layout.delimiter == ";",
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

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        layout = self.layout
        width = layout.columns[-1] + 1
        unused = sorted(set(range(width)) - set(layout.columns))
        for line, row in rows_of(self.document, layout.delimiter, layout.skip):
            plain = len(row) == width and not unused
            if plain or (len(row) >= width and _blank(row[width:] + [row[k] for k in unused])):
                yield line, row
            elif not row[0].startswith("#"):
                raise InputError(
                    f"{self.document.at(line)} has {len(row)} fields, which do not match the "
                    f"table's {len(layout.columns)} columns. Complete or remove the line; put "
                    f"quotation marks around a field that contains {layout.delimiter!r}."
                )


def _blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()
