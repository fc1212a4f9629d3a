"""Tables as tensors: long, wide or a matrix, from text, a workbook or a data frame."""

import dataclasses
import functools
import math

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.axes import as_labels
from mpiparo.errors import InputError
from mpiparo.formats.readers.axes import informative
from mpiparo.formats.readers.listed import DUPLICATES_ADVICE, listed_source, merged
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.tables import matrices, stated, totals
from mpiparo.formats.readers.tables.columns import Column, Table, is_monotonic, titles, without
from mpiparo.formats.readers.tables.inferred import inferred_plan
from mpiparo.formats.readers.tables.plan import TablePlan
from mpiparo.formats.source import Entries, Source
from mpiparo.model import Axis

_FEWEST_ROWS = 0.1
# A mode's axis, and the index in it of each row or each column of values.
_Mode = tuple[Axis, Array]


def table_source(table: Table, request: Request) -> Source:
    """The tensor in a table, in which absent rows are missing entries."""
    if request.hints.form == "coordinates":
        raise InputError(
            f"{table.name} is a table, and --read-as coordinates is for numbers between white "
            "space. Use --read-as long, with which absent rows are missing."
        )
    table = totals.without_total_rows(table, request.hints.read_as)
    chosen = stated.chosen_values(table, request)
    if not chosen and (events := _counting_rows(table, request)):
        return planned_source(table, events, request)
    plan = (stated.stated_plan if request.hints.modes else inferred_plan)(table, chosen, request)
    if plan.wide and not chosen:
        sums = totals.total_columns(table, plan.values, request.hints.read_as)
        plan = dataclasses.replace(plan, values=without(plan.values, sums))
        if request.hints.form != "matrix":
            stated.refuse_lost_values(table, plan, bool(request.hints.modes))
            stated.refuse_doubtful_values(table, plan)
    return planned_source(table, plan, request)


def _counting_rows(table: Table, request: Request) -> TablePlan | None:
    """In a log of events whose columns are all modes, each row counts once."""
    named = [stated.find_column(table, name) for name in request.hints.modes]
    if request.hints.duplicates != "sum" or not all(named):
        return None
    if not set(named) >= set(stated.beside_index(table)):
        return None
    counts = Column.of_numbers(np.ones(table.rows), len(named), "count")
    return TablePlan([column for column in named if column], [counts])


def planned_source(table: Table, plan: TablePlan, request: Request) -> Source:
    """The tensor that a table holds according to a plan."""
    if not plan.values:
        raise InputError(f"{table.name} has no column of numbers. Give a table with values in it.")
    values = np.stack([column.numbers() for column in plan.values], axis=1)
    modes = [_mode(table, column, len(plan.modes) == 1, request) for column in plan.modes]
    modes = modes or [(Axis(), np.arange(table.rows))]
    sizes = tuple(int(indices.max()) + 1 for _, indices in modes)
    shape = (*sizes, len(plan.values)) if plan.wide else sizes
    request.check(Entry(shape, values.dtype))
    entries, axes = ([indices for _, indices in modes], values), [axis for axis, _ in modes]
    repeated = functools.partial(_repeated, table, plan)
    if plan.wide:
        return _wide_source(table, plan, request, merged(entries, request, repeated), axes, shape)
    notes = [*table.notes, *_left_out(table, plan), _summary(table, plan, "long table", shape)]
    return listed_source(
        request,
        shape,
        (entries[0], values[:, 0]),
        "long table",
        "missing",
        repeated,
        dataset=plan.values[0].name or None,
        axes=informative(axes),
        notes=tuple(dict.fromkeys(notes)),
        warnings=() if request.hints.absent else _emptiness(table, plan, math.prod(sizes)),
        tabular=True,
        unused=_unused(table, plan),
    )


def _wide_source(
    table: Table, plan: TablePlan, request: Request, rows: Entries, axes: list[Axis], shape: Shape
) -> Source:
    request.check_fits(shape, advice="Check which columns are modes, and name them with --modes.")
    (header, places), zeros = _header(table, plan, request), request.hints.absent == "zero"
    axes.insert(len(axes) if plan.across is None else plan.across, header)
    array = np.full(shape, 0.0 if zeros else np.nan)
    array[tuple(rows[0])] = rows[1][:, np.argsort(places)]
    if plan.across is not None:
        array = np.moveaxis(array, -1, plan.across)
    format = "wide table" if len(shape) > 2 else "matrix"
    summary = _summary(table, plan, format, array.shape)
    if absent := array.size - rows[1].size:
        summary += f" The {absent} entries without a row are {'zeros' if zeros else 'missing'}."
    return array_source(
        array,
        format,
        axes=informative(axes),
        notes=tuple(dict.fromkeys([*table.notes, *_left_out(table, plan), summary])),
        warnings=() if request.hints.absent else _emptiness(table, plan, math.prod(shape[:-1])),
        tabular=True,
        unused=_unused(table, plan),
    )


def _mode(table: Table, column: Column, alone: bool, request: Request) -> _Mode:
    table.refuse_gaps(column, "Fill in every mode on every row; remove units, totals and remarks.")
    values, ranks, notes = table.levels(column.labels, column.title, request.hints.read_as)
    table.notes.extend(column.remarks + notes)
    indices = ranks[column.codes]
    if alone and len(values) == table.rows and _keeps_order(table, indices):
        values, indices = values[indices], np.arange(table.rows)
    return Axis(column.name or None, values), indices


def _keeps_order(table: Table, ranks: Array) -> bool:
    """A matrix's rows and columns stay where they are, unless a file has them in no order."""
    return table.in_memory or is_monotonic(ranks)


def _header(table: Table, plan: TablePlan, request: Request) -> _Mode:
    name, places = plan.across_name or table.across, np.arange(len(plan.values))
    names = as_labels([column.name for column in plan.values])
    if not table.headed or names.tolist() == list(map(str, places)):
        return Axis(name), places
    values, ranks, notes = table.levels(names, "the header", request.hints.read_as)
    if min(len(values), len(set(names))) < len(names):
        if table.in_memory or request.hints.form == "matrix":
            return Axis(name, names), places
        raise InputError(
            f"the header of {table.name} has the same label above several columns. Give each its "
            "own, in a single header row; or, to take them as they come, add --read-as matrix."
        )
    table.notes.extend(notes)
    if _keeps_order(table, ranks):
        return Axis(name, values[ranks]), places
    return Axis(name, values), ranks


def _repeated(table: Table, plan: TablePlan, *rows: int) -> InputError:
    matrix = matrices.plain_matrix(table, [])
    other = f" Or it could be {matrix.in_words(table)}." if len(matrix.values) > 1 else ""
    return InputError(
        f"{table.unit}s {table.line_of(rows[0])} and {table.line_of(rows[1])} of {table.name} have "
        f"duplicate coordinates in {titles(plan.modes)}. {DUPLICATES_ADVICE}; or give replicates a "
        f"mode of their own. --modes names other modes.{other}"
    )


def _unused(table: Table, plan: TablePlan) -> tuple[str, ...]:
    rest = without(stated.beside_index(table), plan.modes, plan.values)
    return tuple(column.title for column in rest if column.size > 1)


def _left_out(table: Table, plan: TablePlan) -> list[str]:
    rest = without(table.columns, plan.modes, plan.values, list(plan.describing))
    numbering = [column for column in stated.row_numbers(table) if column in rest]
    constant = [column for column in rest if column.size == 1]
    reasons = [([c], f"it only describes {titles(part)}") for c, part in plan.describing.items()]
    reasons += [
        (numbering, "it only numbers the rows"),
        (constant, "the same on every row"),
        (without(rest, numbering, constant), "further values, totals or remarks, not modes"),
    ]
    return [f"Left out {titles(columns)}: {reason}." for columns, reason in reasons if columns]


def _summary(table: Table, plan: TablePlan, format: str, sizes: Shape) -> str:
    shape, bare = format_shape(sizes), "" if table.headed else " without a header"
    if not plan.modes:
        return f"Read as a {shape} matrix{bare}."
    if format == "matrix":
        return f"Read as a {shape} matrix{bare}, with its rows' labels in {titles(plan.modes)}."
    return (
        f"Read as a {format}{bare}: modes {titles(plan.modes)}{' and the columns' * plan.wide} "
        f"({shape}), values in {titles(plan.values)}."
    )


def _emptiness(table: Table, plan: TablePlan, cells: int) -> tuple[str, ...]:
    if table.rows > _FEWEST_ROWS * cells:
        return ()
    share = math.floor(1000 * (1 - table.rows / cells)) / 10
    return (
        f"{share:g}% of the tensor from {table.name} is missing, since its modes "
        f"{titles(plan.modes)} have no row there. If one of them is no mode, name the right ones "
        "with --modes; if it is meant, say so with --absent missing or zero.",
    )
