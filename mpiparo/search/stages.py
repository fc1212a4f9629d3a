"""A method as a sequence of stages, through which every start passes in order."""

import enum
from dataclasses import dataclass

from mpiparo.arrays import Array
from mpiparo.kernels.packing import pack, unpack
from mpiparo.parallel.team import ALONE
from mpiparo.solvers.state import Solver
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.grid import balanced_grid


class Entry(enum.Enum):
    """The model that a start enters a stage with."""

    LATEST = enum.auto()
    BEST = enum.auto()
    KICKED = enum.auto()


@dataclass(frozen=True)
class Stage:
    """A solver's turn. A start leaves after `budget` steps, or when its gains fall below `tol`.

    One that converges within `quick` steps has met no difficulty, and skips to the last stage.
    The last stage follows the user's tolerance, and a start that uses up its budget has stalled.
    """

    name: str
    solver: Solver
    budget: float = float("inf")
    tol: float = 0.0
    entry: Entry = Entry.LATEST
    compressed: bool = False
    quick: int = 0


@dataclass(frozen=True, eq=False)
class Compression:
    """A Tucker core of the unit-norm tensor, and its (size, I_n) bases. Whole on every process."""

    core: Array
    bases: list[Array]

    def tensor(self) -> Dense:
        """The core, whose errors are those that its models have on the full tensor."""
        discarded = max(0.0, 1 - float((self.core**2).sum()))
        return Dense(self.core, balanced_grid(self.core.shape, 1), ALONE, 1.0, None, discarded)

    def lift(self, vectors: Array) -> Array:
        """Packed vectors of the core, as vectors of the full tensor."""
        parts = unpack(vectors, self.core.shape)
        return pack([part @ basis for part, basis in zip(parts, self.bases, strict=True)])
