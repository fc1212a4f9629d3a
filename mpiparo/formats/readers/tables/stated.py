"""The roles of a table's columns, as far as the user has stated them."""

import collections
import difflib
import re

from mpiparo.errors import InputError
from mpiparo.formats.readers.numbers import is_numeral
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables import keys
from mpiparo.formats.readers.tables.columns import (
    Column,
    Table,
    in_order,
    stem,
    stem_of,
    titles,
    without,
)
from mpiparo.formats.readers.tables.plan import TablePlan, flag_value, undecided

_MOST_LISTED = 20
_NUMBERING = re.compile(r"#|x|n[or]?\.?|id|index|obs|row(_?id)?|\.\.\.1", re.IGNORECASE)


def find_column(table: Table, name: str) -> Column | None:
    """The one column of that name, or else of that number, counted from 1."""
    named = [column for column in table.columns if column.name == name]
    if not named and name.isdecimal():
        named = [column for column in table.columns if str(column.position + 1) == name]
    return named[0] if len(named) == 1 else None


def _no_column(table: Table, name: str, flag: str) -> InputError:
    names = [column.name or str(column.position + 1) for column in table.columns]
    listing = ", ".join(names[:_MOST_LISTED]) + ", …" * (len(names) > _MOST_LISTED)
    return InputError(f"{table.name} has no single column {name!r}. Give {flag} one of: {listing}.")


def chosen_values(table: Table, request: Request) -> list[Column]:
    """The column that `dataset` names, or the several that it lists."""
    if request.dataset is None:
        return []
    if column := find_column(table, request.dataset):
        return [column]
    chosen = []
    for name in map(str.strip, request.dataset.split(",")):
        if (column := find_column(table, name)) is None or column in chosen:
            raise _no_column(table, name, "--dataset")
        chosen.append(column)
    return chosen


def row_numbers(table: Table) -> list[Column]:
    """The columns that pandas and R add, and a first one that counts the rows."""
    if not table.headed:
        return []
    unnamed = [c for c in table.columns[:2] if not c.name and not c.textual and c.unique]
    first = table.columns[len(unnamed) : len(unnamed) + 1]
    counting = len(table.columns) > 3 and table.rows > 2
    # A few small values can be 1, 2, 3, … by chance.
    first = [c for c in first if table.rows > 8 or _NUMBERING.fullmatch(c.name)]
    return unnamed + [c for c in first if counting and c.unique and c.counts]


def beside_index(table: Table) -> list[Column]:
    """The columns, but for a first one without a heading: the index that pandas and R add."""
    first, *rest = table.columns
    return rest if not first.name and rest and all(c.name for c in rest) else table.columns


def headed_values(columns: list[Column]) -> list[Column]:
    """The run of columns that numbers or dates head, if there are at least two."""
    places = [place for place, column in enumerate(columns) if column.headed_by_label]
    if len(places) < 2:
        return []
    run = columns[places[0] : places[-1] + 1]
    # A mistyped header must not cost its column, but modes may stand among shuffled columns.
    return [c for c in run if c.headed_by_label or (c.numeric and c.name[:1].isdecimal())]


def named_value(columns: list[Column]) -> list[Column]:
    """The column called "value", if there is just one."""
    named = [column for column in columns if column.name.lower() == "value"]
    return named if len(named) == 1 else []


def measurements(
    table: Table, modes: list[Column], rest: list[Column]
) -> tuple[list[Column], dict[Column, list[Column]]]:
    """The other columns that hold values, and those that only describe modes."""
    rest = without(rest, row_numbers(table))
    series = _in_series(rest)
    parts = {c: keys.described_by(c, modes) for c in without(rest, series) if c.size > 1}
    describing = {column: part for column, part in parts.items() if part}
    numeric = [column for column in rest if column.numeric and column not in describing]
    varying = [column for column in numeric if column.size > 1]
    if len(varying) < 2 and len(modes) > 1 and not series:
        return varying, describing
    # In a wide table a variable may well be zero throughout, but not one among the modes.
    roles = in_order([*modes, *varying])
    remarks = [
        column
        for column in without(numeric, varying, series)
        if table.rows > 3 and next((c for c in roles if c.position > column.position), 0) in modes
    ]
    return without(numeric, remarks), describing


def _in_series(columns: list[Column]) -> list[Column]:
    """The columns of numbers that are named like others, as t1 and t2 are."""
    stems = collections.Counter(stem(column.name) for column in columns)
    return [c for c in columns if c.name and stems[stem(c.name)] > 1 and c.numeric]


def refuse_lost_values(table: Table, plan: TablePlan, stated: bool) -> None:
    """A slip in the header of a wide table must not cost a column."""
    if not table.headed or not all(column.headed_by_label for column in plan.values):
        return
    rest = without(table.columns, plan.modes, plan.values, list(plan.describing))
    lost = [c for c in without(rest, row_numbers(table)) if c.numeric and c.size > 1 and c.position]
    for column in lost:
        slip = column.name.startswith("#") or any(map(is_numeral, column.name.split() or [""]))
        among = plan.values[0].position < column.position < plan.values[-1].position
        if slip or (not stated and (among or len(lost) >= len(plan.values))):
            raise InputError(
                f"column {column.position + 1} of {table.name} holds numbers, but is headed "
                f"{column.name!r}, unlike the other values. Correct that, or name the modes "
                "with --modes and the values with --dataset."
            )


def refuse_doubtful_values(table: Table, plan: TablePlan) -> None:
    """In a small wide table, a column of numbers may describe a mode without proof of it."""
    series = _in_series(plan.values)
    for column in without(plan.values, series):
        if column.headed_by_label:
            continue
        if column.size == 1 and len(series) == len(plan.values) - 1 > 1:
            other = "be a remark, the same on every row"
        elif column.size > 1 and (part := keys.described_by(column, plan.modes, chance=1)):
            other = f"only describe {titles(part)}"
        else:
            continue
        raise InputError(
            f"{column.title} in {table.name} could hold values like the other columns, or {other}. "
            f"List the columns of values with --dataset, as in {flag_value(plan.values[-2:])}."
        )


def are_one_series(values: list[Column]) -> bool:
    """Whether the names of some columns are the labels of one mode, as em300, em310, em320."""
    return len(values) > 2 and stem_of([column.name for column in values]) is not None


def stated_plan(table: Table, chosen: list[Column], request: Request) -> TablePlan:
    """The reading with the modes that the user has named. One name may stand for the header."""
    found = {name: find_column(table, name) for name in request.hints.modes}
    modes = [column for column in found.values() if column]
    strange = [name for name, column in found.items() if column is None]
    if len(strange) > 1 or not modes:
        raise _no_column(table, strange[0], "--modes")
    if len({*modes, *chosen}) < len(modes) + len(chosen):
        raise InputError("--modes and --dataset name one column twice. Give each its own.")
    rest, form = without(beside_index(table), modes), request.hints.form
    headed = headed_values(rest) if form != "long" else []
    values = chosen or headed or (named_value(rest) if form != "wide" else [])
    measured, describing = measurements(table, modes, without(rest, values))
    values = values or measured or [column for column in rest if column.numeric][-1:]
    wide = len(values) > 1 or form == "wide"
    if strange:
        like = difflib.get_close_matches(strange[0], [column.name for column in rest], cutoff=0.8)
        if not wide or (like and not are_one_series(values)) or not keys.tell_apart(modes):
            raise _no_column(table, strange[0], "--modes")
        return TablePlan(modes, values, True, list(found).index(strange[0]), strange[0], describing)
    meant = chosen or headed or form == "wide" or len(modes) < 3 or are_one_series(values)
    if len(values) > 1 and (form == "long" or not meant):
        raise undecided(table, TablePlan(modes, values[-1:]), TablePlan(modes, values, wide=True))
    return TablePlan(modes, values, wide, describing=describing)
