"""Checks of single arguments. Each returns the value in its plain type, or names the remedy."""

import math
import numbers
import os
import re
import secrets
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from mpiparo.errors import InputError

# NumPy allows 64, and batches of starts and of components need some of those.
MOST_MODES = 60
_SIZE = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(?:([kmgtp])i?)?b?")
_NOT_HDF5 = (
    ".npy",
    ".npz",
    ".mat",
    ".csv",
    ".tsv",
    ".tns",
    ".txt",
    ".json",
    ".png",
    ".svg",
    ".pdf",
)


class Prefixed(NamedTuple):
    """The "a" of a typed "a=b,c": a mode's name, unless the `unsplit` words are all labels."""

    mode: str
    unsplit: tuple[str, ...]


def whole_number(name: str, value: object, least: int, most: float = sys.maxsize) -> int:
    """An integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    if int(value) > most:
        raise InputError(f"{name} is {value}. Give at most {most}.")
    return int(value)


def as_float(value: object) -> float | None:
    """A real number as a float; None for anything else, truth values included."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    try:
        return float(value)
    except OverflowError:
        return None


def real_number(name: str, value: object, least: float, *, strict: bool = False) -> float:
    """A finite number of at least `least`, or above it if `strict`."""
    number = as_float(value)
    if (
        number is None
        or not math.isfinite(number)
        or number < least
        or (strict and number == least)
    ):
        wanted = f" above {least:g}" if strict else f", {least:g} or more"
        raise InputError(f"{name} is {value!r}. Give a finite number{wanted}.")
    return number


def as_bytes(text: str) -> float | None:
    """From 512M, 64G or 64GiB; None for other text. Prefixes are powers of 1024, as in SLURM."""
    found = _SIZE.fullmatch(text.strip().lower())
    return float(found[1]) * 1024 ** " kmgtp".index(found[2] or " ") if found else None


def byte_count(name: str, value: object) -> float:
    """A positive size, as a number or a text."""
    size = as_bytes(value) if isinstance(value, str) else as_float(value)
    if size is None or not size > 0:
        raise InputError(f"{name} is {value!r}. Give a size such as 512M or 64G.")
    return size


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose one of {', '.join(choices)}.")
    return value


def listed(value: object) -> list[object] | None:
    """The items of a collection; None for a single value or a text."""
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return None
    return list(value)


def as_indices(value: Any, shape: Sequence[int]) -> Any:
    """An (n, N) array of positions in a tensor, counted from 0. One position may stand alone."""
    import numpy as np  # The command line starts without it.

    try:
        indices = np.atleast_2d(value) if np.size(value) else np.empty((0, len(shape)), int)
    except ValueError:
        indices = np.empty(0)
    if indices.ndim != 2 or indices.shape[1] != len(shape) or indices.dtype.kind not in "iu":
        raise InputError(
            f"the indices are not whole numbers in {len(shape)} columns. Give a row for each "
            "entry, and a column for each mode."
        )
    if len(bad := np.argwhere((indices < 0) | (indices >= np.array(shape)))):
        row, mode = bad[0]
        raise InputError(
            f"row {row} of the indices has {indices[row, mode]} in mode {mode}. "
            f"Give 0 to {shape[mode] - 1} there."
        )
    return indices.astype(np.intp, copy=False)


def as_path(name: str, value: object) -> str:
    """A path. An empty one, as from an unset shell variable, would mean the present folder."""
    if not isinstance(value, str | os.PathLike) or not os.fsdecode(value):
        raise InputError(f"{name} is {value!r}. Give a path.")
    return os.fsdecode(value)


def hdf5_path(value: object, alternative: str) -> str:
    """A path to write HDF5 to, which other programs will not take for another format."""
    path = as_path("the output", value)
    if (suffix := PurePath(path).suffix.lower()) in _NOT_HDF5:
        raise InputError(f"{path} would be HDF5, not {suffix}. End the name in .h5{alternative}.")
    return path


def as_seed(rng: object) -> int:
    """The seed that `rng` stands for: itself, a draw from a NumPy generator, or fresh entropy."""
    if rng is None:
        return secrets.randbits(63)
    if hasattr(rng, "integers"):
        return int(rng.integers(2**63))
    if not isinstance(rng, numbers.Number):
        raise InputError(f"rng is a {type(rng).__name__}. Give a seed or a numpy.random.Generator.")
    return whole_number("the seed", rng, 0, math.inf)
