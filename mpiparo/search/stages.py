"""A method as a sequence of stages, through which every start passes in order."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from mpiparo.arrays import Array, Shape
from mpiparo.model import Model
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.objective import Objective
from mpiparo.search.swaps import Swaps
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State


@dataclass(frozen=True)
class Stage:
    """A solver's turn.

    Attributes
    ----------
    name
        What the history calls it.
    at_most, until_gain
        A start leaves after this many iterations, or when they gain less than this share. The last
        stage follows the user's tolerance instead.
    swaps
        Tried when a start slows down.
    """

    name: str
    solver: Solver[Any]
    at_most: float = math.inf
    until_gain: float = 0.0
    swaps: Swaps | None = None


# Called when starts have been through an attempt. Gives new models to those that should make
# another, and says which they are.
Retry: TypeAlias = Callable[[Objective, State], Array]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A start passes through `attempt` until `retry` is content, and its best model to `finish`.

    With a `core`, of that shape, the attempts are made on it. A stage also ends where one of
    `gives_up`, which are told whether it is the last, finds that more iterations would be futile.
    """

    rank: int = 0
    init: str | Model
    prepare: tuple[Stage, ...] = ()
    attempt: tuple[Stage, ...] = ()
    retry: Retry | None = None
    finish: Stage
    core: Shape | None = None
    gives_up: tuple[Callable[[Objective, State, bool], Array], ...] = ()

    @property
    def stages(self) -> tuple[Stage, ...]:
        return *self.prepare, *self.attempt, self.finish

    @property
    def keys(self) -> list[str]:
        """The names by which a checkpoint knows the stages."""
        parts = {"prepare": self.prepare, "attempt": self.attempt, "finish": [self.finish]}
        return [f"{part} {stage.name}" for part, stages in parts.items() for stage in stages]

    def separable_modes(self, constraints: Constraints) -> list[int]:
        """The modes whose rows no stage needs together."""
        by_rows = all(stage.solver.by_rows for stage in self.stages)
        return [mode for mode, rule in enumerate(constraints) if by_rows and rule.bounds_only]

    def is_on_core(self, index: int) -> bool:
        return self.core is not None and index < len(self.stages) - 1
