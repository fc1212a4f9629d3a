"""The roles of a table's columns, from its content. Where that leaves a doubt, it is refused."""

import re

from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables import keys, matrices, stated, totals
from mpiparo.formats.readers.tables.columns import Column, Table, in_order, without
from mpiparo.formats.readers.tables.plan import TablePlan, undecided

# Below this share of its grid, a table may have further modes that tell no rows apart.
_SPARSE = 0.1
_INDEX = re.compile(r"[ijkl]|row|col(umn)?|(mode|dim|axis|idx)_?\d*", re.IGNORECASE)


def inferred_plan(table: Table, chosen: list[Column], request: Request) -> TablePlan:
    """The one plausible reading. `chosen` are the columns of values, if the user has named any."""
    form, columns = request.hints.form, without(table.columns, chosen)
    if form == "matrix":
        return matrices.plain_matrix(table, chosen)
    headed = stated.headed_values(columns) if form != "long" else []
    if len(chosen) > 1 or (headed and not chosen):
        return _wide(table, without(columns, headed), chosen or headed)
    values = chosen or (stated.named_value(columns) if form != "wide" else [])
    others = without(columns, values, headed, stated.row_numbers(table))
    # A time of rating is neither a mode nor the rating.
    if len(others) + len(values) > 3 and not any(c.stamps and c.recurs for c in others):
        others = [column for column in others if not column.stamps]
    if plan := _by_index_names(others, values, form):
        return plan
    last = None if values else next((c for c in others[::-1] if c.numeric), None)
    found = keys.firm_keys(others, table.rows, last) if len(others) > 1 else []
    plans = [plan for key in found if (plan := _around(table, key, others, values))]
    if plans and plans[0].modes == found[0]:
        return _settled(table, plans, others, form)
    if form == "wide":
        values = values or [c for c in others if c.numeric and c.name]
        return _wide(table, without(table.columns, values), values)
    matrix = matrices.evident_matrix(table, request) if not values and form != "long" else None
    series = [] if matrix or values or form else stated.in_series(others)
    if stated.are_one_series(series) and series == others[-len(series) :] != others:
        return _wide(table, without(table.columns, series), series)
    plan = matrix or _customary(table, others, values, request)
    if last and not (matrix and request.expects_matrix):
        _refuse_other_grids(table, plan, others)
    return plan


def _by_index_names(
    others: list[Column], values: list[Column], form: str | None
) -> TablePlan | None:
    """Columns such as i, j and k beside a single other one leave no doubt, however few the rows."""
    modes = [column for column in others if _INDEX.fullmatch(column.name) and column.whole]
    rest = [*values, *without(others, modes)]
    plain = len(modes) > 1 and len(rest) == 1 and form != "wide" and rest[0].numeric
    return TablePlan(modes, rest) if plain else None


def _refuse_other_grids(table: Table, plan: TablePlan, others: list[Column]) -> None:
    """The last column may be a mode after all, if it makes a grid with others."""
    rivals = [_around(table, key, others, []) for key in keys.firm_keys(others, table.rows, None)]
    if table.headed and not plan.wide and plan.values[0].name.lower() not in matrices.VALUE_NAMES:
        for column in (c for c in plan.modes if not c.textual and c.size > plan.values[0].size > 1):
            swapped = [*without(plan.modes, [column]), *plan.values]
            rivals += [TablePlan(swapped, [column])] * keys.tell_apart(swapped)
    for rival in rivals:
        if rival and (rival.modes, rival.values) != (plan.modes, plan.values):
            raise undecided(table, plan, rival)


def _around(
    table: Table, key: list[Column], others: list[Column], values: list[Column]
) -> TablePlan | None:
    """The reading in which a key's columns are the modes; None if that leaves no values."""
    measured, describing = stated.measurements(table, key, without(others, key))
    if not (values := values or measured):
        return None
    return TablePlan(key, values, wide=len(values) > 1, describing=describing)


def _settled(
    table: Table, plans: list[TablePlan], others: list[Column], form: str | None
) -> TablePlan:
    """The first of the plans that rest on a firm key, unless there is reason to doubt it."""
    plan = plans[0]
    if len(plans) > 1:
        raise undecided(table, *plans[:3])
    _refuse_stray_repeats(table, plan)
    rest = without(others, plan.modes, plan.values, list(plan.describing))
    labels = [column for column in rest if column.textual and column.unique]
    if plan.wide and labels:
        raise undecided(table, plan, TablePlan(labels[:1], plan.values, wide=True))
    if (
        labels
        and not form
        and not any(c.textual for c in plan.modes)
        and not keys.is_firm(plan.modes)
    ):
        raise undecided(table, plan, matrices.plain_matrix(table, []))
    _refuse_further_modes(table, plan, rest)
    if form == "wide":
        return TablePlan(plan.modes, plan.values, wide=True, describing=plan.describing)
    if not plan.wide:
        modes = _with_constants(plan.modes, rest, plan.values[0])
        return TablePlan(modes, plan.values, describing=plan.describing)
    if form == "long" or not (table.headed and stated.are_one_series(plan.values)):
        raise undecided(table, plan, *stated.single_values(plan))
    return plan


def _refuse_stray_repeats(table: Table, plan: TablePlan) -> None:
    """A few repeated rows must not turn a measurement that tells them apart into a mode."""
    for column in plan.modes if len(plan.modes) > 2 else ():
        if column.textual or (column.counts and column.size == 2 and not plan.wide):
            continue
        fewer = without(plan.modes, [column])
        if table.rows > keys.cells(fewer) / 2 and keys.repeats(fewer) < table.rows / 10:
            raise undecided(table, plan, TablePlan(fewer, plan.values, plan.wide))


def _refuse_further_modes(table: Table, plan: TablePlan, rest: list[Column]) -> None:
    """In a sparse table, a column that the key does not need may yet be a mode."""
    filled = table.rows / keys.cells(plan.modes)
    further = [
        column
        for column in rest
        if column.size > 1 and column.recurs and not column.gaps.any()
        if filled < (keys.DENSE if column.textual else 0.5)
    ]
    if further:
        modes = in_order(plan.modes + further)
        raise undecided(table, plan, TablePlan(modes, plan.values, plan.wide))


def _with_constants(modes: list[Column], rest: list[Column], value: Column) -> list[Column]:
    """A column with one label is a mode of size 1, unless it is a remark beside three modes."""
    end = max(column.position for column in (value, *modes))
    constant = [c for c in rest if c.size == 1 and c.position < end and not c.gaps.any()]
    numbers = [column for column in constant if not column.textual]
    kept = numbers if len(modes) + len(numbers) >= 3 else constant
    return in_order(modes + kept)


def _wide(table: Table, others: list[Column], values: list[Column]) -> TablePlan:
    """The reading with these columns of values, whose header is a mode."""
    numbering = stated.row_numbers(table)
    ids = [c for c in without(others, numbering) if c.size > 1 or table.rows == 1]
    ids = [c for c in ids if c.textual or not totals.is_named(c)]
    labels = [c for c in ids if c.unique and (c.textual or c is ids[0])]
    labels.sort(key=lambda column: not column.textual and not column.whole)
    plans = [
        TablePlan(
            key, values, True, describing=stated.measurements(table, key, without(ids, key))[1]
        )
        for key in keys.firm_keys(ids, table.rows, None)
    ]
    if not plans and not labels:
        modes = keys.independent([c for c in ids if not stated.is_continuous(c)])
        modes = modes or [c for c in ids[:1] if not c.gaps.any() and (c.textual or not c.position)]
        if numbering and len(modes) < 2 and not keys.tell_apart(modes):
            modes = [column for column in numbering if column in others][-1:]
        plans = [TablePlan(modes, values, wide=True)]
        if spare := _spare(modes):
            plans.append(TablePlan(without(modes, spare[-1:]), values, wide=True))
    elif plans:
        rest = without(ids, plans[0].modes, list(plans[0].describing))
        _refuse_further_modes(table, plans[0], rest)
    plans += [
        TablePlan([c], values, wide=True) for c in labels[:1] if c.textual or c.whole or not plans
    ]
    if len(plans) > 1:
        raise undecided(table, *plans[:3])
    return plans[0]


def _spare(modes: list[Column]) -> list[Column]:
    """The columns without which the others still tell the rows apart."""
    varying = [column for column in modes if column.size > 1]
    return [c for c in varying if len(varying) > 2 and keys.tell_apart(without(varying, [c]))]


def _customary(
    table: Table, others: list[Column], values: list[Column], request: Request
) -> TablePlan:
    """A long table that is too small or sparse for proof: the values last, and modes before."""
    value = (values or [c for c in others if c.numeric and not c.gaps.all()])[-1:]
    others, log = without(others, value), TablePlan(stated.label_columns(table), [])
    if not value and len(others) > 1:
        text = f"{others[-1].labels[others[-1].codes[-1]]}"[:40]
        cause = f"{table.name} has no column of numbers: {others[-1].title} ends with {text!r}."
        raise Doubt(cause, [log.offer(table)], "Unless it is a log of events, give it values.")
    if len(others) < 2:
        cause = f"{table.name} has too few columns for at least 2 modes."
        raise Doubt(cause, [Offer("matrix")], "Give a column per mode, and one of values.")
    further = [c for c in others if stated.is_continuous(c)]
    if sum(column.size > 1 for column in others) < 2:
        further = []
    varying = [column for column in without(others, further) if column.size > 1]
    modes = keys.independent(varying)
    if len(modes) < 2:
        modes = varying
    for column in [column for column in modes if column.gaps.any()]:
        if len(modes) > 2 and keys.tell_apart(without(modes, [column])):
            modes.remove(column)
            further.append(column)
    describing = {c: part for c in without(varying, modes) if (part := keys.described_by(c, modes))}
    plan = TablePlan(_with_constants(modes, others, value[0]), value, describing=describing)
    named, further = bool(values or request.hints.form), [c for c in further if c.numeric]
    if len(plan.modes) < 2:
        cause = f"{table.name} has no 2 columns that could be modes."
        raise undecided(table, matrices.plain_matrix(table, []), cause=cause)
    if further and not named:
        both = TablePlan(plan.modes, in_order(further + value), wide=True)
        raise undecided(table, both, *stated.single_values(both))
    if value[0] in log.modes and not named and matrices.LABEL_NAMES.fullmatch(value[0].name):
        raise undecided(table, log, plan)
    # Otherwise the rows at fault are named when the tensor is made.
    if keys.tell_apart(plan.modes) and not any(column.gaps.any() for column in plan.modes):
        _refuse_doubts(table, plan, named)
    return plan


def _refuse_doubts(table: Table, plan: TablePlan, named: bool) -> None:
    """`named` says that the values are known."""
    modes, (value,), matrix = plan.modes, plan.values, matrices.plain_matrix(table, [])
    fractional = not value.whole and not matrices.LABEL_NAMES.fullmatch(value.name)
    sure = named or fractional or value.name.lower() in matrices.VALUE_NAMES
    sure = sure or all(
        _INDEX.fullmatch(c.name) or matrices.LABEL_NAMES.search(c.name) for c in modes
    )
    for column in _spare(modes)[::-1]:
        fewer = without(modes, [column])
        indexes = sure and (column.textual or column.counts)
        if not indexes or table.rows > _SPARSE * keys.cells(fewer):
            rival = TablePlan(fewer, [value]) if named or column.textual else matrix
            raise undecided(table, plan, rival)
    numbers = [column for column in modes if column.size > 1 and not column.textual]
    if len(numbers) > 1 and not sure and not keys.look_like_coordinates(modes):
        raise undecided(table, plan, matrix)
