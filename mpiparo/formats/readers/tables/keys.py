"""Which columns tell a table's rows apart, and which merely describe others.

Columns can tell rows apart by accident. So a key counts only if independent columns with the same
frequencies would have given several rows the same labels.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpiparo.formats.readers.memory import positions
from mpiparo.formats.readers.tables.columns import Column, in_order, without

# Every subset of the candidates may be tried.
_MOST_CANDIDATES = 12
_GLANCE = 4096
_FIRM_COLLISIONS = 5.0
_CHANCE = 1e-3
# A key that fills this share of its grid leaves no room for a further mode.
DENSE = 0.75
_RIVAL_CELLS = 1.5


def cells(columns: Sequence[Column]) -> int:
    """The size of the grid that the columns span."""
    return math.prod(column.size for column in columns)


def repeats(columns: Sequence[Column], rows: slice = slice(None)) -> int:
    """How many rows agree with an earlier one in these columns."""
    ordered = np.sort(positions([column.codes[rows] for column in columns]))
    return int((ordered[1:] == ordered[:-1]).sum())


def tell_apart(columns: Sequence[Column]) -> bool:
    """Whether no two rows agree in these columns."""
    if not columns or cells(columns) < len(columns[0].codes):
        return False
    return not repeats(columns, slice(_GLANCE)) and not repeats(columns)


def determine(columns: Sequence[Column], other: Column, chance: float = _CHANCE) -> bool:
    """Whether `other` follows from these columns, gaps aside, with no more than that `chance`."""
    given = ~other.gaps[other.codes]
    joint, codes = positions([column.codes for column in columns])[given], other.codes[given]
    for rows in slice(_GLANCE), slice(None):
        order = np.argsort(joint[rows], kind="stable")
        same = np.diff(joint[rows][order]) == 0
        if (same & (np.diff(codes[rows][order]) != 0)).any():
            return False
    if other.textual or not same.any():
        return bool(same.any())
    # Leaving out a column of values by mistake would lose data, so numbers need more proof.
    agreement = float(np.square(np.bincount(codes) / len(codes)).sum())
    return agreement ** int(same.sum()) < chance


def described_by(column: Column, key: Sequence[Column], chance: float = _CHANCE) -> list[Column]:
    """The fewest columns of a key, but not all, that a column follows from; or none."""
    parts = [[other] for other in key] if len(key) > 1 else []
    parts += [without(key, [other]) for other in key] if len(key) > 2 else []
    return next(
        (part for part in parts if column.size <= cells(part) and determine(part, column, chance)),
        [],
    )


def independent(columns: Sequence[Column]) -> list[Column]:
    """The columns that follow from no single other. Of two that match, the first stays."""
    kept, backwards = list(columns), columns[::-1]
    for column in sorted(backwards, key=lambda column: not column.gaps.any()):
        finer = (o for o in kept if o is not column and column.size - column.gaps.sum() <= o.size)
        if column.size > 1 and any(not o.gaps.any() and determine([o], column) for o in finer):
            kept.remove(column)
    return kept


def is_firm(key: Sequence[Column]) -> bool:
    """Whether it is no accident that the columns tell the rows apart."""
    rows = len(key[0].codes)
    pairs = rows * (rows - 1) / 2
    tallies = (np.bincount(column.codes).astype(float) for column in key)
    shares = (float(tally @ (tally - 1)) / 2 / max(pairs, 1) for tally in tallies)
    return pairs * math.prod(shares) >= _FIRM_COLLISIONS


def firm_keys(columns: Sequence[Column], rows: int, last: Column | None) -> list[list[Column]]:
    """The key with the smallest grid, then any rival; nothing if no key can be trusted.

    `last` is the column that holds the values by custom, and is a mode only on firm evidence.
    """
    usable = [c for c in columns if c.size > 1 and c.recurs and not c.gaps.any()]
    usable = sorted(usable, key=lambda column: not column.textual)[: 2 * _MOST_CANDIDATES]
    usable = _without_twins(in_order(usable))
    usable = sorted(usable, key=lambda column: not column.textual)[:_MOST_CANDIDATES]
    found: list[list[Column]] = []
    for key in _subsets(in_order(usable), rows, last):
        if found and cells(key) > _RIVAL_CELLS * cells(found[0]):
            break
        if (found and last in key and not is_firm(key)) or any(
            set(known) <= set(key) for known in found
        ):
            continue
        if tell_apart(key):
            dense = rows >= DENSE * cells(key) and last not in key
            if not (found or dense or is_firm(key)):
                return []
            found.append(key)
    return found


def _without_twins(columns: list[Column]) -> list[Column]:
    """A column that only renames an earlier one adds no reading."""
    kept: list[Column] = []
    for column in columns:
        alike = (other for other in kept if other.size == column.size)
        if not any(determine([other], column) for other in alike):
            kept.append(column)
    return kept


def _subsets(columns: list[Column], rows: int, last: Column | None) -> Iterator[list[Column]]:
    sizes = range(2, len(columns) + 1)
    subsets = (list(part) for size in sizes for part in itertools.combinations(columns, size))
    roomy = (subset for subset in subsets if cells(subset) >= rows)
    return iter(sorted(roomy, key=lambda subset: (cells(subset), last in subset)))


def look_like_coordinates(columns: Sequence[Column]) -> bool:
    """Whether columns of whole numbers are indices, rather than part of a matrix."""
    if not tell_apart(columns):
        return False
    rows = len(columns[0].codes)
    if is_firm(columns) or (rows == cells(columns) and sum(c.size > 1 for c in columns) > 1):
        return True
    if rows > 2 and any(column.size == rows for column in columns):
        return False
    # A few rows are often in order by chance.
    if rows < 8 and not all(column.counts for column in columns):
        return False
    keys = [c.codes if c.textual else c.cells for c in columns]
    return any((np.diff(np.lexsort(order)) == 1).all() for order in (keys, keys[::-1]))
