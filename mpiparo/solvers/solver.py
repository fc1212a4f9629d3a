"""What a method must supply. A new one is a file with a `Solver` and a record of its variables."""

from typing import ClassVar, Generic, TypeVar

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.objective.objective import Objective
from mpiparo.solvers.state import State

Own = TypeVar("Own")


class Solver(Generic[Own]):
    """One method's iteration. Calls are collective, and treat each start as if it were alone.

    `Own` is a dataclass of arrays, each with an entry for every start. The search keeps it in
    `state.own`, splits and joins it with the batch, and stores it in checkpoints.
    """

    variables: ClassVar[type]
    # Whether it can work with only this process's rows of a long mode.
    by_rows: ClassVar[bool] = False

    def begin(self, objective: Objective, state: State) -> Own:
        """Set `state.error` for the models in `state`, and return the solver's own variables."""
        raise NotImplementedError

    def step(self, objective: Objective, state: State, own: Own) -> None:
        """Advance the models and their errors by one iteration."""
        raise NotImplementedError

    def restore(self, objective: Objective, state: State, residue: Array | None) -> None:
        """Take up a start from a checkpoint, which has this process's block of any residue."""

    def room(self, shape: Shape, rank: int) -> int:
        """The entries of any matrix that one start needs, beyond arrays like its factors."""
        return 0

    def pace(self, own: Own) -> Array | None:
        """The share by which an iteration changes the error of late, if that is steady."""
        return None

    def settled(self, state: State, own: Own) -> Array:
        """Where the error has been idle for long enough to mean convergence."""
        return np.zeros(len(state), bool)
