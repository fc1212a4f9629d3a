"""Tables that are matrices, with or without labels."""

import collections
import re

from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables import keys, stated
from mpiparo.formats.readers.tables.columns import (
    Column,
    Table,
    is_even,
    is_monotonic,
    stem,
    without,
)
from mpiparo.formats.readers.tables.plan import TablePlan, undecided

# Names that mark the last column as the values of a long table.
VALUE_NAMES = ("value", "values", "val", "count", "counts", "n", "freq", "frequency", "rating")
# With more columns of numbers than this, a table is hardly long.
MOST_COLUMNS = 10
# Words that mark a column as labels.
LABEL_NAMES = re.compile(
    r"(?<![a-z])(id|index|no|nr|sample|subject|patient|donor|site|station|batch|run|trial|year"
    r"|user|item|day|time|depth"
    r"|wavelength|wavenumber|nm|ex|em|excitation|emission)(?![a-z])",
    re.IGNORECASE,
)


def is_continuous(column: Column, rows: int) -> bool:
    """Whether nearly every row has its own value, so that the slices would be all but empty."""
    return rows > 2 and column.size > 0.9 * rows


def plain_matrix(table: Table, chosen: list[Column]) -> TablePlan:
    """All columns of numbers as entries, with labels from a column that can be nothing else."""
    unnamed = [c for c in table.columns[:2] if table.headed and not c.name and c.unique]
    if not any(column.name for column in table.columns):
        unnamed = []
    worded = [c for c in table.columns if c.textual and (not c.numeric or _leads(c, table))]
    labels = [column for column in worded if column.unique][:1] or unnamed[-1:]
    return TablePlan(labels, chosen or without(table.columns, worded, unnamed), wide=True)


def _leads(column: Column, table: Table) -> bool:
    """Whether it is a first column of labels, some of which happen to be numbers."""
    return column is table.columns[0] and column.unique and table.headed


def evident_matrix(table: Table, request: Request) -> TablePlan | None:
    """The reading as a matrix, unless the table could well be a long one."""
    plan = plain_matrix(table, [])
    values = plan.values
    worded = [c for c in without(table.columns, values, plan.modes) if c.textual]
    labelled = bool(plan.modes) and plan.modes[0] not in stated.row_numbers(table)
    lenient = table.in_memory or request.expects_matrix
    if len(values) < 2 or (worded and not labelled):
        return None
    if labelled:
        repeating = [column for column in values[:-1] if column.recurs]
        alike = len({column.whole for column in values if column.size > 1}) < 2 and not worded
        evident = not repeating or alike or len(values) > MOST_COLUMNS or (lenient and not worded)
        return plan if evident else None
    if _could_be_long(values, table.rows, lenient):
        return None
    if table.in_memory and plan.modes:
        return plan
    return _with_named_labels(table, plan) or _with_first_column(table, plan)


def _with_named_labels(table: Table, plan: TablePlan) -> TablePlan | None:
    """The reading in which a column of numbers labels the rows, if its name suggests that."""
    stems = collections.Counter(stem(column.name) for column in plan.values)
    for column in plan.values if table.headed and len(plan.values) > 2 else ():
        odd = len(stems) == 2 and stems[stem(column.name)] == 1
        named = bool(LABEL_NAMES.search(column.name)) and stems[stem(column.name)] == 1
        if not (odd or named) or not column.unique:
            continue
        labelled = TablePlan([column], without(plan.values, [column]), wide=True)
        regular = column.whole or is_monotonic(column.amounts[column.codes])
        if named and (odd or (regular and column is plan.values[0] and not table.in_memory)):
            return labelled
        if named or (regular and (column is not plan.values[0] or len(plan.values) == 3)):
            raise undecided(table, plan, labelled)
    return None


def _could_be_long(columns: list[Column], rows: int, lenient: bool) -> bool:
    *leading, last = columns
    if len(leading) < 2:
        return False
    if sum(c.recurs and bool(LABEL_NAMES.fullmatch(c.name)) for c in columns) > 1:
        return True
    whole = all(column.whole for column in leading)
    if whole and not last.whole:
        return True
    if len(columns) > MOST_COLUMNS:
        return False
    if whole:
        named = last.name.lower() in VALUE_NAMES
        return not lenient or named or keys.look_like_coordinates(leading)
    repeating = [column for column in leading if column.recurs]
    gridded = len(repeating) > 1 and keys.cells(repeating) <= 4 * rows
    return gridded or last.size > 2 * max(column.size for column in leading)


def _with_first_column(table: Table, plan: TablePlan) -> TablePlan | None:
    """Decide whether a first column of numbers holds entries or the labels of the rows."""
    first, *rest = plan.values
    numbers = first.amounts[first.codes]
    ordered = len(numbers) > 4 and is_monotonic(numbers)
    ordered = ordered and not all(is_monotonic(c.amounts[c.codes]) for c in rest[:MOST_COLUMNS])
    apart = first.unique and table.rows > 2 and first.whole and not any(c.whole for c in rest)
    series = stated.are_one_series(rest) and not stated.are_one_series(plan.values)
    if len(rest) == 1 and (ordered or apart or is_even(numbers)):
        return None
    if not (first.unique and (ordered or apart or series or is_even(numbers))):
        return plan
    labelled = TablePlan([first], rest, wide=True)
    named = table.headed and not stated.are_one_series(plan.values)
    if named and (series or (is_even(numbers) and (apart or ordered))):
        return labelled
    if table.in_memory and not apart:
        return plan
    raise undecided(table, plan, labelled)
