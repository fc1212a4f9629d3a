"""Grouping rows, and printing them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpiparo.arrays import Array

from .jobs import Row


def grouped(rows: Iterable[Row], key: str) -> dict[Any, list[Row]]:
    """The rows that have each value of `key`, in order of appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def column(rows: Iterable[Row], key: str) -> Array:
    return np.array([row[key] for row in rows])


def percent(outcomes: Array) -> float:
    return round(100 * float(outcomes.mean()), 1)


def markdown(rows: list[Row]) -> str:
    """A table with a column for each key of the first row."""
    lines = [list(rows[0]), *([_cell(key, row[key]) for key in rows[0]] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in lines)


def _cell(key: str, value: object) -> str:
    if isinstance(value, float):
        return f"{value:.1e}" if key.endswith("error") else f"{value:.11g}"
    return "" if value is None else str(value)
