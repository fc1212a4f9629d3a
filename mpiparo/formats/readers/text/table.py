"""The header of a delimited table: whether a row of numbers is one, and whether there are more."""

import dataclasses
import itertools
import math
import re
from typing import cast

import numpy as np

from mpiparo.arrays import Array
from mpiparo.formats.readers.doubts import WAY_OUT, Doubt, Offer
from mpiparo.formats.readers.numbers import is_missing, is_numeral, to_number, to_numbers
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables import keys, matrices
from mpiparo.formats.readers.tables.columns import Column, Table, is_even, is_monotonic, stem_of
from mpiparo.formats.readers.text.cells import filled, letters, rows_of
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.sheet import Layout, Sheet

# The header of a model that was exported as CSV.
MODEL_COLUMNS = ["mode", "mode_name", "index", "label", "component", "weight", "loading"]
_GLANCE = 12


def headed_sheet(document: Document, layout: Layout, request: Request) -> Sheet:
    """The table, with its first row as the header if that is one."""
    hints = request.hints
    layout = layout if hints.form == "matrix" else _with_one_header(document, layout)
    key = document.name, hash(document.content), repr(layout)
    sheet = request.remembered(key, lambda: Sheet(document, layout))
    if layout.names is not None:
        return sheet
    names, table = sheet.row(0), sheet.table
    named = {name for name in (*hints.modes, request.dataset) if name and not name.isdecimal()}
    verdict = (
        hints.form == "wide" or bool(named & set(names)) or _labels_columns(names, table, request)
    )
    if verdict is None and hints.form is None and not hints.modes:
        line, first = sheet.line_of(0), letters(layout.columns[0])
        stated = f"header={line},labels={first}" if table.columns[0].size > 0.7 * table.rows else ""
        offers = [Offer(stated or "wide", f"with line {line} as the header"), Offer("header=none")]
        twice = [name for name in names if name and names.count(name) > 1]
        cause = f"{table.at(0)} could be a header that labels the columns, or data like the others"
        raise Doubt(
            f"{cause}{f'; it repeats the label {twice[0]}' if twice else ''}.", offers, WAY_OUT
        )
    if not verdict:
        return sheet
    numbers, labels = to_numbers(names), table.columns[0].cells[1:]
    # Some programs put 0 above the rows' labels, where it is no part of the header's axis.
    counting = is_even(numbers) or np.array_equal(numbers, np.arange(len(names)))
    if numbers[0] == 0 and not counting and len(labels) > 2:
        names[0] *= not (is_monotonic(numbers[1:]) and is_monotonic(labels))
    return Sheet(document, dataclasses.replace(layout, names=names, skip=sheet.line_of(0)))


def _with_one_header(document: Document, layout: Layout) -> Layout:
    """Rows at the top are no data if they spell out a grid, have no labels, or hold units."""
    near = rows_of(document, layout.delimiter, max(0, layout.skip - 3), strict=False)
    found = [r for r in itertools.islice(near, 2 * _GLANCE) if len(r[1]) > layout.columns[-1]]
    rows = [[row[k].strip() for k in layout.columns] for _, row in found]
    top = sum(line < layout.skip + (layout.names is None) for line, _ in found)
    if len(rows) < top + 3:
        return layout
    spans = [(a, a + n) for a in range(max(0, top - 2), top + 1) for n in (3, 2) if a + n > top]
    a, b = next(((a, b) for a, b in spans if _is_grid(rows[a:b])), (top, top + 2))
    first, last = found[a][0], found[b - 1][0]
    is_bare = not any(row[0] for row in rows[a:b]) and all(row[0] for row in rows[b:])
    cause = f"lines {first} to {last} of {document.name} seem to have a header of several rows"
    if _is_grid(rows[a:b]) or (is_bare and _has_repeats(rows[a:b])):
        raise Doubt(f"{cause}.", [Offer(f"header={first}:{last}", "with a mode for each")], WAY_OUT)
    if not _are_units(rows[a + 1], rows[b:], 1 if layout.names else 2):
        return layout
    # A row of a long table has labels that come again.
    modes = [(own[0], set(own[1:])) for own in zip(*rows[a + 1 :], strict=True)]
    known = [cell in labels for cell, labels in modes if 2 * len(labels) <= len(rows) - b]
    if len(known) > 1 and all(known) and all(rows[a + 1]):
        return layout
    if layout.names and known and not any(known) and not re.search(r"\d", "".join(rows[a + 1])):
        document.notes.append(f"Skipped the units on line {last}.")
        return dataclasses.replace(layout, skip=last)
    offer = Offer(f"header={first},cells={last + 1}:", f"without line {last}")
    raise Doubt(f"{cause}, or a row of units below it.", [offer], WAY_OUT)


def _are_units(row: list[str], below: list[list[str]], least: int) -> bool:
    """Whether a row has words, and no number, above the columns of numbers."""
    columns = zip(row, zip(*below, strict=True), strict=True)
    cells = [cell for cell, own in columns if any(own) and all(map(is_numeral, own))]
    words = [cell for cell in cells if not is_missing(cell)]
    return len(words) >= least and not any(map(is_numeral, words))


def _levels(rows: list[list[str]]) -> list[list[str]]:
    """The cells above the values. Those below a merged one are empty."""
    start = next((k for k, cell in enumerate(rows[0]) if k and cell), 1)
    return [filled(row[start:]) for row in rows]


def _has_repeats(rows: list[list[str]]) -> bool:
    """Whether each row repeats labels, and together they tell the columns apart."""
    levels = _levels(rows)
    distinct = len(set(zip(*levels, strict=True))) == len(levels[0]) > 2
    return distinct and all(1 < len(set(level)) < len(level) for level in levels)


def _is_grid(rows: list[list[str]]) -> bool:
    corners, levels = [row[0] for row in rows if row[0]], _levels(rows)
    if any(map(is_numeral, corners)) or len(set(corners)) < len(corners) or stem_of(corners):
        return False
    cells = math.prod(len(set(level)) for level in levels)
    return _has_repeats(rows) and max(4, keys.DENSE * cells) <= len(levels[0])


def _labels_columns(row: list[str], table: Table, request: Request) -> bool | None:
    """Whether a first row with numbers in it is a header; None if it cannot be told."""
    numbers, columns = to_numbers(row), table.columns
    start = max((k + 1 for k in range(len(row)) if np.isnan(numbers[k])), default=0)
    worded = [k for k, cell in enumerate(row) if to_number(cell) is None]
    if worded and not np.isnan(np.delete(numbers, worded)).any():
        # The columns of labels need not come first.
        order = [*worded, *np.delete(np.arange(len(row)), worded)]
        row, columns = [row[k] for k in order], [columns[k] for k in order]
        numbers, start = numbers[order], len(worded)
    if request.hints.form in ("long", "events") or table.rows < 2:
        return False
    words, labels, verdict = row[:start], numbers[start:], cast(bool | None, False)
    if len(set(labels)) == len(labels) > 1 and start:
        verdict = _words_label(words, labels, columns)
    elif len(set(labels)) == len(labels) > 1 and not (request.hints.form or request.hints.modes):
        verdict = _numbers_label(labels, table)
    elif len(labels) > 2 and start and _is_sorted(labels):
        is_named = all(map(matrices.LABEL_NAMES.fullmatch, words))
        verdict = None if is_named or _is_above(labels, columns[start:]) else False
    # Beside an empty corner, rows or columns that are labels need not be distinct.
    first = columns[0]
    sides = [side for side in (numbers[1:], first.cells[1:]) if _is_sorted(side)]
    is_labelled = first.textual or sum(np.isfinite(side).sum() for side in sides) > 4
    return verdict or (None if is_labelled and not row[0] and all(row[1:]) else verdict)


def _is_sorted(numbers: Array) -> bool:
    """Whether numbers rise or fall throughout, but for a gap or a repeat here and there."""
    given = numbers[~np.isnan(numbers)]
    steps = np.sign(np.diff(given))
    return bool(
        abs(steps.sum())
        == np.count_nonzero(steps)
        >= max(1 + (len(numbers) != 3), 0.6 * (len(numbers) - 2))
    )


def _body(columns: list[Column]) -> Array:
    return np.array([column.cells[1 : _GLANCE + 1] for column in columns]).T


def _is_above(numbers: Array, columns: list[Column]) -> bool:
    body = _body(columns)
    return len(body) > 1 and bool(np.abs(numbers).min() > np.nanmax(np.abs(body), initial=0))


def _stands_out(numbers: Array, columns: list[Column]) -> bool:
    """Whether a first row of numbers differs in kind from the rows below it."""
    is_axis = is_monotonic(numbers) and not all(map(is_monotonic, _body(columns)))
    if is_axis and (is_even(numbers) or len(numbers) > 6 or _is_above(numbers, columns)):
        return True
    return bool((numbers == np.floor(numbers)).all()) and not any(c.whole for c in columns)


def _numbers_label(numbers: Array, table: Table) -> bool | None:
    """For a first row of numbers alone. Some programs fill the corner with 0."""
    first, *rest = table.columns
    if np.array_equal(numbers, np.arange(len(numbers))) and not first.whole:
        return True
    is_large = table.rows > 3 and len(rest) > 2
    if is_large and is_monotonic(first.cells[1:]) and _stands_out(numbers[1:], rest):
        return (numbers[0] == 0 and is_monotonic(numbers[1:]) and not is_even(numbers)) or None
    return None if len(numbers) > 2 and _stands_out(numbers, table.columns) else False


def _words_label(words: list[str], numbers: Array, columns: list[Column]) -> bool | None:
    """For a first row of words or blanks, then numbers."""
    ids, values, rows = columns[: len(words)], columns[len(words) :], len(columns[0].codes)
    worded = [c for word, c in zip(words, ids, strict=True) if to_number(word) is None]
    if any(c.repeats_first or stem_of([str(c.labels[k]) for k in c.codes[:2]]) for c in worded):
        return False
    if not worded:
        if len(words) > 1 or ids[0].size < rows:
            return False
        if ids[0].textual or _stands_out(numbers, values):
            return True
        ordered = is_monotonic(numbers) and is_monotonic(ids[0].cells[1:])
        return ordered and ((ids[0].whole and not words[0]) or None)
    named = all(map(matrices.LABEL_NAMES.fullmatch, words)) or any(map(is_missing, words))
    repeating = len(worded) > 1 and all(c.size <= 2 * rows / 3 + 1 < rows for c in worded)
    if named or _stands_out(numbers, values) or (repeating and is_monotonic(numbers)):
        return True
    return (
        False if all(c.repeats_first for c in values[:-1]) and not is_monotonic(numbers) else None
    )
