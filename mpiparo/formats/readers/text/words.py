"""Lines of numbers between white space, as in the Tensor Toolbox, GenTen and FROSTT formats."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.formats.readers.numbers import JOINT, parse_numbers
from mpiparo.formats.readers.request import damaged
from mpiparo.formats.readers.text.document import Document

# Spreadsheets write #N/A and #DIV/0! in the place of a value.
_COMMENT = re.compile(r"(?:(?<!\S)(?:#(?!N/A|[A-Z/0]+[!?])|%)|//).*")
_BATCH = 1 << 14
_MOST_DIGITS = 9


class Words:
    """A cursor that passes over comments and blank lines. `line` is the last one taken."""

    def __init__(self, document: Document) -> None:
        self.document, self.line = document, 0
        self._ahead = self.rows(0)

    def rows(self, skip: int) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line after the first `skip`."""
        for number, line in enumerate(self.document.lines(skip), skip + 1):
            if words := _uncommented(line).split():
                yield number, words

    def take(self, what: str) -> list[str]:
        """The words of the next line, which should hold `what`."""
        self.line, words = next(self._ahead, (self.line, []))
        if not words:
            raise damaged(self.document.name, f"it ends before {what}")
        return words

    def counts(self, count: int, what: str) -> tuple[int, ...]:
        """The next line, as `count` whole numbers."""
        words = self.take(what)
        if len(words) != count or not all(re.fullmatch(r"\d{1,18}", word) for word in words):
            raise self.unexpected(words, what)
        return tuple(map(int, words))

    def numbers(self, count: int, what: str) -> Array:
        """The next `count` numbers, which must end with a line."""
        start = self.line
        words: list[str] = []
        while len(words) < count:
            words += self.take(f"the last of {what}")
        if len(words) > count:
            raise InputError(
                f"{self.document.at(self.line)} runs past the {count} numbers of {what}. "
                "Correct the line or the sizes."
            )
        return self._parse([JOINT.join(words)], start)

    def expect_end(self) -> None:
        """Refuse further lines."""
        for self.line, words in self._ahead:  # noqa: B020
            raise self.unexpected(words, "the end of the file")

    def unexpected(self, words: list[str], what: str) -> InputError:
        """The message for the last line taken, if it is not `what`."""
        return InputError(
            f"{self.document.at(self.line)} has {' '.join(words)[:40]!r} in the place of {what}. "
            "Correct the line, or export the file again."
        )

    def rest(self) -> Array:
        """All remaining numbers, however they are spread over lines."""
        lines, blocks = self.document.lines(self.line), []
        while batch := "".join(itertools.islice(lines, _BATCH)):
            if words := _uncommented(batch).split():
                blocks.append(JOINT.join(words))
        return self._parse(blocks, self.line)

    def grid(self, width: int) -> Array:
        """All remaining lines, as the rows of a matrix of `width` columns."""
        skip, count = self.line, 0
        grid = np.empty((self.document.content.count("\n") + 1, width))
        for block in self.document.blocks():
            if skip or (part := _whole_numbers(block, width)) is None:
                lines = _uncommented(block).split("\n")
                lines, skip = lines[skip:], max(0, skip - len(lines) + 1)
                if not any(line.strip() for line in lines):
                    continue
                try:
                    part = _numbers(lines, width)
                except ValueError:
                    return self._irregular_grid(width)
            if part.shape[1] != width:
                return self._irregular_grid(width)
            grid[count : count + len(part)], count = part, count + len(part)
        return grid[:count]

    def line_of_row(self, row: int) -> int:
        """The number of the line that holds a row of the grid."""
        return next(itertools.islice(self.rows(self.line), row, None))[0]

    def _irregular_grid(self, width: int) -> Array:
        for number, words in self.rows(self.line):
            if len(words) != width:
                raise InputError(
                    f"{self.document.at(number)} has {len(words)} fields, not {width - 1} indices "
                    f"and a value: {' '.join(words)[:40]!r}. Correct it, or make it a # comment."
                )
        return self.rest().reshape(-1, width)

    def _parse(self, blocks: list[str], skip: int) -> Array:
        def locate(index: int) -> str:
            lines = (number for number, words in self.rows(skip) for _ in words)
            return self.document.at(next(itertools.islice(lines, index, None)))

        return parse_numbers(blocks, locate, self.document.notes)


def _uncommented(text: str) -> str:
    return _COMMENT.sub("", text) if "#" in text or "%" in text or "/" in text else text


def _whole_numbers(text: str, width: int) -> Array | None:
    """The rows of a text that has only digits and spaces, as counts do; None for any other."""
    codes = np.frombuffer(f" {text}\n".encode(), np.uint8)
    digits, is_end = codes - ord("0"), codes == ord("\n")
    if not ((is_digit := digits < 10) | is_end | (codes == ord(" ")) | (codes == ord("\t"))).all():
        return None
    # The place before each number, and that of its last digit.
    before, last = np.flatnonzero(is_digit[1:] != is_digit[:-1]).reshape(-1, 2).T.copy()
    counts = np.diff(np.searchsorted(last, np.flatnonzero(is_end)), prepend=0)
    longest = int((last - before).max(initial=0))
    if longest > _MOST_DIGITS or ((counts != width) & (counts != 0)).any():
        return None
    digits *= is_digit
    numbers = digits.take(last).astype(np.int32)
    for place in range(1, longest):
        last -= 1
        numbers += digits.take(np.maximum(last, before, out=last)) * np.int32(10**place)
    return numbers.reshape(-1, width)


def _numbers(lines: list[str], width: int) -> Array:
    """Whole numbers are parsed twice as quickly as others, and indices are nearly always whole."""
    record = [("indices", np.int64, (width - 1,)), ("value", float)]
    # Older versions of NumPy only warn when they cut a fraction off.
    with (
        contextlib.suppress(ValueError, DeprecationWarning),
        warnings.catch_warnings(action="error"),
    ):
        rows = np.loadtxt(lines, record, ndmin=1, comments=None)
        return np.column_stack([rows["indices"], rows["value"]])
    return np.loadtxt(lines, ndmin=2, comments=None)
