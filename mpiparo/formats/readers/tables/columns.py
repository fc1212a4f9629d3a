"""A table as columns, whether it comes from text, a workbook or a data frame."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import are_texts
from mpiparo.errors import InputError
from mpiparo.formats.readers.dates import is_date
from mpiparo.formats.readers.numbers import is_missing, is_numeral, to_number, to_numbers
from mpiparo.formats.readers.tables.levels import Levels, levels_of, spelled_alike

_MOST_NAMED = 6


@dataclass(eq=False)
class Column:
    """Cells that are read on demand: as values, or as labels.

    Attributes
    ----------
    position
        Counted from 0.
    numbers
        Gives the values, with NaN for missing ones, or refuses the first cell that is text.
    distinct
        Gives the distinct cells, as text or as numbers, and each row's index among them.
    categorical
        Whether its maker has declared it a factor.
    """

    name: str
    position: int
    numbers: Callable[[], Array]
    distinct: Callable[[], tuple[Array, Array]]
    categorical: bool = False

    @classmethod
    def of_numbers(cls, values: Array, position: int, name: str = "") -> "Column":
        return cls(name, position, lambda: values, lambda: np.unique(values, return_inverse=True))

    @functools.cached_property
    def _cells(self) -> tuple[Array, Array, list[str]]:
        labels, codes = self.distinct()
        if (same := spelled_alike(labels, self.title)) is None:
            return labels, codes, []
        _, first, merged = np.unique(same.ranks, return_index=True, return_inverse=True)
        return labels[first], merged[codes], same.notes

    @property
    def remarks(self) -> list[str]:
        """Notes on the labels, of which two spellings of one number or date count as one."""
        return self._cells[2]

    @property
    def labels(self) -> Array:
        return self._cells[0]

    @property
    def codes(self) -> Array:
        return self._cells[1]

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def title(self) -> str:
        """The column, as messages name it."""
        return repr(self.name) if self.name else f"column {self.position + 1}"

    @functools.cached_property
    def amounts(self) -> Array:
        """Each label as a number, or NaN."""
        if not are_texts(self.labels):
            return self.labels.astype(float)
        return to_numbers(self.labels.tolist())

    @property
    def cells(self) -> Array:
        """Each row's label as a number, or NaN."""
        return self.amounts[self.codes]

    @property
    def repeats_first(self) -> bool:
        """Whether the first row's label comes again."""
        return bool((self.codes[1:] == self.codes[0]).any())

    @functools.cached_property
    def stamps(self) -> bool:
        """Whether it counts seconds or milliseconds since 1970, as logs and ratings do."""
        if not re.search("^$|time|date|^ts$|_at$", self.name, re.I) or self.size < 4:
            return False
        return any(
            ((unit * 4e8 < self.amounts) & (self.amounts < unit * 3e9)).all() for unit in (1, 1e3)
        )

    @functools.cached_property
    def gaps(self) -> Array:
        """Which labels stand for none. Among words, NA could be sodium or Namibia."""
        absent = np.isnan(self.amounts)
        if not are_texts(self.labels):
            return absent
        if not absent.all() and all(map(is_missing, self.labels[absent].tolist())):
            return absent
        return self.labels == ""

    @functools.cached_property
    def numeric(self) -> bool:
        """Whether the cells are meant as numbers. A slip among them must not hide the column."""
        if not are_texts(self.labels) or not np.isnan(self.amounts).any():
            return not self._coded
        cells = [label for label in self.labels.tolist() if not is_missing(label)]
        return not cells or any(map(is_numeral, cells))

    @functools.cached_property
    def textual(self) -> bool:
        """Whether some cell is a word, or a code."""
        return self._coded or bool((np.isnan(self.amounts) & ~self.gaps).any())

    @functools.cached_property
    def _coded(self) -> bool:
        """Nobody writes an amount as 007."""
        if not are_texts(self.labels) or not all(map(str.isdecimal, self.labels)):
            return False
        return any(label[0] == "0" != label for label in self.labels.tolist())

    @property
    def whole(self) -> bool:
        """Whether no number has a fraction."""
        amounts = self.amounts[np.isfinite(self.amounts)]
        return bool((amounts == np.floor(amounts)).all())

    @property
    def counts(self) -> bool:
        """Whether the labels are 0, 1, 2, … or 1, 2, 3, …, in any order."""
        ordered = np.sort(self.amounts)
        return ordered[0] in (0, 1) and bool((ordered - ordered[0] == np.arange(self.size)).all())

    @property
    def unique(self) -> bool:
        """Whether every row has a label of its own."""
        return self.size == len(self.codes) and not self.gaps.any()

    @property
    def recurs(self) -> bool:
        """Whether its labels recur often enough for a mode of a long table."""
        return self.size <= 2 * len(self.codes) / 3

    @property
    def headed_by_label(self) -> bool:
        """Whether its name is a number or a date, as in a wide table."""
        number = to_number(self.name)
        counted = number is not None and number == number and bool(re.search(r"\d", self.name))
        return counted or is_date(self.name)

    def of_rows(self, rows: Array) -> "Column":
        """The column with only these rows."""

        def distinct() -> tuple[Array, Array]:
            used, codes = np.unique(self.codes[rows], return_inverse=True)
            return self.labels[used], codes

        return dataclasses.replace(self, numbers=lambda: self.numbers()[rows], distinct=distinct)


@dataclass(frozen=True)
class Table:
    """Columns of one length. Those who read it add their `notes`.

    Attributes
    ----------
    line_of
        The number by which users know a row; `unit` is the word for it.
    headed
        Whether the columns have names.
    in_memory
        Whether it is a data frame, whose order of rows and columns is the caller's choice.
    across
        The name of the mode that runs along the header, if it has one.
    """

    name: str
    columns: list[Column]
    rows: int
    notes: list[str]
    line_of: Callable[[int], int] = int
    unit: str = "row"
    headed: bool = True
    in_memory: bool = False
    semicolons: bool = False
    across: str | None = None

    def at(self, row: int) -> str:
        """A row, as messages name it."""
        return f"{self.unit} {self.line_of(row)} of {self.name}"

    def levels(self, labels: Array, what: str, read_as: Sequence[str]) -> Levels:
        return levels_of(labels, what, read_as, semicolons=self.semicolons)

    def refuse_gaps(self, mode: Column, advice: str) -> None:
        if mode.gaps.any():
            row = int(mode.gaps[mode.codes].argmax())
            raise InputError(f"{self.at(row)} has no coordinate under {mode.title}. {advice}")

    def of_rows(self, rows: Array) -> "Table":
        """The table with only these rows."""
        return dataclasses.replace(
            self,
            columns=[column.of_rows(rows) for column in self.columns],
            rows=len(rows),
            line_of=lambda row: self.line_of(int(rows[row])),
        )


def titles(columns: Sequence[Column]) -> str:
    """Some columns, as messages name them."""
    if len(columns) > _MOST_NAMED:
        return f"{columns[0].title}, {columns[1].title}, …, {columns[-1].title}"
    return ", ".join(column.title for column in columns)


def without(columns: Sequence[Column], *others: Sequence[Column]) -> list[Column]:
    """The columns that are in none of the other lists."""
    excluded = {column for group in others for column in group}
    return [column for column in columns if column not in excluded]


def in_order(columns: Iterable[Column]) -> list[Column]:
    """The columns as they stand in their table."""
    return sorted(columns, key=lambda column: column.position)


def is_monotonic(values: Array) -> bool:
    """Whether numbers strictly rise or fall."""
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def is_even(values: Array) -> bool:
    """Whether at least four numbers rise or fall in nearly equal steps, as an axis does."""
    if len(values) < 4 or not (np.abs(values) < 1e300).all() or not is_monotonic(values):
        return False
    steps = np.abs(np.diff(values))
    return bool(steps.max() <= 1.15 * steps.min())


def stem(name: str) -> str:
    """A name without its numbers."""
    return re.sub(r"\d+([.,]\d+)?", "#", name)


def stem_of(names: Sequence[str]) -> str | None:
    """What names such as em300, em310, em320 have in common, if they differ only in numbers."""
    stems = set(map(stem, names))
    return stems.pop() if len(stems) == 1 and len(set(names)) > 1 else None
