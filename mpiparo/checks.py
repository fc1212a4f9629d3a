"""Checks of single arguments. Each returns the value in its plain type, or names the remedy."""

import math
import numbers
import secrets
from collections.abc import Collection

from mpiparo.errors import InputError


def whole_number(name: str, value: object, least: int) -> int:
    """An integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def real_number(name: str, value: object, least: float, *, strict: bool = False) -> float:
    """A finite number of at least `least`, or above it if `strict`."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not math.isfinite(number) or number < least or (strict and number == least):
        wanted = f" above {least:g}" if strict else f", {least:g} or more"
        raise InputError(f"{name} is {value!r}. Give a finite number{wanted}.")
    return number


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose one of {', '.join(choices)}.")
    return value


def as_seed(rng: object) -> int:
    """The seed that `rng` stands for: itself, a draw from a NumPy generator, or fresh entropy."""
    if rng is None:
        return secrets.randbits(63)
    if hasattr(rng, "integers"):
        return int(rng.integers(2**63))
    return whole_number("the seed", rng, 0)
