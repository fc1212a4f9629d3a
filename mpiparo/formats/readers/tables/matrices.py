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
    r"|hour|weekday|week|month"
    r"|wavelength|wavenumber|nm|ex|em|excitation|emission)(?![a-z])",
    re.IGNORECASE,
)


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
    return plan if table.in_memory and plan.modes else _with_numbered_rows(table, plan)


def _with_numbered_rows(table: Table, plan: TablePlan) -> TablePlan | None:
    """Decide whether a column of numbers holds entries, or the labels of the rows."""
    values = plan.values
    stems = collections.Counter(stem(column.name) for column in values)
    for column in values if table.headed and len(values) > 2 else ():
        odd = len(stems) == 2 and stems[stem(column.name)] == 1
        named = bool(LABEL_NAMES.search(column.name)) and stems[stem(column.name)] == 1
        labelled = TablePlan([column], without(values, [column]), wide=True)
        regular, is_first = column.whole or is_monotonic(column.cells), column is values[0]
        if named and column.unique and (odd or (regular and is_first and not table.in_memory)):
            return labelled
        is_suspect = named or (odd and regular and (not is_first or len(values) == 3))
        if is_suspect and (column.unique or (named and is_first and column.size > table.rows / 2)):
            raise undecided(table, labelled, plan)
    first, *rest = values
    ordered = table.rows > 4 and is_monotonic(first.cells)
    ordered = ordered and not all(is_monotonic(c.cells) for c in rest[:MOST_COLUMNS])
    apart = first.unique and table.rows > 2 and first.whole and not any(c.whole for c in rest)
    is_series, even = stated.are_one_series(values), is_even(first.cells)
    series = stated.are_one_series(rest) and not is_series and first.unique
    if not (ordered or apart or series or even) or len(rest) == 1:
        return None if ordered or apart or even else plan
    labelled = TablePlan([first], rest, wide=True)
    if table.headed and not is_series and (series or (even and (apart or ordered))):
        return labelled
    if table.in_memory and not apart:
        return plan
    raise undecided(table, plan, labelled)


def _could_be_long(columns: list[Column], rows: int, lenient: bool) -> bool:
    *leading, last = columns
    if len(leading) < 2:
        return False
    named = sum(c.recurs and bool(LABEL_NAMES.fullmatch(c.name)) for c in columns) > 1
    whole = all(column.whole for column in leading)
    if (is_sure := named or (whole and not last.whole)) or len(columns) > MOST_COLUMNS:
        return is_sure
    if whole:
        return (
            not lenient or last.name.lower() in VALUE_NAMES or keys.look_like_coordinates(leading)
        )
    repeating = [column for column in leading if column.recurs]
    gridded = len(repeating) > 1 and keys.cells(repeating) <= 4 * rows
    return gridded or last.size > 2 * max(column.size for column in leading)
