"""What users say of an input whose content allows several readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from mpiparo.checks import listed, one_of
from mpiparo.defaults import ABSENT, DUPLICATES
from mpiparo.errors import InputError

# A list of names, or one text with commas between them.
Words: TypeAlias = str | Sequence[str] | None

# The words of `read_as`. Those of one group exclude each other.
FORMS = ("long", "wide", "matrix", "coordinates")
# Not for users: entries that are only asked for may repeat.
KEEP_DUPLICATES = "keep"
_GROUPS = (
    FORMS,
    ("samples",),
    ("by-position",),
    ("day-first", "month-first"),
    ("with-totals", "without-totals"),
)


@dataclass(frozen=True)
class Hints:
    """A table's columns that are modes, the words of `read_as`, and what listed entries mean.

    `borrowed` hints were given for another input, so they are no mistake where they cannot apply.
    """

    modes: tuple[str, ...] = ()
    read_as: tuple[str, ...] = ()
    borrowed: bool = False
    absent: str | None = None
    duplicates: str | None = None

    @classmethod
    def of(
        cls, modes: object, read_as: object, absent: object = None, duplicates: object = None
    ) -> "Hints":
        """From the keywords as users give them: lists, or text with commas."""
        names, words = _items("modes", modes), _items("read_as", read_as)
        if len(set(names)) < len(names):
            raise InputError(f"modes is {modes!r}. Name each column once.")
        for word in words:
            one_of("read_as", word, [known for group in _GROUPS for known in group])
        for group in _GROUPS:
            if len(rivals := [word for word in group if word in words]) > 1:
                raise InputError(f"read_as has {' and '.join(rivals)}. Give one of them.")
        if names and (form := {"matrix", "coordinates"} & set(words)):
            raise InputError(f"--modes and --read-as {form.pop()} exclude each other. Give one.")
        return cls(
            names,
            tuple(sorted(set(words))),
            absent=None if absent is None else one_of("absent", absent, ABSENT),
            duplicates=None if duplicates is None else one_of("duplicates", duplicates, DUPLICATES),
        )

    @property
    def form(self) -> str | None:
        """The stated form of a table."""
        return next((word for word in self.read_as if word in FORMS), None)

    def described(self) -> dict[str, Any]:
        """Those that were given, for a result's options."""
        given = {"modes": list(self.modes), "read_as": list(self.read_as)}
        listed = {"absent": self.absent, "duplicates": self.duplicates}
        return {name: value for name, value in (given | listed).items() if value}


NO_HINTS = Hints()


def _items(name: str, value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    items = [part.strip() for part in value.split(",")] if isinstance(value, str) else listed(value)
    if not items or isinstance(value, set | frozenset) or "" in map(str, items):
        raise InputError(f"{name} is {value!r}. Give a list of names, or text such as 'a,b,c'.")
    return tuple(map(str, items))
