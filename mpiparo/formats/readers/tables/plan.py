"""The role of each column in one reading of a table, and the options that ask for it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.memory import positions
from mpiparo.formats.readers.tables import keys
from mpiparo.formats.readers.tables.columns import Column, Table, without


@dataclass(frozen=True)
class TablePlan:
    """The columns that are modes, and those that hold values. All others are left out.

    If `wide`, the header of the values is a further mode, which comes last or at `across`; or its
    `levels` are several. Without modes, the rows are one. Without values, each row counts once.
    """

    modes: list[Column]
    values: list[Column]
    wide: bool = False
    across: int | None = None
    across_name: str | None = None
    # The columns that only describe others, and those others.
    describing: dict[Column, list[Column]] = field(default_factory=dict)
    levels: Sequence[Column] = ()

    def offer(self, table: Table, labels: Sequence[Column] = ()) -> Offer:
        """`labels` are columns that could be modes, and so are no values."""
        modes, values = tuple(map(flag_name, self.modes)), without(self.values, labels)
        if not modes:
            return Offer("matrix")
        if not self.values:
            if without([c for c in table.columns if c.name or not table.headed], self.modes):
                return Offer("events", "of counts of rows", modes)
            return Offer("", "of counts of rows", modes, absent="zero", duplicates="sum")
        if self.wide and values in (self.values, []) and table.headed:
            return Offer("wide", modes=modes)
        return Offer(modes=modes, dataset=flag_value(values or self.values))


def flag_name(column: Column) -> str:
    """A column, as the command line takes it."""
    return column.name if re.fullmatch(r"[^,]+", column.name) else str(column.position + 1)


def flag_value(columns: Sequence[Column]) -> str:
    if len(columns) > 3 and columns[-1].position - columns[0].position == len(columns) - 1:
        return f"{flag_name(columns[0])}:{flag_name(columns[-1])}"
    return ",".join(map(flag_name, columns))


def _as_written(table: Table) -> list[Offer]:
    """Most tables have their labels first, in a full grid, and then nothing but values."""
    for count in range(1, min(len(table.columns) - 1, 5)):
        modes, values = table.columns[:count], table.columns[count:]
        tallies = np.unique(positions([column.codes for column in modes]), return_counts=True)[1]
        is_grid = len(tallies) == keys.cells(modes) and len(set(tallies)) == 1
        are_labels = table.headed and (tallies[0] == 1 or all(column.textual for column in modes))
        if is_grid and are_labels and not any(c.textual or c.categorical for c in values):
            return [Offer(modes=tuple(map(flag_name, modes)), dataset=flag_value(values))]
    return []


def undecided(table: Table, *plans: TablePlan, cause: str = "") -> Doubt:
    """The refusal of a table with several plans."""
    labels = [column for plan in plans if plan.wide for column in plan.modes]
    several = any(plan.wide and plan.modes for plan in plans)
    # Beside a full grid, one that is all but empty has values for modes.
    written = _as_written(table)
    plans = tuple(p for p in plans if not written or keys.cells(p.modes) < 100 * table.rows)
    is_thin = all(keys.cells(plan.modes) > 10 * table.rows for plan in plans) and not written
    remedy = (
        "Name the modes with --modes" + ", and any one column of values with --dataset" * several
    )
    return Doubt(
        cause or f"{table.name} can be read in several ways.",
        [*written, *(plan.offer(table, labels) for plan in plans)],
        remedy + "; or, if the rows are events to count, add --read-as events" * is_thin + ".",
    )
