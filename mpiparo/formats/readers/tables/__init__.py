"""Tables as tensors: long, wide or a matrix, from text, a workbook or a data frame."""

import dataclasses
from collections.abc import Sequence

from mpiparo.errors import InputError
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables import stated, totals
from mpiparo.formats.readers.tables.assembly import planned_source
from mpiparo.formats.readers.tables.columns import Column, Table, without
from mpiparo.formats.readers.tables.inferred import inferred_plan
from mpiparo.formats.readers.tables.plan import TablePlan
from mpiparo.formats.source import Source


def table_source(table: Table, request: Request) -> Source:
    """The tensor in a table, in which absent rows are missing entries."""
    if request.hints.form == "coordinates":
        raise InputError(
            f"{table.name} is a table, and --read-as coordinates is for numbers between white "
            "space. Use --read-as long, with which absent rows are missing."
        )
    table = totals.without_total_rows(table, request.hints.read_as)
    chosen = stated.chosen_values(table, request)
    plan = stated.events_plan(table, chosen, request) or (
        stated.stated_plan if request.hints.modes else inferred_plan
    )(table, chosen, request)
    if plan.wide and not chosen:
        plan = _without_totals(table, plan, request)
        if request.hints.form != "matrix":
            stated.refuse_doubtful_values(table, plan, bool(request.hints.modes))
    return planned_source(table, plan, request)


def wide_source(
    table: Table,
    modes: list[Column],
    values: list[Column],
    levels: Sequence[Column],
    request: Request,
) -> Source:
    """With the stated columns of labels, and a mode for each of any `levels` of the header."""
    whole, table = table, totals.without_total_rows(table, request.hints.read_as)
    own = dict(zip(whole.columns, table.columns, strict=True))
    modes, values = [own[column] for column in modes], [own[column] for column in values]
    plan = TablePlan(modes, values, len(values) > 1 or len(modes) < 2, levels=levels)
    return planned_source(table, plan if levels else _without_totals(table, plan, request), request)


def _without_totals(table: Table, plan: TablePlan, request: Request) -> TablePlan:
    sums = totals.total_columns(table, plan.values, request.hints.read_as)
    return dataclasses.replace(plan, values=without(plan.values, sums))
