"""The roles of a table's columns, as far as the user has stated them."""

import collections
import difflib
import re

from mpiparo.errors import InputError
from mpiparo.formats.readers.doubts import Doubt, Offer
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
from mpiparo.formats.readers.tables.plan import TablePlan, flag_name, flag_value, undecided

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
    """The column that `dataset` names, or those that it lists, perhaps as FIRST:LAST."""
    if request.dataset is None:
        return []
    if column := find_column(table, request.dataset):
        return [column]
    chosen: list[Column] = []
    for name in map(str.strip, request.dataset.split(",")):
        ends = [find_column(table, end) for end in name.split(":")]
        run = [column] if (column := find_column(table, name)) else []
        if not run and len(ends) == 2 and ends[0] and ends[1]:
            run = table.columns[ends[0].position : ends[1].position + 1]
        if not run or set(run) & set(chosen):
            raise _no_column(table, name, "--dataset")
        chosen += run
    return chosen


def row_numbers(table: Table) -> list[Column]:
    """The columns that pandas and R add, and a first one that counts the rows."""
    if not table.headed:
        return []
    unnamed = [c for c in table.columns[:2] if not (c.name or c.textual) and c.unique and c.whole]
    first = table.columns[len(unnamed) : len(unnamed) + 1]
    counting = len(table.columns) > 3 and table.rows > 2
    # A few small values can be 1, 2, 3, … by chance.
    first = [c for c in first if table.rows > 8 or _NUMBERING.fullmatch(c.name)]
    first += [c for c in table.columns[1:] if re.search(r"(\b|_)(?i:id)$|[a-z]I[dD]$", c.name)]
    return unnamed + [c for c in dict.fromkeys(first) if counting and c.unique and c.counts]


def beside_index(table: Table) -> list[Column]:
    """The columns, but for a first one without a heading: the index that pandas and R add."""
    first, *rest = table.columns
    return rest if not first.name and rest and all(c.name for c in rest) else table.columns


def is_continuous(column: Column) -> bool:
    """Whether nearly every row has its own value, so that the slices would be all but empty."""
    return len(column.codes) > 2 and column.size > 0.9 * len(column.codes)


def label_columns(table: Table) -> list[Column]:
    """Those that could be the modes of a log of events."""
    varying = (c for c in beside_index(table) if c.size > 1 and not (is_continuous(c) or c.stamps))
    labels = (c for c in varying if c.textual or c.whole or 5 * c.size <= table.rows)
    return keys.independent([column for column in labels if not column.gaps.any()])


def events_plan(table: Table, chosen: list[Column], request: Request) -> TablePlan | None:
    """Each row counts once, if the user says so, or adds up rows that hold nothing but modes."""
    hints, named = request.hints, [find_column(table, name) for name in request.hints.modes]
    modes = [column for column in named if column]
    if hints.form != "events":
        rest = (
            [
                c
                for c in without(beside_index(table), modes)
                if c.numeric and not (c.stamps or c in row_numbers(table))
            ]
            if modes
            else []
        )
        is_log = hints.duplicates == "sum" and modes and all(named) and not (chosen or rest)
        return TablePlan(modes, []) if is_log else None
    if not all(named):
        raise _no_column(table, hints.modes[named.index(None)], "--modes")
    if chosen or hints.duplicates == "mean":
        raise InputError("--read-as events counts rows. Leave out --dataset and --duplicates.")
    return TablePlan(modes or beside_index(table), [])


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
    series = in_series(rest)
    parts = {c: keys.described_by(c, modes) for c in without(rest, series) if c.size > 1}
    describing = {column: part for column, part in parts.items() if part}
    numeric = [column for column in rest if column.numeric and column not in describing]
    numeric = [column for column in numeric if not (column.categorical or column.stamps)] or numeric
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


def in_series(columns: list[Column]) -> list[Column]:
    """The columns of numbers that are named like others, as t1 and t2 are."""
    stems = collections.Counter(stem(column.name) for column in columns)
    return [c for c in columns if c.name and stems[stem(c.name)] > 1 and c.numeric]


def refuse_doubtful_values(table: Table, plan: TablePlan, stated: bool) -> None:
    """In a wide table, no column may be lost for a slip in its heading, nor taken without proof."""
    values, series = plan.values, in_series(plan.values)
    rest = without(table.columns, plan.modes, values, list(plan.describing), row_numbers(table))
    lost = [c for c in rest if c.numeric and c.size > 1 and c.position]
    for column in lost if table.headed and all(c.headed_by_label for c in values) else ():
        slip = column.name.startswith("#") or any(map(is_numeral, column.name.split() or [""]))
        among = values[0].position < column.position < values[-1].position
        if slip or (not stated and (among or len(lost) >= len(values))):
            cause = f"holds numbers, but is headed {column.name!r}, unlike the other values"
            raise _either(table, plan, in_order([*values, column]), column, cause)
    kin = without(in_series([*plan.modes, *values]), values)
    if kin and not stated and are_one_series(both := in_order([*kin, *values])):
        raise undecided(table, TablePlan(without(plan.modes, kin), both, wide=True), plan)
    for column in (c for c in without(values, series) if not c.headed_by_label):
        if table.headed and not column.name and any(c.name for c in values):
            cause = "has no heading"
        elif column.size == 1 and len(series) == len(values) - 1 > 1:
            cause = "could hold values, or be a remark that is the same on every row"
        elif column.size > 1 and (part := keys.described_by(column, plan.modes, chance=1)):
            cause = f"could hold values like the other columns, or only describe {titles(part)}"
        else:
            continue
        raise _either(table, plan, values, column, cause)


def _either(table: Table, plan: TablePlan, values: list[Column], odd: Column, cause: str) -> Doubt:
    modes, choices = tuple(map(flag_name, plan.modes)), (without(values, [odd]), values)
    title = f", {odd.title}," * (odd.name not in cause)
    return Doubt(
        f"column {odd.position + 1} of {table.name}{title} {cause}.",
        [Offer("matrix" * (not modes), modes=modes, dataset=flag_value(own)) for own in choices],
        "Or correct its heading.",
    )


def single_values(plan: TablePlan) -> list[TablePlan]:
    """The long readings of a wide one, if it has few columns of values."""
    return [TablePlan(plan.modes, [c]) for c in plan.values[: 3 if len(plan.values) < 4 else 1]]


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
        plan = TablePlan(modes, values, wide=True)
        raise undecided(table, plan, *single_values(plan))
    return TablePlan(modes, values, wide, describing=describing)
