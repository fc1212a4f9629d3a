"""What a reader is asked for, and the checks that every reader shares."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mpiparo.arrays import Shape, format_bytes, format_shape
from mpiparo.errors import InputError, some
from mpiparo.formats.hints import NO_HINTS, Hints
from mpiparo.parallel.team import ALONE, Team

_NOT_REAL = {
    "c": "complex numbers; only real tensors are supported. Give the real part or the magnitude",
    "O": "Python objects or text, not real numbers. Convert it to a numeric type",
    "V": "records, not real numbers. Save the field that you want as an array of its own",
    "M": "dates, not real numbers. Convert it to a numeric type",
    "m": "durations, not real numbers. Convert it to a numeric type",
}
_TEXT = "text, not real numbers. Convert it to a numeric type"
_MOST_LISTED = 20
_T = TypeVar("_T")
_MOST_MODES = 64  # NumPy's limit.


class Entry(NamedTuple):
    """An array in a file, as far as is known without reading it."""

    shape: Shape
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Request:
    """The caller's wishes. `name` is the input's path, or the words that stand for an object.

    `expects_matrix` says that the input is one of several samples, or a mask, and `vetted` that
    another process has checked all of it.
    """

    name: str
    dataset: str | None = None
    memory_limit: int | None = None
    team: Team = ALONE
    hints: Hints = NO_HINTS
    expects_matrix: bool = False
    vetted: bool = False
    _memo: dict[object, Any] = field(default_factory=dict, compare=False)

    def remembered(self, key: object, make: Callable[[], _T]) -> _T:
        """Work that the trials of a refusal's offers share. Only the last piece is kept."""
        if key not in self._memo:
            self.forget()
            self._memo[key] = make()
        return self._memo[key]

    def forget(self) -> None:
        self._memo.clear()

    def describe(self, dataset: str | None) -> str:
        """An array of the input, as messages name it."""
        return f"{dataset!r} in {self.name}" if dataset else self.name

    def check(self, entry: Entry, dataset: str | None = None) -> None:
        """Refuse an array that is not a real tensor."""
        what, (shape, dtype) = self.describe(dataset), entry
        if dtype.kind not in "biuf":
            raise InputError(f"{what} holds {_NOT_REAL.get(dtype.kind, _TEXT)}.")
        if len(shape) < 2:
            found = f"a vector of {shape[0]} numbers" if shape else "a single number"
            raise InputError(f"{what} is {found}. Give a tensor, which has at least 2 modes.")
        if len(shape) > _MOST_MODES:
            raise InputError(
                f"{what} would have {len(shape)} modes, more than the limit of {_MOST_MODES}. "
                "If it is a matrix or a wide table, save it as .npy or .mat."
            )
        if 0 in shape:
            raise InputError(
                f"{what} is empty: its shape is {format_shape(shape)}. "
                "Give a tensor with at least one index in every mode."
            )

    def check_fits(self, shape: Sequence[int], itemsize: int = 8, advice: str = "") -> None:
        """Refuse, before allocating it, a tensor that must be held whole and is too large."""
        size = math.prod(shape) * itemsize
        limit = np.iinfo(np.intp).max if self.memory_limit is None else self.memory_limit
        if size > limit:
            advice = advice or "Save it as HDF5 or .npy, which are read in parts."
            raise InputError(
                f"{self.name} would take {format_bytes(min(size, 2**1000))} as a dense "
                f"{format_shape(shape)} tensor, more than the {format_bytes(limit)} of memory "
                f"available. {advice}"
            )

    def expect_one_array(self) -> None:
        """Refuse a dataset name where arrays have no names."""
        if self.dataset is not None:
            raise InputError(
                f"{self.name} is one unnamed array, so it has no {self.dataset!r}. "
                "Leave out --dataset."
            )

    def choose(self, entries: Mapping[str, Entry]) -> tuple[str, tuple[str, ...]]:
        """The name of the array to read, checked, and a note if it was picked among several."""
        if not entries:
            raise InputError(f"{self.name} holds no arrays. Give a file with a tensor in it.")
        if self.dataset is None:
            name = self._only_plausible(entries)
        elif (name := self.dataset.removeprefix("/")) not in entries:
            raise InputError(
                f"{self.name} has no array {self.dataset!r}. "
                f"Give --dataset one of: {_listing(entries)}."
            )
        self.check(entries[name], name)
        if self.dataset is not None or len(entries) == 1:
            return name, ()
        return name, (
            f"Took {name!r} ({format_shape(entries[name].shape)}), the only plausible tensor "
            f"among {len(entries)} arrays; --dataset chooses another.",
        )

    def _only_plausible(self, entries: Mapping[str, Entry]) -> str:
        best = max(map(plausibility, entries.values()))
        rivals = {name: entry for name, entry in entries.items() if plausibility(entry) == best}
        if len(entries) > 1 and best == 0:
            raise InputError(
                f"{self.name} holds no numeric array with at least 2 modes, only: "
                f"{_listing(entries)}. Give a file with a tensor in it."
            )
        if len(rivals) > 1:
            raise InputError(
                f"{self.name} holds several arrays that could be the tensor: "
                f"{_listing(rivals)}. Choose one with --dataset."
            )
        return next(iter(rivals))


def plausibility(entry: Entry) -> int:
    """3 for a numeric tensor, 2 for a matrix, 1 for a row or column, 0 for anything else."""
    if entry.dtype.kind not in "biufc" or len(entry.shape) < 2 or 0 in entry.shape:
        return 0
    long_modes = sum(size > 1 for size in entry.shape)
    return 1 if long_modes < 2 else min(3, len(entry.shape))


def _listing(entries: Mapping[str, Entry]) -> str:
    names = sorted(entries, key=lambda name: -plausibility(entries[name]))
    shown = [f"{name} ({format_shape(entries[name].shape) or 'scalar'})" for name in names]
    return some(shown, _MOST_LISTED)


def not_a_tensor(name: str, found: str = "a CP model") -> InputError:
    """The message for a model in the place of data."""
    return InputError(
        f"{name} is {found}, not a tensor. Give the data here; a model can be a start (--init), "
        "and `mpiparo reconstruct` turns a result into a tensor."
    )


def damaged(name: str, cause: str) -> InputError:
    """The message for a file that breaks the rules of its format."""
    return InputError(f"{name} is truncated or damaged: {cause}. Copy or save it again.")


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(
            f"{name} does not fit in memory, or is damaged. "
            "Save it as HDF5 or .npy, which are read in parts."
        ) from error
    # The libraries document no narrower set: they let through anything from KeyError to zlib's.
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise damaged(name, cause[:200]) from error
