"""The cells of a text or a sheet, by the addresses that a spreadsheet gives them."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from mpiparo.errors import InputError
from mpiparo.formats.readers.text.document import WRAP, Document

# A row's line, counted from 1, and its cells.
Row: TypeAlias = tuple[int, list[str]]
END = 2**40


class Window(NamedTuple):
    """Lines, counted from 1, and columns, counted from 0."""

    lines: range = range(1, END)
    columns: range = range(END)

    @classmethod
    def of(cls, text: str | None) -> "Window":
        """From a range such as B4:F20, A:F, 3: or 7. Its open sides have no bound."""
        if text in (None, "none"):
            return cls() if text is None else cls(range(0), range(0))
        first, _, last = str(text if ":" in str(text) else f"{text}:{text}").partition(":")
        (left, top), (right, bottom) = (
            re.split(r"(?=\d|$)", f"{end}", maxsplit=1) for end in (first, last)
        )
        lines = range(int(top or 1), int(bottom) + 1 if bottom else END)
        columns = range(_number(left or "A"), _number(right) + 1 if right else END)
        if not (lines and columns):
            raise InputError(f"the range {text} ends before it begins. Give its first cell first.")
        return cls(lines, columns)


def _number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters))) - 1


def letters(column: int) -> str:
    """A, B, …, Z, AA, … for 0, 1, …."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def rows_of(
    document: Document, delimiter: str, skip: int = 0, stop: int = END, *, strict: bool = True
) -> Iterator[Row]:
    """The rows that are not blank, each with the number of its last line, up to the line `stop`."""
    lines = itertools.islice(document.lines(skip), max(0, stop - skip))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows: Iterator[list[str]] = reader
    if document.is_sheet and WRAP in document.content:
        rows = ([cell.replace(WRAP, "\n") for cell in row] for row in reader)
    try:
        for row in rows:
            if "".join(row).strip():
                yield skip + reader.line_num, row
    except csv.Error as error:
        raise InputError(
            f"{document.at(skip + reader.line_num)} is not valid CSV ({error}). "
            "Look there or above for a stray or unclosed quotation mark."
        ) from error


def single_lines(document: Document, delimiter: str, skip: int = 0) -> Iterator[Row]:
    """The same, where a stray quotation mark in a title or a log must not swallow lines."""
    for line, text in enumerate(document.lines(max(0, skip)), max(0, skip) + 1):
        text = text.strip() if delimiter == " " else text.rstrip("\n")
        row = text.split(None if delimiter == " " else delimiter)
        if '"' in text and len(text) < csv.field_size_limit():
            row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        if any(map(str.strip, row)):
            yield line, row


def trimmed(row: list[str], width: int = 0) -> list[str]:
    """Without the empty cells at its end, beyond `width`."""
    end = len(row)
    while end > width and not row[end - 1].strip():
        end -= 1
    return row[:end]


def filled(cells: Iterable[str]) -> list[str]:
    """A label holds for the empty cells to its right, as when they were merged with it."""
    return list(itertools.accumulate(cells, lambda last, cell: cell or last, initial=""))[1:]


def cropped(document: Document, delimiter: str, lines: range, *columns: range) -> Document:
    """The document with all other cells emptied, so that the rest keep their addresses."""
    out, last = [], 0
    for line, row in rows_of(document, delimiter, lines.start - 1, lines.stop - 1):
        row = row[: max(each.stop for each in columns)]
        kept = (cell if any(k in each for each in columns) else "" for k, cell in enumerate(row))
        quoted = (f'"{cell.replace(chr(34), 2 * chr(34))}"' if cell else "" for cell in kept)
        out.append("\n" * (line - last - 1) + "\t".join(quoted).replace("\n", WRAP) + "\n")
        last = line
    content = "".join(out)
    if not content.strip('"\t\n '):
        raise InputError(f"{document.name} has nothing in the stated cells. Check the range.")
    return Document(document.name, content, document.notes, "\t", True, delimiter == ";")
