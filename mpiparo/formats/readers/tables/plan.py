"""The role of each column in one reading of a table, and the message if there are several."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

from mpiparo.arrays import Shape, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.tables.columns import Column, Table, titles


@dataclass(frozen=True)
class TablePlan:
    """The columns that are modes, and those that hold values. All others are left out.

    If `wide`, the header of the values is a further mode, which comes last or at `across`.
    Without modes, the rows are one.
    """

    modes: list[Column]
    values: list[Column]
    wide: bool = False
    across: int | None = None
    across_name: str | None = None
    # The columns that only describe others, and those others.
    describing: dict[Column, list[Column]] = field(default_factory=dict)

    def shape(self, rows: int) -> Shape:
        sizes = [column.size for column in self.modes] or [rows]
        return (*sizes, len(self.values)) if self.wide else tuple(sizes)

    def in_words(self, table: Table) -> str:
        """The reading, and the options that ask for it."""
        shape = format_shape(self.shape(table.rows))
        if not self.modes:
            return f"a {shape} matrix (--read-as matrix)"
        modes = f"--modes {flag_value(self.modes)}"
        if self.wide:
            kind = "matrix" if len(self.modes) == 1 else "wide table"
            return f"a {shape} {kind} with values in {titles(self.values)} ({modes} --read-as wide)"
        options = f"{modes} --dataset {flag_value(self.values)}"
        return f"a {shape} long table with values in {titles(self.values)} ({options})"


def flag_value(columns: Sequence[Column]) -> str:
    """Some columns, as the command line takes them."""
    names = (c.name if re.fullmatch(r"[^,]+", c.name) else str(c.position + 1) for c in columns)
    return shlex.quote(",".join(names))


def ambiguous(name: str, *readings: str, advice: str = "") -> InputError:
    """The message for an input that can be read in several ways."""
    return InputError(
        f"{name} could be {', or '.join(readings)}. "
        f"Add the options of the reading that you mean.{advice and ' '}{advice}"
    )


def undecided(table: Table, *plans: TablePlan) -> InputError:
    """The message for a table with several plans."""
    several = any(plan.wide and plan.modes for plan in plans) and not all(
        plan.wide for plan in plans
    )
    advice = "Of several columns of values, name the one to use with --dataset." * several
    return ambiguous(table.name, *(plan.in_words(table) for plan in plans), advice=advice)
