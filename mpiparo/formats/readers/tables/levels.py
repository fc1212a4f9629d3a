"""From the distinct cells of a column or a header to the values of an axis."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import are_texts
from mpiparo.errors import InputError
from mpiparo.formats.readers.dates import is_date, read_dates
from mpiparo.formats.readers.numbers import JOINT, parse_numbers, to_number, to_numbers

# Programs write neither leading zeros nor an exponent without its sign.
_CODE = re.compile(r"0\d+|\d+[eEdD]\d+")
_TWO_PLACES, _ONE_PLACE = re.compile(r"\d+[.,][1-9]0"), re.compile(r"\d+[.,][1-9]")


class Levels(NamedTuple):
    """An axis's values, each label's index among them, and notes on their reading."""

    values: Array
    ranks: Array
    notes: list[str]


def levels_of(labels: Array, what: str, read_as: Sequence[str] = (), *, semicolons: bool) -> Levels:
    """Numbers and dates in order, each once however it is spelled; other labels as they come."""
    if not are_texts(labels):
        return _sorted(labels, [])
    texts = labels.tolist()
    if all(map(_is_coordinate, texts)) and not _are_names(texts):
        notes: list[str] = []
        parsed = parse_numbers([JOINT.join(texts)], lambda _: what, notes, semicolons=semicolons)
        levels = _sorted(parsed, notes)
        if len(levels.values) < len(set(texts)):
            notes.append(f"In {what}, different spellings of a number are one index.")
        return levels
    if (dates := read_dates(texts, read_as, what)) is not None:
        values, first, ranks = np.unique(dates, return_index=True, return_inverse=True)
        merged = len(values) < len(set(texts))
        notes = [f"In {what}, different spellings of a date are one index."] * merged
        return Levels(values if dates.dtype.kind == "U" else labels[first], ranks, notes)
    if len(set(map(len, texts))) == 1 and all(text.isdecimal() for text in texts):
        return Levels(*np.unique(labels, return_inverse=True), [])
    return Levels(labels, np.arange(len(labels)), _doubts(texts, what))


def spelled_alike(labels: Array, what: str) -> Levels | None:
    """The levels, if some labels are just other spellings of one number or date."""
    if not are_texts(labels) or len(labels) < 2:
        return None
    texts = labels.tolist()
    numbers = to_number(texts[0]) is not None and len(np.unique(to_numbers(texts))) < len(texts)
    if not numbers and not is_date(texts[0]):
        return None
    try:
        levels = levels_of(labels, what, semicolons=True)
    except InputError:
        return None  # If the column is a mode, it will be refused then.
    return levels if len(levels.values) < len(labels) else None


def in_own_order(labels: Array, what: str) -> Array:
    """A value for each label, without sorting or merging them."""
    levels = levels_of(labels, what, semicolons=True)
    return levels.values[levels.ranks] if len(levels.values) == len(labels) else labels


def _sorted(numbers: Array, notes: list[str]) -> Levels:
    values, ranks = np.unique(numbers, return_inverse=True)
    whole = (
        values.dtype.kind == "f" and ((values == np.floor(values)) & (abs(values) < 2**53)).all()
    )
    return Levels(values.astype(np.int64) if whole else values, ranks, notes)


def _is_coordinate(label: str) -> bool:
    """Longer numbers are identifiers, which rounding would merge."""
    number = to_number(label)
    return number is not None and abs(number) < 2**53 and label.lower() not in ("true", "false")


def _are_names(labels: list[str]) -> bool:
    """Whether numbers would lose something, as 007, 1E3, and 1.10 beside 1.2 would."""
    if any(map(_CODE.fullmatch, labels)):
        return True
    return any(map(_TWO_PLACES.fullmatch, labels)) and any(map(_ONE_PLACE.fullmatch, labels))


def _doubts(labels: list[str], what: str) -> list[str]:
    """Notes on labels that may be slips."""
    notes = []
    for kind, test in ("a number", _is_coordinate), ("a date", is_date):
        words = [label for label in labels if not test(label)]
        if 0 < len(words) < len(labels):
            notes.append(f"{words[0]!r} is not {kind}, so all of {what} was read as labels.")
        elif not words:
            notes.append(f"The cells of {what} were kept as labels, just as they are spelled.")
    if len({label.casefold() for label in labels}) < len(set(labels)):
        notes.append(f"In {what}, labels that differ only in case are different indices.")
    return notes
