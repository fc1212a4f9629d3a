"""Finding a matrix with numbers for labels, among the settings and logs that instruments write."""

import itertools
import re

from mpiparo.formats.readers.numbers import is_missing, to_number, to_numbers
from mpiparo.formats.readers.tables.columns import is_monotonic
from mpiparo.formats.readers.text.cells import Row, single_lines, trimmed
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.scans import is_paired
from mpiparo.formats.readers.text.sheet import Layout

_MOST_SETTINGS = 1000
_MOST_REMARKS = 5
_GLANCE = 50


def find_matrix(document: Document, delimiter: str) -> tuple[Layout, str | None] | None:
    """Its layout and the name of its rows, if the document holds no other data."""
    rows, above = single_lines(document, delimiter), list[Row]()
    for line, row in itertools.islice(rows, _MOST_SETTINGS):
        # A header is among the last lines above the first row of numbers, and only remarks follow.
        for back, (_, header) in enumerate(
            above[: -_MOST_REMARKS - 2 : -1] if _is_data(row) else ()
        ):
            if names := _names(header, row):
                # A long table can begin like this, and must not be split to its end for nothing.
                body = [(line, row), *itertools.islice(rows, _GLANCE)]
                body += rows if _are_labelled(body, names) else ()
                return _layout(document, delimiter, above, back, names, body)
            if _is_data(header):
                break
        above.append((line, row))
    return None


def _is_number(cell: str) -> bool:
    return to_number(cell) is not None and not is_missing(cell)


def _is_data(row: list[str]) -> bool:
    """Whether a row is mostly numbers, or a label with nothing but gaps. A few cells tell."""
    cells = [cell for cell in row[:8] if cell.strip()] or trimmed(row)[-2:]
    if len(cells) == 1:
        return len(row) > 2 and len(trimmed(row)) == 1 and _is_number(row[0])
    return 3 * sum(to_number(cell) is not None for cell in cells) >= 2 * len(cells)


def _names(header: list[str], row: list[str]) -> list[str] | None:
    """The names of the columns, if this is a header of scans, or of numbers, above this row."""
    names = [re.sub(r" ?nm$", "", cell.strip()) for cell in trimmed(header)]
    if is_paired(names):
        return [*names, ""] if len(trimmed(row)) <= len(names) + 1 <= len(row) else None
    # A header without a corner is one cell short. A row that ends in a missing value is not.
    if 2 < len(names) == len(trimmed(row)) - 1 and len(header) < len(row):
        names = ["\0", *names]
    labels = names[1:]
    fits = len(trimmed(row, len(names))) == len(names) > 2 and _is_number(row[0])
    if (
        not fits
        or (_is_number(names[0]) and not re.fullmatch(r"0([.,]0*([eE].*)?)?", names[0]))
        or not all(map(_is_number, labels))
    ):
        return None
    return names if is_monotonic(to_numbers(labels)) else None


def _leading(rows: list[Row]) -> list[Row]:
    """The rows that begin with a number, or with a scan that has ended."""
    return list(itertools.takewhile(lambda each: to_number(each[1][0]) is not None, rows))


def _are_labelled(rows: list[Row], names: list[str]) -> bool:
    firsts = to_numbers([row[0] for _, row in _leading(rows)])
    return len(firsts) > 1 and (is_paired(names) or is_monotonic(firsts))


def _layout(
    document: Document,
    delimiter: str,
    above: list[Row],
    back: int,
    names: list[str],
    rows: list[Row],
) -> tuple[Layout, str | None] | None:
    body, width, corner = _leading(rows), len(names), names[0]
    before, remarks, after = above[: -back - 1], above[len(above) - back :], rows[len(body) :]
    # Rows outside the matrix that are data too must not be dropped.
    others = [row for _, row in before if len(trimmed(row)) >= width]
    others += [row for _, row in after if len(trimmed(row)) >= max(3, width - 1)]
    if not _are_labelled(rows, names) or any(map(_is_data, others)):
        return None
    is_plain = not (before or remarks or after)
    # Numbers alone may be a bare matrix, or follow a row of names. The table's reader tells.
    if _is_number(corner) and (is_plain or width < 4 or len(body) < 3):
        return None
    is_below_names = before and len(set(trimmed(before[-1][1]))) == width
    is_wide = width > 6 and not is_monotonic(to_numbers(body[0][1][1:width]))
    if (corner == "\0" or to_number(corner) is not None) and is_below_names and not is_wide:
        return None
    if is_plain and width < 5 and is_missing(corner):
        return None
    is_name = not (remarks or is_missing(corner)) and re.fullmatch(r"[^\W\d][^\d/\\]*", corner)
    name = (remarks and remarks[0][1][0].strip()) if is_paired(names) else is_name and corner
    if skipped := [
        f"{p[0][0]}{f' to {p[-1][0]}' * (len(p) > 1)}" for p in (before, remarks, after) if p
    ]:
        document.notes.append(f"Skipped the text on lines {' and '.join(skipped)}.")
    extent = len(body[0][1]), body[-1][0]
    return Layout(delimiter, body[0][0] - 1, list(range(width)), names, *extent), name or None
