"""Finding the delimiter, the header and the columns of a table from its first rows."""

import collections
import contextlib
import itertools
import re

from mpiparo.errors import InputError
from mpiparo.formats.readers.numbers import is_numeral, to_number, to_numbers
from mpiparo.formats.readers.tables.columns import is_monotonic
from mpiparo.formats.readers.text.cells import END, Row, rows_of
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.sheet import Layout

_SAMPLE_ROWS = 200
# Punctuation between some words only, or one number among them.
PROSE = re.compile(r"\w[,:] .*\w \w|^\D+ \d+[,:]? \D+$")
# What sets a remark apart from labels that are numbers, single words, or anything else.
_REMARKS = [re.compile(mark) for mark in (r"[^\d\s.,:/+-]", r"[ :]", r": |\w\.$|( \S+){5}")]


def find_layout(document: Document) -> Layout:
    """The layout of the table in a document."""
    delimiter, sample = _split_sample(document)
    if (width := _usual_width(sample)) < 2:
        raise InputError(
            f"{document.name} is text, but not a tensor: it has no Tensor Toolbox header, and no "
            "columns. Give a table with a column for each of at least 2 modes, and one of values."
        )
    body = [row for _, row in sample if len(row) == width]
    # A title may stand in a column that the table leaves empty.
    body = [row for row in body if sum(map(bool, row)) > 1] or body
    columns = _without_strays(body)
    rows = [[row[column] for column in columns if column < len(row)] for _, row in sample]
    top = next((k for k in range(len(rows)) if _opens_table(rows[k:], len(columns))), 0)
    if delimiter == " " and top + 1 < len(sample) and _is_prose(document, sample[top:], width):
        top = next((k for k in range(top + 1, len(sample)) if sample[k][1][0] != "#"), top)
    if any(not row[0].startswith("#") for _, row in sample[:top]):
        document.notes.append(f"Skipped the text above line {sample[top][0]}.")
    remark = remark_beside([row[columns[0]] for row in body[1:]])
    if len(rows[top]) != len(columns) - 1 and not _is_header(rows[top], rows[top + 1 :]):
        skip = sample[top - 1][0] if top else sample[0][0] - 1
        names = commented_names(document, sample[top][0], delimiter, len(columns))
        return Layout(delimiter, skip, columns, names, width, remark=remark)
    if len(rows[top]) < len(columns):
        _expect_row_names(rows[top + 1 :], document.at(sample[top][0]), delimiter)
    # R names every column but that of the row names, and NumPy writes its header as a comment.
    names = [""] * (len(columns) - len(rows[top])) + rows[top]
    names[0] = names[0].removeprefix("# ")
    if beside := [c for k, c in enumerate(sample[top][1][:width]) if c and k not in columns]:
        document.notes.append(f"Skipped {beside[0][:40]!r} beside the header.")
    return Layout(delimiter, sample[top][0], columns, names, width, remark=remark)


def remark_beside(labels: list[str]) -> re.Pattern[str] | None:
    """What no label has, in the last of the first rows."""
    labels = labels[-_SAMPLE_ROWS // 2 :]
    return next((mark for mark in _REMARKS if not any(map(mark.search, labels))), None)


def _without_strays(body: list[list[str]]) -> list[int]:
    """The columns in use. Nearly empty ones count if they adjoin, with a heading or numbers."""
    cells = [[cell for cell in column if cell] for column in zip(*body, strict=True)]
    full = [k for k, own in enumerate(cells) if len(own) > max(1, len(body) / 4) * (len(body) > 2)]
    if not full:
        return [k for k, own in enumerate(cells) if own]
    head = next(row for row in [*body, body[0]] if row is body[-1] or all(row[k] for k in full[1:]))
    left, right = full[0], full[-1] + 1
    while left and cells[left - 1]:
        left -= 1
    for before, own in itertools.pairwise(cells[right - 1 :]):
        # One number is enough for the last column of a triangle.
        is_remark = len(own) == 1 and is_numeral(head[right - 1]) and not is_numeral(own[0])
        if (is_remark or not head[right]) and sum(map(is_numeral, own)) <= (len(before) > 2):
            break
        right += 1
    return [k for k in range(left, right) if cells[k]]


def _is_prose(document: Document, sample: list[Row], width: int) -> bool:
    """Between spaces, a comment or a title can have as many words as a header."""
    row, firsts = sample[0][1], [row[0] for _, row in sample[1:] if row[0] != "#"]
    if row[0] == "#" or PROSE.search(" ".join(row)):
        return to_number(row[0]) is None
    if sample[1][1][0] == "#" and commented_names(document, sample[1][0] + 1, " ", width):
        return not all(map(is_numeral, row))
    if len(row) != width - 1 or any(map(is_numeral, row)) or not all(map(is_numeral, firsts)):
        return False
    # R's row names would count, or label an axis.
    numbers = to_numbers(firsts)
    return not is_monotonic(numbers) and not (
        len(set(firsts)) == len(firsts) and all(map(str.isdecimal, firsts))
    )


def commented_names(document: Document, line: int, delimiter: str, width: int) -> list[str] | None:
    """The names in a comment just above a line, where numpy.savetxt puts its header."""
    above = [text.strip() for text in itertools.islice(document.lines(), line - 1) if text.strip()]
    if not above or not above[-1].startswith("#"):
        return None
    for separator in f"[{re.escape(delimiter)}]+", r"\t", r"\s*[,;]\s*", r"\s+":
        names = [name.strip(' ,"') for name in re.split(separator, above[-1].lstrip("# "))]
        if len(set(names)) == len(names) == width and all(names):
            return names
    return None


def _expect_row_names(rows: list[list[str]], header: str, delimiter: str) -> None:
    """Refuse a short header, unless the first column tells the rows apart."""
    firsts = [row[0] for row in rows if row and not row[0].startswith("#")]
    if len(set(firsts)) < len(firsts):
        cause = " Decimal commas need semicolons between the columns." if delimiter == "," else ""
        raise InputError(
            f"the header on {header} has fewer fields than the rows below it. "
            f"Name every column.{cause}"
        )


def find_delimiter(document: Document, skip: int = 0, stop: int = END) -> str:
    """That of the lines after `skip`."""
    return _split_sample(document, skip, stop)[0]


def _split_sample(document: Document, skip: int = 0, stop: int = END) -> tuple[str, list[Row]]:
    """The first rows are split by each delimiter, as far as a wrong one can."""
    declared, samples = re.match(r'(?i)"?sep=(.)"?[,;\t]*\n', document.content), {}
    for delimiter in declared[1] if declared else document.delimiters():
        rows = rows_of(document, delimiter, max(skip, bool(declared)), stop, strict=False)
        samples[delimiter] = sample = list[Row]()
        with contextlib.suppress(InputError):
            for line, row in itertools.islice(rows, _SAMPLE_ROWS):
                sample.append((line, [cell.strip() for cell in row]))
    return max(samples.items(), key=lambda pair: _merit(pair[1]))


def _merit(sample: list[Row]) -> tuple[int, bool, bool, bool]:
    """Whether a delimiter yields enough columns, uncut numbers, values, and a header above them.

    Width alone would be fooled by labels such as Bacteria;Firmicutes;Bacilli.
    """
    width = _usual_width(sample)
    valued = [
        not row[-1] or any(cell and is_numeral(cell) for cell in reversed(row))
        for _, row in sample
        if len(row) == width
    ]
    has_values = 2 * sum(valued) >= len(valued) > 0
    # Cut at its decimal commas, 0,5;1,5 would have the cell "5;1".
    cut = sum(any(map(_is_cut, row[1:4])) for _, row in sample)
    return min(width, 3), 2 * cut <= len(sample), has_values, has_values and not valued[0]


def _is_cut(cell: str) -> bool:
    """Whether a cell seems to begin within one number and go on with the next column."""
    spaced = " " in cell and all(to_number(word) is not None for word in cell.split())
    return spaced or bool(re.match(r"\d+([eE][+-]?\d+)?[;\t]", cell))


def _usual_width(sample: list[Row]) -> int:
    """The commonest length of a row; among equals the last, since titles come first."""
    widths = [len(row) for _, row in sample[::-1] if not row[0].startswith("# ")]
    return collections.Counter(widths).most_common(1)[0][0] if widths else 0


def _opens_table(rows: list[list[str]], width: int) -> bool:
    """Whether the first of some rows is the header or the first row of data, and no title."""
    row, filled = rows[0], [cell for cell in rows[0] if cell]
    if filled and all(to_number(cell) is not None for cell in filled):
        return True
    if len(filled) < max(2, width - 1) or (row[0] == "#" and len(row) > width):
        return False
    # A setting, or a title above a header with an empty corner.
    below = rows[min(1, len(rows) - 1)]
    if (
        len(filled) < width
        and row[0]
        and (row[0].endswith(":") or (below[1:] == [*filter(None, below)]))
    ):
        return False
    full = len(row) == width and all(row[1:]) and not row[0].startswith("#")
    return full or len(rows) == 1 or not _is_header(rows[1], rows[2:])


def _is_header(row: list[str], below: list[list[str]]) -> bool:
    """A header has text where values would be: in the last column, or above a column of numbers."""
    below = [other for other in below if len(other) >= len(row) and other != row]
    for column, cell in enumerate(row):
        if not is_numeral(cell):
            numbers = [is_numeral(other[column]) for other in below]
            if all(numbers) or (column == len(row) - 1 and 2 * sum(numbers) >= len(numbers)):
                return True
    # Above nothing but labels, a header is a row whose words never come again.
    columns = [set(cells) for cells in zip(*below, strict=False)]
    is_new = not any(
        is_numeral(cell) or cell in own for cell, own in zip(row, columns, strict=False)
    )
    return is_new and any(4 * len(own) <= len(below) for own in columns)
