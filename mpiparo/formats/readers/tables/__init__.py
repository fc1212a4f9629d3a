"""Tables as tensors: long, wide or a matrix, from text, a workbook or a data frame."""

import dataclasses
import math

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.axes import informative
from mpiparo.formats.readers.memory import array_source, first_repeat
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.tables import matrices, stated, totals
from mpiparo.formats.readers.tables.columns import Column, Table, is_monotonic, titles, without
from mpiparo.formats.readers.tables.inferred import inferred_plan
from mpiparo.formats.readers.tables.levels import levels_of
from mpiparo.formats.readers.tables.plan import Plan
from mpiparo.formats.source import Source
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
    plan = (stated.stated_plan if request.hints.modes else inferred_plan)(table, chosen, request)
    if plan.wide and not chosen:
        sums = totals.total_columns(table, plan.values, request.hints.read_as)
        plan = dataclasses.replace(plan, values=without(plan.values, sums))
        if request.hints.form != "matrix":
            stated.refuse_lost_values(table, plan, bool(request.hints.modes))
            stated.refuse_doubtful_values(table, plan)
    return planned_source(table, plan, request)


def planned_source(table: Table, plan: Plan, request: Request) -> Source:
    """The tensor that a table holds according to a plan."""
    if not plan.values:
        raise InputError(f"{table.name} has no column of numbers. Give a table with values in it.")
    values = np.stack([column.numbers() for column in plan.values], axis=1)
    modes = [_mode(table, column, len(plan.modes) == 1, request) for column in plan.modes]
    modes = modes or [(Axis(), np.arange(table.rows))]
    sizes = tuple(int(indices.max()) + 1 for _, indices in modes)
    shape = (*sizes, len(plan.values)) if plan.wide else sizes
    request.check(Entry(shape, values.dtype))
    _refuse_repeats(table, plan, [indices for _, indices in modes])
    request.check_fits(shape, advice="Check which columns are modes, and name them with --modes.")
    axes = [axis for axis, _ in modes]
    if plan.wide:
        header, places = _header(table, plan, request)
        values = values[:, np.argsort(places)]
        axes.insert(len(sizes) if plan.across is None else plan.across, header)
    array = np.full(shape, np.nan)
    array[tuple(indices for _, indices in modes)] = values if plan.wide else values[:, 0]
    if plan.across is not None:
        array = np.moveaxis(array, -1, plan.across)
    format = "long table" if not plan.wide else "wide table" if len(sizes) > 1 else "matrix"
    notes = [*table.notes, *_left_out(table, plan), _summary(table, plan, format, array, sizes)]
    return array_source(
        array,
        format,
        dataset=None if plan.wide else plan.values[0].name or None,
        axes=informative(axes),
        notes=tuple(dict.fromkeys(notes)),
        warnings=_emptiness(table, plan, math.prod(sizes)),
        tabular=True,
    )


def _mode(table: Table, column: Column, alone: bool, request: Request) -> _Mode:
    if column.gaps.any():
        raise InputError(
            f"{table.at(int(column.gaps[column.codes].argmax()))} has no coordinate under "
            f"{column.title}. Fill in every mode on every row; remove units, totals and remarks."
        )
    values, ranks, notes = levels_of(
        column.labels, column.title, request.hints.read_as, semicolons=table.semicolons
    )
    table.notes.extend(column.remarks + notes)
    indices = ranks[column.codes]
    if alone and len(values) == table.rows and _keeps_order(table, indices):
        values, indices = values[indices], np.arange(table.rows)
    return Axis(column.name or None, values), indices


def _keeps_order(table: Table, ranks: Array) -> bool:
    """A matrix's rows and columns stay where they are, unless a file has them in no order."""
    return table.in_memory or is_monotonic(ranks)


def _header(table: Table, plan: Plan, request: Request) -> _Mode:
    name, places = plan.across_name or table.across, np.arange(len(plan.values))
    names = np.array([column.name for column in plan.values])
    if not table.headed or names.tolist() == list(map(str, places)):
        return Axis(name), places
    values, ranks, notes = levels_of(
        names, "the header", request.hints.read_as, semicolons=table.semicolons
    )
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


def _refuse_repeats(table: Table, plan: Plan, indices: list[Array]) -> None:
    if (rows := first_repeat(indices)) is None:
        return
    matrix = matrices.plain_matrix(table, [])
    other = f" Or it could be {matrix.in_words(table)}." if len(matrix.values) > 1 else ""
    raise InputError(
        f"{table.unit}s {table.line_of(rows[0])} and {table.line_of(rows[1])} of {table.name} have "
        f"duplicate coordinates in {titles(plan.modes)}. Keep one row per entry: add or average "
        f"the repeats, or give replicates a mode of their own. --modes names other modes.{other}"
    )


def _left_out(table: Table, plan: Plan) -> list[str]:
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


def _summary(table: Table, plan: Plan, format: str, array: Array, sizes: tuple[int, ...]) -> str:
    shape, bare = format_shape(array.shape), "" if table.headed else " without a header"
    if not plan.modes:
        return f"Read as a {shape} matrix{bare}."
    if format == "matrix":
        return f"Read as a {shape} matrix{bare}, with its rows' labels in {titles(plan.modes)}."
    note = (
        f"Read as a {format}{bare}: modes {titles(plan.modes)}{' and the columns' * plan.wide} "
        f"({shape}), values in {titles(plan.values)}."
    )
    absent = (math.prod(sizes) - table.rows) * len(plan.values)
    return f"{note} The {absent} entries without a row are missing." if absent else note


def _emptiness(table: Table, plan: Plan, cells: int) -> tuple[str, ...]:
    if table.rows > _FEWEST_ROWS * cells:
        return ()
    share = math.floor(1000 * (1 - table.rows / cells)) / 10
    return (
        f"{share:g}% of the tensor from {table.name} is missing, since its modes "
        f"{titles(plan.modes)} have no row there. If one of them is no mode, name the right ones "
        "with --modes.",
    )
