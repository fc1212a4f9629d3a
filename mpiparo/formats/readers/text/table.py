"""Long tables: a column per mode, a column of values, and a row per observed entry."""

import math
from typing import NamedTuple

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Request, not_a_tensor
from mpiparo.formats.readers.text.coordinates import scatter
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.layout import Layout, find_layout
from mpiparo.formats.readers.text.numbers import JOINT, is_missing, parse_numbers, to_number
from mpiparo.formats.readers.text.sheet import Sheet
from mpiparo.formats.source import Source
from mpiparo.model import Axis

# The header of a model that was exported as CSV.
MODEL_COLUMNS = ["mode", "mode_name", "index", "label", "component", "weight", "loading"]

_RESHAPE = "A table must be long: a column per mode, one of values, and a row per entry."


class _Mode(NamedTuple):
    """A column's distinct values, each row's index among them, and notes on their reading."""

    column: int
    levels: Array
    codes: Array
    notes: list[str]

    @property
    def numeric(self) -> bool:
        return self.levels.dtype.kind != "U"

    @property
    def counts(self) -> bool:
        """Whether the values are 0, 1, 2, … or 1, 2, 3, …"""
        first, last = self.levels[[0, -1]]
        return self.levels.dtype.kind == "i" and first in (0, 1) and last - first < len(self.levels)


def read_table(document: Document, request: Request) -> Source:
    """The tensor in a long table, in which absent rows are missing entries."""
    layout = find_layout(document)
    _check_layout(layout, document)
    value = _value_column(layout, request)
    sheet = Sheet(document, layout)
    values = sheet.numbers(
        value, advice="Write NA if it is missing, or name the column of values with --dataset."
    )
    columns = [column for column in range(len(layout.columns)) if column != value]
    modes = _true_modes([_mode(sheet, column) for column in columns], sheet, request)
    shape = tuple(len(mode.levels) for mode in modes)
    array = scatter(request, shape, [mode.codes for mode in modes], values, np.nan, sheet.line_of)
    names = layout.names or [""] * len(layout.columns)
    notes = [*document.notes, *(note for mode in modes for note in mode.notes)]
    return array_source(
        array,
        "long table",
        dataset=names[value] or None,
        axes=tuple(Axis(names[mode.column] or None, mode.levels) for mode in modes),
        notes=tuple(dict.fromkeys([*notes, _summary(sheet, modes, value)])),
    )


def _check_layout(layout: Layout, document: Document) -> None:
    if layout.names == MODEL_COLUMNS:
        raise not_a_tensor(document.name)
    if len(layout.columns) < 3:
        raise InputError(f"{document.name} has too few columns for at least 2 modes. {_RESHAPE}")
    if layout.names is None and layout.titled and layout.delimiter in " \t":
        raise InputError(
            f"the text above {document.at(layout.skip + 1)} does not name the columns. For a long "
            "table, add a header row; for FROSTT coordinates, begin that text with #."
        )
    if sum(bool(name) and to_number(name) is not None for name in layout.names or ()) > 1:
        raise InputError(f"{document.name} is a wide table: numbers head its columns. {_RESHAPE}")


def _value_column(layout: Layout, request: Request) -> int:
    names = layout.names or []
    if request.dataset is None:
        lowered = [name.lower() for name in names]
        return lowered.index("value") if lowered.count("value") == 1 else len(layout.columns) - 1
    if names.count(request.dataset) != 1:
        choices = f"Give --dataset one of: {', '.join(names)}." if names else "Add a header row."
        raise InputError(f"{request.name} has no single column {request.dataset!r}. {choices}")
    return names.index(request.dataset)


def _mode(sheet: Sheet, column: int) -> _Mode:
    labels, codes = sheet.labels(column)
    numbers = [number for number in map(to_number, labels) if _is_coordinate(number)]
    words = {"true", "false"} & {label.lower() for label in labels}
    if len(numbers) < len(labels) or words:
        return _Mode(column, np.array(labels), codes, _doubts(labels, sheet.title(column)))
    notes: list[str] = []
    parsed = parse_numbers(
        [JOINT.join(labels)],
        lambda level: sheet.document.at(sheet.line_of(int(np.argmax(codes == level)))),
        notes,
        semicolons=sheet.layout.delimiter == ";",
    )
    levels, ranks = np.unique(parsed, return_inverse=True)
    if len(levels) < len(labels):
        notes.append(f"In {sheet.title(column)}, different spellings of a number are one index.")
    whole = (levels == np.floor(levels)).all()
    return _Mode(column, levels.astype(np.int64) if whole else levels, ranks[codes], notes)


def _is_coordinate(number: float | None) -> bool:
    """Longer numbers are identifiers, which rounding would merge."""
    return number is not None and abs(number) < 2**53


def _doubts(labels: list[str], title: str) -> list[str]:
    """Notes on labels that may be slips."""
    notes = []
    words = [label for label in labels if not _is_coordinate(to_number(label))]
    if 0 < len(words) < len(labels):
        notes.append(f"{words[0]!r} is not a number, so all of {title} was read as labels.")
    if len({label.casefold() for label in labels}) < len(labels):
        notes.append(f"In {title}, labels that differ only in case are different indices.")
    return notes


def _true_modes(modes: list[_Mode], sheet: Sheet, request: Request) -> list[_Mode]:
    """The columns that index the values: not row numbers, nor further measurements."""
    if _numbers_rows(modes, sheet):
        sheet.document.notes.append("The first column only numbers the rows, and was left out.")
        modes = modes[1:]
    surplus = _surplus(modes, sheet.rows)
    left_out = set(surplus)
    kept = [mode for mode in modes if mode.column not in left_out]
    titles = ", ".join(map(sheet.title, surplus[:5])) + (", …" if len(surplus) > 5 else "")
    if surplus and (request.dataset is None or len(kept) < 2):
        raise InputError(
            f"{request.name} looks like a wide table or a matrix: {titles} cannot index the "
            f"values, as hardly any would be observed. {_RESHAPE} If there are several columns "
            "of values, or it is not the last, name the one to use with --dataset."
        )
    if surplus:
        sheet.document.notes.append(f"Left out {titles}: further values or remarks, not modes.")
    remarks = [mode for mode in kept if not mode.numeric and len(mode.levels) == 1]
    if remarks and len(kept) - len(remarks) >= 3:
        titles = ", ".join(sheet.title(mode.column) for mode in remarks)
        sheet.document.notes.append(f"Left out {titles}: the same text on every row.")
        kept = [mode for mode in kept if mode.numeric or len(mode.levels) > 1]
    for mode in kept:
        _refuse_gaps(mode, sheet)
    return kept


def _refuse_gaps(mode: _Mode, sheet: Sheet) -> None:
    """Refuse a row without a coordinate. Among words, NA could be sodium or Namibia."""
    if mode.numeric:
        return
    labels = mode.levels.tolist()
    given = [label for label in labels if not is_missing(label)]
    numbered = bool(given) and all(_is_coordinate(to_number(label)) for label in given)
    gaps = np.array([is_missing(label) if numbered else not label for label in labels])
    if gaps.any():
        line = sheet.line_of(int(gaps[mode.codes].argmax()))
        raise InputError(
            f"{sheet.document.at(line)} has no coordinate under {sheet.title(mode.column)}. "
            "Fill in every mode on every row, and remove units, totals and remarks."
        )


def _numbers_rows(modes: list[_Mode], sheet: Sheet) -> bool:
    """Whether the first column is the index that pandas and R add."""
    first, names = modes[0], sheet.layout.names
    if len(modes) < 3 or first.column != 0 or names is None:
        return False
    if names[0] in ("", "Unnamed: 0"):
        return len(first.levels) == sheet.rows
    return _is_unique(first, modes, sheet.rows) and first.counts


def _is_unique(mode: _Mode, modes: list[_Mode], rows: int) -> bool:
    """Whether nearly every row has its own value, so that the slices would be all but empty."""
    others = (other for other in modes if other is not mode)
    return rows > 2 and len(mode.levels) > 0.9 * rows and any(len(o.levels) > 1 for o in others)


def _surplus(modes: list[_Mode], rows: int) -> list[int]:
    """The columns that are unique, or vary although earlier ones tell all rows apart.

    Labels and counting numbers may yet be a mode of sparse data, unless the earlier grid is full.
    """
    surplus, groups, count, grid = [], np.zeros(rows, np.intp), 1, 1
    for mode in modes:
        needless = count == rows > 2 and len(mode.levels) > 1
        measured = mode.numeric and not mode.counts
        if _is_unique(mode, modes, rows) or (needless and (measured or grid == rows)):
            surplus.append(mode.column)
        elif mode is not modes[-1]:
            pairs = groups * len(mode.levels) + mode.codes
            distinct, groups = np.unique(pairs, return_inverse=True)
            count, grid = len(distinct), grid * len(mode.levels)
    return surplus


def _summary(sheet: Sheet, modes: list[_Mode], value: int) -> str:
    shape = [len(mode.levels) for mode in modes]
    titles = ", ".join(sheet.title(mode.column) for mode in modes)
    note = (
        f"Read as a long table{'' if sheet.layout.names else ' without a header'}: "
        f"modes {titles} ({format_shape(shape)}), values in {sheet.title(value)}."
    )
    absent = math.prod(shape) - sheet.rows
    return f"{note} The {absent} entries without a row are missing." if absent else note
