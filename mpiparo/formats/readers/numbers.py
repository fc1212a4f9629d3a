"""Numbers as people write them: decimal commas, words for missing values, other minus signs."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import InputError

# Joins the cells of a block. No document contains it.
JOINT = "\0"

_MISSING = ["", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none", "missing", "-", ".", "?"]
_WORDS = dict.fromkeys(_MISSING, np.nan) | {"true": 1.0, "false": 0.0}
_PLAIN_SIGNS = str.maketrans(",．−－＋", "..--+")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]\d+$)")
_GROUPED_BY_COMMA = re.compile(r"[+\-−]?[1-9]\d{0,2},\d{3}")
_GROUPED_BY_POINT = re.compile(r"[+\-−]?[1-9]\d{0,2}\.\d{3}")
_GROUPED = re.compile(r"[+\-−]?\d{1,3}([,.'’ _]\d{2,3})+([,.]\d*)?")


def to_number(cell: str) -> float | None:
    """A cell's value, taking a comma as the decimal mark; NaN if missing, None if it is text."""
    word = cell.strip().lower()
    if word in _WORDS:
        return _WORDS[word]
    # Python would read 1_2 as 12.
    if "_" in word or (word[0].isalpha() and word not in ("inf", "infinity")):
        return None
    try:
        return float(_FORTRAN_EXPONENT.sub("e", word.translate(_PLAIN_SIGNS)))
    except ValueError:
        return None


def to_numbers(cells: Sequence[str]) -> Array:
    """The cells' values, with NaN for text too."""
    values = 0 if cells and to_number(cells[0]) is None else _parse_block(JOINT.join(cells))
    if isinstance(values, int) or len(values) != len(cells):
        return np.array([to_number(cell) for cell in cells], float)
    return values


def is_numeral(cell: str) -> bool:
    """Whether a cell is meant as a value, even if its thousands separators will be refused."""
    return to_number(cell) is not None or bool(_GROUPED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is blank, or one of the words for a missing value."""
    return cell.strip().lower() in _MISSING


def parse_numbers(
    blocks: Sequence[str],
    locate: Callable[[int], str],
    notes: list[str],
    *,
    semicolons: bool = False,
    advice: str = "Correct it, or write NA if it is missing.",
) -> Array:
    """The values of a column, given as blocks of joined cells, with NaN for missing ones.

    `locate` names the place of a cell from its index. `semicolons` says that they separate the
    file's columns, which is the habit where the comma is the decimal mark.
    """
    parts = [np.empty(0)]
    for block in blocks:
        values = _parse_block(block)
        if isinstance(values, int):
            cell = block.split(JOINT)[values].strip()
            _refuse(locate(sum(map(len, parts)) + values), cell, advice)
        parts.append(values)
    note = _decimal_mark(blocks, locate, semicolons)
    if note and note not in notes:
        notes.append(note)
    return np.concatenate(parts)


def _parse_block(block: str) -> Array | int:
    """The values, or the index of the first cell that is not a number."""
    cells = block.replace(",", ".").split(JOINT)
    try:
        if "_" not in block:
            return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        pass
    known = {cell: to_number(cell) for cell in set(cells)}
    values = list(map(known.__getitem__, cells))
    return values.index(None) if None in known.values() else np.array(values, float)


def _refuse(place: str, cell: str, advice: str) -> NoReturn:
    if _GROUPED.fullmatch(cell):
        raise InputError(f"{place}: {cell!r} has thousands separators. Save it without them.")
    if re.fullmatch(r"\(?[-+\d.e ]*\d[ij]\)?", cell):
        raise InputError(
            f"{place}: {cell!r} is complex; only real tensors are supported. "
            "Give the real part or the magnitude."
        )
    raise InputError(f"{place}: {cell[:40]!r} is not a number. {advice}")


def _decimal_mark(
    blocks: Sequence[str], locate: Callable[[int], str], semicolons: bool
) -> str | None:
    """A note on the decimal mark, if there is doubt; an error if it cannot be told."""
    if not any("," in block for block in blocks):
        if semicolons and (grouped := _all_match(blocks, ".", _GROUPED_BY_POINT)):
            return f"Points were read as decimal marks, not thousands separators: {grouped[1]}."
        return None
    index, cell = next(_cells_with(blocks, ","))
    if point := next(_cells_with(blocks, "."), None):
        raise InputError(
            f"{locate(index)}: {cell!r} has a comma, but {point[1]!r} has a point. "
            "Use one decimal mark throughout, and no thousands separators."
        )
    if not semicolons and _all_match(blocks, ",", _GROUPED_BY_COMMA):
        raise InputError(
            f"{locate(index)}: the comma in {cell!r} could be a decimal mark or a thousands "
            "separator. Save the numbers with decimal points and no separators."
        )
    return "Commas in numbers were read as decimal marks."


def _cells_with(blocks: Sequence[str], mark: str) -> Iterator[tuple[int, str]]:
    start = 0
    for block in blocks:
        for index, cell in enumerate(block.split(JOINT) if mark in block else (), start):
            if mark in cell and cell.strip() != ".":
                yield index, cell.strip()
        start += block.count(JOINT) + 1


def _all_match(blocks: Sequence[str], mark: str, form: re.Pattern[str]) -> tuple[int, str] | None:
    """The first cell with `mark`, provided that all such cells have the given form."""
    if all(form.fullmatch(cell) for _, cell in _cells_with(blocks, mark)):
        return next(_cells_with(blocks, mark), None)
    return None
