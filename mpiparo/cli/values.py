"""The values of arguments, from the text that users type."""

import argparse
import csv
import os
import re

from mpiparo.checks import Prefixed, as_bytes
from mpiparo.defaults import CONSTRAINTS

_NUMBER = r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_MOST_LISTED = 10_000
_LAST_CONSTRAINT = re.compile(rf",\s*((?:{'|'.join(CONSTRAINTS)}|units)(?::[^,]*)?)\s*$")


def _refusal(text: str, wanted: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(f"cannot read {text!r}. Give {wanted}")


def duration(text: str) -> float:
    """Seconds, from 45, 90m, 2h, HH:MM:SS, or SLURM's D-HH:MM:SS."""
    if found := re.fullmatch(rf"{_NUMBER}\s*(s|m|min|h|d|)", text.strip().lower()):
        return float(found[1]) * _SECONDS[found[2]]
    if found := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)", text.strip()):
        days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    raise _refusal(text, "seconds, or a duration such as 90m, 2h or 01:30:00")


def byte_count(text: str) -> float:
    if (size := as_bytes(text)) is None:
        raise _refusal(text, "a size such as 512M or 64G")
    return size


def integers(text: str) -> list[int]:
    """A list such as 1-4,6,8."""
    numbers: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        run = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(run) <= _MOST_LISTED:
            raise _refusal(text, "whole numbers and ascending ranges, such as 0,2 or 1-6")
        numbers += run
    return numbers


def modes(text: str) -> list[int | str]:
    """Numbers, ranges and names. A name with a comma is put in double quotes."""
    found: list[int | str] = []
    for part in _items(text) or [""]:
        found += integers(part) if re.fullmatch(r"[-+\d\s.]*", part) else [part.strip()]
    return found


def mode(text: str) -> int | str:
    return int(text) if re.fullmatch(r"\s*[-+]?\d{1,9}\s*", text) else text


def optional_modes(text: str) -> list[int | str]:
    """For a flag that may stand alone, and so takes a file's name for modes if that comes next."""
    _refuse_file(text)
    return modes(text)


def optional_mode(text: str) -> int | str:
    _refuse_file(text)
    return mode(text)


def _refuse_file(text: str) -> None:
    if ("." in text or "/" in text) and os.path.lexists(text):
        raise _refusal(text, "modes counted from 0, such as 0,2, or put the input before this flag")


def _items(text: str) -> list[str]:
    """Between commas. A line break, which CSV would end a row at, is part of its item."""
    row = next(csv.reader([text.replace("\n", "\0n").replace("\r", "\0r")], skipinitialspace=True))
    return [item.replace("\0n", "\n").replace("\0r", "\r") for item in row]


def sizes(text: str) -> list[int]:
    """Sizes such as 30x40x50 or 30,40,50."""
    parts = re.split(r"\s*[x×,\s]\s*", text.strip().lower())
    if not all(re.fullmatch(r"0*[1-9]\d{0,17}", part) for part in parts):
        raise _refusal(text, "positive sizes, such as 30x40x50")
    return [int(part) for part in parts]


def constraint(text: str) -> tuple[int | str, list[str]]:
    """A mode and its constraints, from 1=unimodal,nonneg.

    A fixed factor's path may have commas, so it runs up to the next constraint.
    """
    if not (found := re.fullmatch(r"([^=]+)=(.*?)(?:fixed:(.*))?", text, re.DOTALL)):
        raise _refusal(text, "a mode and its constraints, such as 1=unimodal")
    words, path = found[2].split(","), found[3]
    while path and not os.path.lexists(path) and (last := _LAST_CONSTRAINT.search(path)):
        words, path = [*words, last[1]], path[: last.start()]
    words = [word.strip() for word in words if word.strip()]
    return mode(found[1].strip()), words + [f"fixed:{path}"] * (path is not None) or [""]


def widths(text: str) -> float | dict[str, float]:
    """One number, or NAME=NUMBER several times."""
    try:
        pairs = [item.split("=") for item in text.split(",")]
        return {name.strip(): float(width) for name, width in pairs} if "=" in text else float(text)
    except ValueError:
        raise _refusal(text, "a width, such as 15 or rayleigh1=20,raman1=10") from None


def names_by_mode(text: str) -> tuple[int | Prefixed, list[str]]:
    """A mode and labels, from a,b or MODE=a,b. A label with a comma is put in double quotes."""
    if not text:
        raise _refusal(text, "labels or positions, such as a,b or 1=a,b")
    if not (found := re.fullmatch(r'([^=",]+)=(.+)', text, re.DOTALL)):
        return 0, _items(text)
    is_number = re.fullmatch(r"\d{1,9}", found[1])
    return int(found[1]) if is_number else Prefixed(found[1], tuple(_items(text))), _items(found[2])
