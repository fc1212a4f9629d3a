"""Numbers between white space without a header: FROSTT coordinates, a matrix or a long table."""

import dataclasses
import itertools
import re

import numpy as np

from mpiparo.arrays import Array
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.numbers import is_missing, to_number, to_numbers
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables import keys, matrices
from mpiparo.formats.readers.tables.columns import Column
from mpiparo.formats.readers.text import coordinates, toolbox
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.layout import PROSE, commented_names
from mpiparo.formats.readers.text.words import Words
from mpiparo.formats.source import Source

_MOST_TITLE_LINES = 5
_GLANCE = 50


def is_declared(request: Request) -> bool:
    """Whether the user or the file's name says that it holds coordinates."""
    named = re.search(r"\.tns(\.gz)?$", request.name.lower())
    return request.hints.form == "coordinates" or bool(named)


def read_coordinates(document: Document, request: Request) -> Source | None:
    """The tensor in a FROSTT file; None if the text is to be read as a table."""
    hints, words = request.hints, Words(document)
    if hints.form not in (None, "coordinates") or (hints.modes and not hints.borrowed):
        return None
    if not _skip_title(words, bool(hints.form)):
        return None
    titled = words.line > 0
    first = next(words.rows(words.line))
    if sizes := coordinates.take_sizes(words):
        source = toolbox.read_sparse(words, *sizes, 1, request, "FROSTT")
    elif is_declared(request):
        source = coordinates.read_frostt(words, words.grid(len(first[1])), request)
    elif request.dataset or (found := _if_coordinates(words, first[0], request)) is None:
        return None
    else:
        source = found
    request.expect_one_array()
    notes = (f"Skipped the text above line {first[0]}.",) * titled + source.notes
    return dataclasses.replace(source, notes=notes, tabular=True)


def _skip_title(words: Words, even_header: bool) -> bool:
    """Move to the first line of numbers, unless there is none or it has a header."""
    rows = [row for _, row in itertools.islice(words.rows(0), _MOST_TITLE_LINES + 1)]
    top = next((k for k, row in enumerate(rows) if _is_entry(row)), None)
    if top is None:
        return False
    if top and not even_header:
        above = [next(words.document.lines(n - 1)) for n, _ in itertools.islice(words.rows(0), top)]
        if any(_is_header(s, rows[top]) for s in above if "\t" in s or s is above[-1]):
            return False
    for _ in range(top):
        words.take("the title")
    return True


def _is_header(line: str, below: list[str]) -> bool:
    """Names with spaces in them make a header longer, and R's row names make it shorter."""
    names, fields, width = line.split(), line.strip().split("\t"), len(below)
    numbers = sum(to_number(name) is not None for name in names)
    if width < 3 or (len(fields) == 1 and PROSE.search(line)):
        return False
    if width in (len(names), len(fields)) or numbers > 1 or '"' in fields[0]:
        return True
    return len(names) == width - 1 > 2 and below[0] in ("0", "1")


def _is_entry(words: list[str]) -> bool:
    """Whether a line is numbers between white space, rather than a header or a row of CSV."""
    indices = words[:-1]
    plain = all("," not in word and to_number(word) is not None for word in indices)
    # One number and one word is a title, such as "2024 results".
    titled = len(words) == 2 and to_number(words[1]) is None
    return bool(indices) and plain and indices[0][-1].isdecimal() and not titled


def _if_coordinates(words: Words, line: int, request: Request) -> Source | None:
    rows = [row for _, row in itertools.islice(words.rows(words.line), _GLANCE)]
    width = len(rows[0])
    indices = to_numbers([word for row in rows for word in row[:-1]])
    if width < 3 or not (indices == np.floor(indices)).all() or len(rows[-1]) > width:
        return None
    # Values such as 5.0 beside indices such as 5 are of another kind.
    spelled = all(word.isdecimal() for row in rows for word in row[:-1]) and any(
        not row[-1].lstrip("+-−").isdecimal() and not is_missing(row[-1]) for row in rows
    )
    if width > matrices.MOST_COLUMNS and not spelled:
        return None
    grid = words.grid(width)
    if (grid[:, :-1] != np.floor(grid[:, :-1])).any():
        return None
    named = commented_names(words.document, line, " ", width) is not None
    is_listed = _is_listed(grid, spelled, named, request)
    return coordinates.read_frostt(words, grid, request) if is_listed else None


def _is_listed(grid: Array, spelled: bool, named: bool, request: Request) -> bool:
    """Settle whole numbers before a last column. `named` says that a comment names the columns."""
    rows, values = len(grid), grid[np.isfinite(grid[:, -1]), -1]
    modes = [Column.of_numbers(grid[:, k], k) for k in range(grid.shape[1] - 1)]
    places, frostt = tuple(str(k + 1) for k in range(grid.shape[1])), Offer("coordinates")
    if len(modes) > 2 and Column.of_numbers(grid[:_GLANCE, -1], 0).stamps:
        ratings = Offer(modes=places[:-2], dataset=places[-2])
        raise Doubt(
            f"the last column of {request.name} could be times or values.", [ratings, frostt]
        )
    if not (values.any() or request.expects_matrix):
        facts = Offer("events", "of counts of rows", places[:-1])
        raise Doubt(f"{request.name} ends with a column of zeros.", [facts, Offer("matrix")])
    if not (spelled or (values != np.floor(values)).any() or keys.look_like_coordinates(modes)):
        if request.expects_matrix:
            return False
        facts = Offer("", "of counts of rows", places, absent="zero", duplicates="sum")
        offers = [Offer("matrix"), frostt, facts][: 3 if len(places) < 6 else 2]
        raise Doubt(f"{request.name} could be a matrix of whole numbers, or list entries.", offers)
    filled = rows / keys.cells(modes)
    spanned = np.prod([(c.labels[-1] + (c.labels[0] == 0)) / c.size for c in modes])
    hollow = rows >= 4 and filled >= 0.5 and (spanned >= 4 or min(c.labels[0] for c in modes) < 0)
    if named != hollow and not (named and filled == 1):
        cause = f"{request.name} could be a long table of labels, or FROSTT coordinates."
        raise Doubt(cause, [Offer("long"), frostt])
    return not named
