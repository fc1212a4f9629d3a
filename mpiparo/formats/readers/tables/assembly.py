"""The tensor that a table holds according to a plan, and the account of every column."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.axes import are_texts, as_labels
from mpiparo.errors import InputError, some
from mpiparo.formats.readers.axes import informative
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.listed import MERGES, listed_source, merged
from mpiparo.formats.readers.memory import array_source, first_repeat
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.tables import matrices, stated
from mpiparo.formats.readers.tables.columns import Column, Table, is_monotonic, titles, without
from mpiparo.formats.readers.tables.plan import TablePlan
from mpiparo.formats.source import Entries, Source
from mpiparo.model import Axis

_FEWEST_ROWS = 0.1
# A mode's axis, and the index in it of each row or each column of values.
_Mode = tuple[Axis, Array]


def planned_source(table: Table, plan: TablePlan, request: Request) -> Source:
    """Rows that are counted lie among zeros."""
    if not plan.values and not plan.wide:
        hints = request.hints
        hints = dataclasses.replace(
            hints, absent=hints.absent or "zero", duplicates=hints.duplicates or "sum"
        )
        counts = Column.of_numbers(np.ones(table.rows), len(table.columns), "count")
        plan, request = (
            dataclasses.replace(plan, values=[counts]),
            dataclasses.replace(request, hints=hints),
        )
    if not plan.values:
        raise InputError(f"{table.name} has no column of numbers. Give a table with values in it.")
    values = np.stack([column.numbers() for column in plan.values], axis=1)
    modes = [_mode(table, column, len(plan.modes) == 1, request) for column in plan.modes]
    modes = modes or [(Axis(), np.arange(table.rows))]
    sizes = tuple(int(indices.max()) + 1 for _, indices in modes)
    if "network" in request.hints.read_as:
        nodes, modes[:2] = _network(table, plan.modes[:2], request)
        sizes = (nodes, nodes, *sizes[2:])
    request.check(Entry((*sizes, len(plan.values)) if plan.wide else sizes, values.dtype))
    entries, axes = ([indices for _, indices in modes], values), [axis for axis, _ in modes]
    repeated = functools.partial(_repeated, table, plan)
    if plan.wide:
        return _wide_source(table, plan, request, merged(entries, request, repeated), axes, sizes)
    return listed_source(
        request,
        sizes,
        (entries[0], values[:, 0]),
        "long table",
        "missing",
        repeated,
        dataset=plan.values[0].name or None,
        axes=informative(axes),
        notes=_account(table, plan, _summary(table, plan, "long table", sizes)),
        warnings=_emptiness(table, plan, math.prod(sizes), request),
        tabular=True,
        unused=_unused(table, plan),
    )


def _wide_source(
    table: Table, plan: TablePlan, request: Request, rows: Entries, axes: list[Axis], sizes: Shape
) -> Source:
    headers = [_level(table, level, request) for level in plan.levels]
    headers = headers or [_header(table, plan, request)]
    if plan.levels and (twice := first_repeat([places for _, places in headers])):
        first, second = (plan.values[k].position + 1 for k in twice)
        raise InputError(
            f"columns {first} and {second} of {table.name} have the same labels in every row of "
            "the header. Give each its own, or check header=."
        )
    shape = (*sizes, *(int(places.max()) + 1 for _, places in headers))
    request.check_fits(shape, advice="Check which columns are modes, and name them with --modes.")
    zeros, at = request.hints.absent == "zero", len(axes) if plan.across is None else plan.across
    array = np.full(shape, 0.0 if zeros else np.nan)
    array[*(index[:, None] for index in rows[0]), *(places for _, places in headers)] = rows[1]
    axes[at:at] = [axis for axis, _ in headers]
    array = array if plan.across is None else np.moveaxis(array, -1, plan.across)
    format = "wide table" if len(shape) > 2 else "matrix"
    summary = _summary(table, plan, format, array.shape)
    if absent := array.size - rows[1].size:
        summary += f" The {absent} entries without a cell are {'zeros' if zeros else 'missing'}."
    warnings = _emptiness(table, plan, math.prod(sizes), request)
    return array_source(
        array,
        format,
        axes=informative(axes),
        notes=_account(table, plan, summary),
        warnings=warnings + _oddities(table, array, axes[0]),
        tabular=True,
        unused=_unused(table, plan),
    )


def _mode(table: Table, column: Column, alone: bool, request: Request) -> _Mode:
    table.refuse_gaps(column, "Fill in every mode on every row; remove units, totals and remarks.")
    values, ranks, notes = table.levels(column.labels, column.title, request.hints.read_as)
    table.notes.extend(column.remarks + notes)
    indices = ranks[column.codes]
    is_stated = request.hints.setting("labels") and not request.hints.duplicates
    if (
        alone
        and len(values) < table.rows
        and (is_stated or (stated.is_continuous(column) and not request.hints.duplicates))
    ):
        return Axis(column.name or None, values[indices]), np.arange(table.rows)
    if alone and len(values) == table.rows and _keeps_order(table, indices):
        values, indices = values[indices], np.arange(table.rows)
    return Axis(column.name or None, values), indices


def _network(table: Table, ends: Sequence[Column], request: Request) -> tuple[int, list[_Mode]]:
    """The count of the nodes, and two modes that both have all of them."""
    if len(ends) < 2 or are_texts(ends[0].labels) != are_texts(ends[1].labels):
        raise InputError(
            f"--read-as network needs two columns of like labels, as the first modes of "
            f"{table.name}. Name them first in --modes."
        )
    places: dict[object, int] = {}
    codes = [[places.setdefault(x, len(places)) for x in end.labels.tolist()] for end in ends]
    if not {*codes[0]} & {*codes[1]}:
        raise InputError(
            f"{titles(ends)} of {table.name} have no label in common, so they are no network. Name "
            "its two columns first in --modes, or leave out --read-as network."
        )
    table.notes.append(f"{titles(ends)} share one set of labels.")
    labels = as_labels(list(map(str, places))) if are_texts(ends[0].labels) else np.array([*places])
    values, ranks, _ = table.levels(labels, ends[0].title, request.hints.read_as)
    pairs = zip(ends, codes, strict=True)
    return len(values), [(Axis(e.name or None, values), ranks[own][e.codes]) for e, own in pairs]


def _keeps_order(table: Table, ranks: Array) -> bool:
    """A matrix's rows and columns stay where they are, unless a file has them in no order."""
    return table.in_memory or is_monotonic(ranks)


def _level(table: Table, level: Column, request: Request) -> _Mode:
    if level.gaps.any():
        raise InputError(f"a row of the header of {table.name} begins with no label. Give it one.")
    values, ranks, notes = table.levels(level.labels, "the header", request.hints.read_as)
    table.notes.extend(notes)
    return Axis(level.name or None, values), ranks[level.codes]


def _header(table: Table, plan: TablePlan, request: Request) -> _Mode:
    name, places = plan.across_name or table.across, np.arange(len(plan.values))
    names, hints = as_labels([column.name for column in plan.values]), request.hints
    if not table.headed or names.tolist() == list(map(str, places)):
        return Axis(name), places
    values, ranks, notes = table.levels(names, "the header", hints.read_as)
    if min(len(values), len(set(names))) < len(names):
        if table.in_memory or hints.form == "matrix" or hints.setting("header"):
            return Axis(name, values[ranks] if hints.setting("header") else names), places
        twice = next(
            text for k, text in enumerate(names) if text in names[:k] or ranks[k] in ranks[:k]
        )
        line = table.line_of(0) - 1
        raise Doubt(
            f"the header of {table.name} repeats the label {str(twice)!r} above several columns.",
            [Offer(f"header={line}", "with the columns as they come")],
            "Or give each its own.",
        )
    table.notes.extend(notes)
    if _keeps_order(table, ranks):
        return Axis(name, values[ranks]), places
    return Axis(name, values), ranks


def _repeated(table: Table, plan: TablePlan, *rows: int) -> Doubt:
    """Rows of labels that repeat are a log of events; those with values are replicates."""
    log, offers = stated.label_columns(table), list(MERGES)
    if len(log) > 1 and not plan.wide:
        is_label = plan.values[0] in log and plan.values[0].name.lower() not in matrices.VALUE_NAMES
        offers.insert(0 if is_label else len(offers), TablePlan(log, []).offer(table))
    if plan.wide and plan.modes == table.columns[:1] and not table.in_memory:
        offers.append(Offer("labels=A", "with the rows as they come"))
    elif not plan.wide and not any(column.textual for column in plan.modes[1:]):
        offers.append(Offer("matrix"))
    return Doubt(
        f"{table.unit}s {table.line_of(rows[0])} and {table.line_of(rows[1])} of {table.name} have "
        f"duplicate coordinates in {titles(plan.modes)}.",
        offers,
        "Or give replicates a mode of their own; --modes names other modes.",
    )


def _unused(table: Table, plan: TablePlan) -> tuple[str, ...]:
    rest = without(stated.beside_index(table), plan.modes, plan.values)
    return tuple(column.title for column in rest if column.size > 1)


def _account(table: Table, plan: TablePlan, summary: str) -> tuple[str, ...]:
    """The notes, in which every column is a mode, holds values, or is left out for a reason."""
    rest = without(table.columns, plan.modes, plan.values, list(plan.describing))
    numbering = [column for column in stated.row_numbers(table) if column in rest]
    constant = [column for column in rest if column.size == 1]
    reasons = [([c], f"it only describes {titles(part)}") for c, part in plan.describing.items()]
    reasons += [
        (numbering, "it only numbers the rows"),
        (constant, "the same on every row"),
        (without(rest, numbering, constant), "further values, totals or remarks, not modes"),
    ]
    left = [f"Left out {titles(columns)}: {reason}." for columns, reason in reasons if columns]
    return tuple(dict.fromkeys([*table.notes, *left, summary]))


def _summary(table: Table, plan: TablePlan, format: str, sizes: Shape) -> str:
    shape, bare = format_shape(sizes), "" if table.headed else " without a header"
    if not plan.modes:
        return f"Read as a {shape} {format}{bare}."
    if format == "matrix":
        return f"Read as a {shape} matrix{bare}, with its rows' labels in {titles(plan.modes)}."
    values = (
        f"values in {titles(plan.values)}"
        if plan.values[0] in table.columns
        else "each row counted once"
    )
    return (
        f"Read as a {format}{bare}: modes {titles(plan.modes)}{' and the columns' * plan.wide} "
        f"({shape}), {values}."
    )


def _oddities(table: Table, array: Array, rows: Axis) -> tuple[str, ...]:
    """Rows of a matrix that were read as they stand, though a remark or a slip looks the same."""
    if array.ndim > 2 or rows.values is None or table.in_memory:
        return ()
    labels, counts = np.unique(rows.values, return_counts=True)
    odd = {
        "the label {} on several rows, each read as an index of its own": labels[counts > 1],
        "no values beside {}, read as a label and not as a remark": rows.values[
            np.isnan(array).all(axis=1) & are_texts(labels)
        ],
    }
    found = (
        words.format(some([repr(str(x)) for x in own], 3)) for words, own in odd.items() if len(own)
    )
    return tuple(f"{table.name} has {words}. Correct the file if that is wrong." for words in found)


def _emptiness(table: Table, plan: TablePlan, cells: int, request: Request) -> tuple[str, ...]:
    if request.hints.absent or request.hints.ragged:
        return ()
    if table.rows > _FEWEST_ROWS * cells:
        return ()
    share = math.floor(1000 * (1 - table.rows / cells)) / 10
    return (
        f"{share:g}% of the tensor from {table.name} is missing, since its modes "
        f"{titles(plan.modes)} have no row there. If one of them is no mode, name the right ones "
        "with --modes; if it is meant, say so with --absent missing or zero.",
    )
