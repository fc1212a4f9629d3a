"""What users say of an input whose content allows several readings."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from mpiparo.checks import listed, one_of
from mpiparo.defaults import ABSENT, DUPLICATES
from mpiparo.errors import InputError

# A list of names, or one text with commas between them.
Words: TypeAlias = str | Sequence[str] | None

# The words of `read_as`. Those of one group exclude each other.
FORMS = ("long", "wide", "matrix", "coordinates", "events")
# Not for users: entries that are only asked for may repeat.
KEEP_DUPLICATES = "keep"
_GROUPS = (
    FORMS,
    ("samples", "parts"),
    ("by-position",),
    ("network",),
    ("day-first", "month-first"),
    ("with-totals", "without-totals"),
)
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_LINE, _COLUMN = r"[1-9]\d{0,11}", "[A-Z]{1,4}"
# The words that take a value: its form, and an example.
_SETTINGS = {
    "cells": (f"({_COLUMN})?({_LINE})?:({_COLUMN})?({_LINE})?", "B4:F20, B4:, A:F or 3:20"),
    "header": (f"none|{_LINE}(:{_LINE})?", "3, 1:2 or none"),
    "labels": (f"none|{_COLUMN}(:{_COLUMN})?", "A, A:B or none"),
    "delimiter": ("|".join(DELIMITERS), ", ".join(DELIMITERS)),
    "encoding": (r"[\w-]+", "shift_jis, gbk or cp1251"),
    "files": (r"[^/]+", "*PEM.dat"),
}
# Those that say where a table lies among the cells of text or of a sheet.
LAYOUT = ("cells", "header", "labels")


@dataclass(frozen=True)
class Hints:
    """A table's columns that are modes, the words of `read_as`, and what listed entries mean.

    `borrowed` hints were given for another input, so they are no mistake where they cannot apply.
    With `ragged`, samples are not aligned with one another.
    """

    modes: tuple[str, ...] = ()
    read_as: tuple[str, ...] = ()
    borrowed: bool = False
    absent: str | None = None
    duplicates: str | None = None
    ragged: bool = False

    @classmethod
    def of(
        cls, modes: object, read_as: object, absent: object = None, duplicates: object = None
    ) -> "Hints":
        """From the keywords as users give them: lists, or text with commas."""
        names, words = _items("modes", modes), sorted(set(_items("read_as", read_as)))
        if len(set(names)) < len(names):
            raise InputError(f"modes is {modes!r}. Name each column once.")
        for word in words:
            _check_word(word)
            if len(rivals := [other for other in words if are_rivals(word, other)]) > 1:
                rivals.sort(key=lambda word: FORMS.index(word) if word in FORMS else 0)
                raise InputError(f"read_as has {' and '.join(rivals)}. Give one of them.")
        if names and (form := {"matrix", "coordinates"} & set(words)):
            raise InputError(f"--modes and --read-as {form.pop()} exclude each other. Give one.")
        return cls(
            names,
            tuple(words),
            absent=None if absent is None else one_of("absent", absent, ABSENT),
            duplicates=None if duplicates is None else one_of("duplicates", duplicates, DUPLICATES),
        )

    @property
    def form(self) -> str | None:
        """The stated form of a table."""
        return next((word for word in self.read_as if word in FORMS), None)

    def setting(self, key: str) -> str | None:
        """The value of a word such as header=3."""
        return next((w[len(key) + 1 :] for w in self.read_as if w.startswith(f"{key}=")), None)

    @property
    def states_layout(self) -> bool:
        return any(map(self.setting, LAYOUT))

    def described(self) -> dict[str, Any]:
        """Those that were given, for a result's options."""
        given = {"modes": list(self.modes), "read_as": list(self.read_as)}
        listed = {"absent": self.absent, "duplicates": self.duplicates}
        return {name: value for name, value in (given | listed).items() if value}


NO_HINTS = Hints()


def are_rivals(word: str, other: str) -> bool:
    """Whether two words of `read_as` answer one question."""
    same = word.partition("=")[0] == other.partition("=")[0]
    return same or any(word in group and other in group for group in _GROUPS)


def _check_word(word: str) -> None:
    key, has_value, value = word.partition("=")
    if key not in _SETTINGS:
        plain = [known for group in _GROUPS for known in group]
        one_of("read_as", word, [*plain, *(f"{key}=…" for key in _SETTINGS)])
        return
    form, example = _SETTINGS[key]
    try:
        if has_value and re.fullmatch(form, value):
            # Codecs such as base64 and unicode_escape are no encodings of files.
            name = codecs.lookup(value).name if key == "encoding" else "ascii"
            if "escape" not in name and "a".encode(name):
                return
    except (LookupError, UnicodeError):
        pass
    raise InputError(f"read_as has {word!r}. Give {key}= a value such as {example}.")


def _items(name: str, value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    items = [part.strip() for part in value.split(",")] if isinstance(value, str) else listed(value)
    if not items or isinstance(value, set | frozenset) or "" in map(str, items):
        raise InputError(f"{name} is {value!r}. Give a list of names, or text such as 'a,b,c'.")
    return tuple(map(str, items))
