"""What a mode's factor may be. A new constraint is one file with the methods of `Constraint`."""

from collections.abc import Collection
from typing import TypeAlias

from mpiparo.solvers.constraints.free import Constraint
from mpiparo.solvers.constraints.nonnegative import Nonnegative

__all__ = ["Constraint", "Constraints", "by_mode", "restricted"]

# One for each mode.
Constraints: TypeAlias = tuple[Constraint, ...]


def by_mode(order: int, nonneg: Collection[int] = ()) -> Constraints:
    return tuple(Nonnegative() if mode in nonneg else Constraint() for mode in range(order))


def restricted(constraints: Constraints) -> tuple[int, ...]:
    """The modes whose vectors may not be negated."""
    return tuple(mode for mode, constraint in enumerate(constraints) if not constraint.signed)
