"""Rows and columns that only sum up the others."""

import re
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import are_texts
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.tables.columns import Column, Table, without

_TOTAL = r"(grand |sub-?|row |column )?totals?|totale|totaal|sum|summe|gesamt|合計"
_SURE = re.compile(rf"({_TOTAL}):?", re.IGNORECASE)
# These are totals only if the numbers bear it out.
_POSSIBLE = re.compile(
    rf"({_TOTAL}|all|overall|mean|average|avg|.+ total|total .+):?", re.IGNORECASE
)
# Totals are often made before the entries are rounded.
_TOLERANCE = 2e-3


def without_total_rows(table: Table, read_as: Sequence[str]) -> Table:
    """The table, less the rows that are labelled as totals and are the sum or mean of the rest."""
    if "with-totals" in read_as:
        return table
    marked = [(c, hits) for c in table.columns[:64] if (hits := _marks(c)) is not None]
    if not marked:
        return table
    flags = np.array([hits[column.codes] for column, hits in marked])
    ordinary = np.asarray(~flags.any(axis=0))
    keep = np.ones(table.rows, bool)
    # The margins of a pivot table each add up to the whole by themselves.
    for pattern in np.unique(flags[:, ~ordinary], axis=1).T if ordinary.any() else ():
        rows = (flags == pattern[:, None]).all(axis=0)
        column, first = marked[int(pattern.argmax())][0], int(rows.argmax())
        label = str(column.labels[column.codes[first]])
        if _is_total(label, table.at(first), _add_up(table, rows, ordinary), read_as):
            keep &= ~rows
            table.notes.append(f"Left out the totals: the rows with {label!r} in {column.title}.")
    return table if keep.all() else table.of_rows(np.flatnonzero(keep))


def is_named(column: Column) -> bool:
    """Whether its heading is that of a total."""
    return bool(_POSSIBLE.fullmatch(column.name))


def total_columns(table: Table, values: list[Column], read_as: Sequence[str]) -> list[Column]:
    """Those of a wide table's columns that are named as totals and are the sum or mean."""
    named = list(filter(is_named, values))
    if "with-totals" in read_as or not named or len(values) - len(named) < 2:
        return []
    parts = np.array([column.numbers() for column in without(values, named)])
    return [
        column
        for column in named
        if _is_total(
            column.name, f"the header of {table.name}", _sums(column.numbers(), parts), read_as
        )
    ]


def _marks(column: Column) -> Array | None:
    if not are_texts(column.labels) or not column.textual:
        return None
    hits = np.array([bool(_POSSIBLE.fullmatch(label)) for label in column.labels.tolist()])
    return hits if hits.any() and not hits.all() else None


def _is_total(label: str, place: str, adds_up: bool, read_as: Sequence[str]) -> bool:
    if adds_up or "without-totals" in read_as:
        return True
    if _SURE.fullmatch(label):
        raise Doubt(
            f"{label!r} in {place} could be a total or a label like the others: its numbers are "
            "not the sum of theirs.",
            [Offer("without-totals"), Offer("with-totals")],
        )
    return False


def _add_up(table: Table, rows: Array, ordinary: Array) -> bool:
    """Whether some rows sum up the others, in the column that is most likely to hold values."""
    if not (numeric := [c for c in table.columns if c.numeric and not c.textual]):
        return False
    column = max(numeric[::-1], key=lambda column: column.size)
    values = column.cells
    totals, parts = values[rows], values[ordinary]
    if np.isnan(totals).all() or np.isnan(parts).all():
        return False
    with np.errstate(all="ignore"):
        # One mean of many values is near any typical value, so it must match closely.
        return bool(
            abs(np.nansum(totals) - np.nansum(parts)) <= _TOLERANCE * np.nansum(abs(parts))
            or abs(np.nanmean(totals) - np.nanmean(parts)) <= _TOLERANCE * np.nanstd(parts)
        )


def _sums(totals: Array, parts: Array) -> bool:
    with np.errstate(all="ignore"):
        sums, scales = np.nansum(parts, axis=0), np.nansum(abs(parts), axis=0)
        counts = (~np.isnan(parts)).sum(axis=0)
        return any(
            not (abs(totals * times - sums) > 5 * _TOLERANCE * scales).any()
            for times in (1, counts)
        )
