"""What a mode's factor may be. A new constraint is one file with the methods of `Constraint`."""

from collections.abc import Collection
from typing import TypeAlias

from mpiparo.objective.constraints.free import Constraint
from mpiparo.objective.constraints.nonnegative import Nonnegative

__all__ = ["Constraint", "Constraints", "are_bounds", "by_mode", "one_signed", "restricted"]

# One for each mode.
Constraints: TypeAlias = tuple[Constraint, ...]


def by_mode(order: int, nonneg: Collection[int] = ()) -> Constraints:
    return tuple(Nonnegative() if mode in nonneg else Constraint() for mode in range(order))


def restricted(constraints: Constraints) -> bool:
    """Whether any mode has a constraint."""
    return bool(one_signed(constraints)) or not are_bounds(constraints)


def are_bounds(constraints: Constraints) -> bool:
    """Whether every mode is free or nonnegative."""
    return all(constraint.bounds_only for constraint in constraints)


def one_signed(constraints: Constraints) -> tuple[int, ...]:
    """The modes whose vectors may not be negated."""
    return tuple(mode for mode, constraint in enumerate(constraints) if not constraint.signed)
