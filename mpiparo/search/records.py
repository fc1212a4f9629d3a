"""What a search remembers: each start's course, the finished starts, and paused ones."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.core import Core
from mpiparo.search.stages import Recipe
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.state import State

# A trace has a row per iteration, from 0, with these columns. The stage is −1 in row 0, and the
# error is the one that solvers lower.
TRACE_COLUMNS = ("relative_error", "seconds", "stage", "gamma_r", "error")


@dataclass(frozen=True, eq=False)
class History:
    """The course of the best start: one entry for its beginning, then one per iteration.

    `gamma_r` is NaN outside PARO's stages. `objective` is what was minimised, as in `Result`.
    """

    iteration: Array
    relative_error: Array
    seconds: Array
    stage: Array
    gamma_r: Array
    objective: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if len(self.objective) != len(self):
            object.__setattr__(self, "objective", np.full(len(self), np.nan))

    def __len__(self) -> int:
        return len(self.iteration)


@dataclass(frozen=True, eq=False)
class Finished:
    """A start's best model, (R,) and packed (R, ΣI_n), and how the start ended."""

    start: int
    error: float
    iterations: int
    reason: StopReason
    weights: Array
    vectors: Array

    @property
    def standing(self) -> tuple[float, int]:
        """Lower is better."""
        return self.error, self.start


@dataclass(eq=False)
class Paused:
    """One start in the middle of the stage with this key.

    `arrays` is as `State.arrays` gives it, and `residue` is this process's block of PARO's f.
    """

    stage: str
    arrays: dict[str, Array]
    trace: Array
    residue: Array | None

    @classmethod
    def after(cls, ended: Finished, trace: Array) -> "Paused":
        """A finished start, to go on from its model under another objective."""
        number = np.array([ended.start])
        state = State.new(number, number, ended.weights[None].copy(), ended.vectors[None].copy())
        state.iteration[:] = ended.iterations
        return cls("", state.arrays(), trace, None)

    @property
    def start(self) -> int:
        return int(self.arrays["start"][0])

    @property
    def error(self) -> float:
        return float(self.arrays["best_error"][0])

    @property
    def iterations(self) -> int:
        return int(self.arrays["iteration"][0])

    def place_in(self, recipe: Recipe) -> int | None:
        """The index of the stage; None if the recipe no longer has it, with these variables."""
        for index, (key, stage) in enumerate(zip(recipe.keys, recipe.stages, strict=True)):
            if key == self.stage and State.names(stage.solver.variables) == set(self.arrays):
                return index
        return None

    def best_model(self) -> State:
        """The start at its best model, from only those arrays that every release has stored."""
        state = State.new(
            *(self.arrays[k] for k in ("start", "key", "best_weights", "best_vectors"))
        )
        state.iteration, state.best_error = self.arrays["iteration"], self.arrays["best_error"]
        return state


@dataclass(eq=False)
class Snapshot:
    """All that is needed to go on with a search.

    `trace` is that of the best finished start. The traces' stages are indices into `names`.
    """

    finished: list[Finished] = field(default_factory=list)
    trace: Array = field(default_factory=lambda: np.empty((0, len(TRACE_COLUMNS))))
    names: list[str] = field(default_factory=list)
    paused: list[Paused] = field(default_factory=list)
    core: Core | None = None
    seconds: float = 0.0

    def best(self) -> Finished:
        return min(self.finished, key=lambda start: start.standing)

    def history(self, objective: Callable[[Array], Array]) -> History:
        errors, seconds, stages, gamma_r, own = self.trace.T.copy()
        names = np.array([*self.names, "start"])[stages.astype(int)]
        return History(np.arange(len(errors)), errors, seconds, names, gamma_r, objective(own))

    @classmethod
    def merged(cls, parts: list["Snapshot"]) -> "Snapshot":
        """The snapshots of processes that ran different starts, as one."""
        ended = [part for part in parts if part.finished]
        leader = min(ended, key=lambda part: part.best().standing, default=parts[0])
        finished = sorted(
            (start for part in ended for start in part.finished), key=lambda s: s.start
        )
        paused = [start for part in parts for start in part.paused]
        return dataclasses.replace(parts[0], finished=finished, trace=leader.trace, paused=paused)


class Journal:
    """The traces of the starts in progress, in slots that are used again."""

    def __init__(self, slots: int) -> None:
        self._rows = np.empty((slots, 256, len(TRACE_COLUMNS)))
        self._free = list(range(slots))

    @property
    def vacancies(self) -> int:
        return len(self._free)

    def open(self, state: State, trace: Array | None = None) -> None:
        """Give each start a slot, filled with `trace` if it has a past."""
        state.slot = np.array([self._free.pop() for _ in range(len(state))])
        if trace is not None:
            self._make_room(len(trace))
            self._rows[state.slot, : len(trace)] = trace

    def write(self, state: State, plain_errors: Array, stage: int, seconds: float) -> Array:
        """Add a row for each start, and return the first's."""
        self._make_room(int(state.iteration.max()) + 1)
        rows = np.empty((len(TRACE_COLUMNS), len(state)))
        rows[0], rows[1], rows[2], rows[4] = plain_errors, seconds, stage, state.error
        rows[3] = getattr(state.own, "gamma_r", np.nan)
        self._rows[state.slot, state.iteration] = rows.T
        return rows[:, 0]

    def trace(self, state: State, index: int) -> Array:
        return self._rows[state.slot[index], : state.iteration[index] + 1].copy()

    def close(self, state: State) -> None:
        self._free.extend(state.slot.tolist())

    def _make_room(self, length: int) -> None:
        while self._rows.shape[1] < length:
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)], axis=1)


@dataclass(frozen=True, kw_only=True)
class Progress:
    """What a callback is told. With several starts, it describes one of those that last moved.

    Attributes
    ----------
    best_error
        The lowest relative error so far, of any start.
    gamma_r
        NaN outside PARO's stages.
    objective
        What is being minimised, as in `Result`.
    """

    rank: int
    iteration: int
    relative_error: float
    best_error: float
    stage: str
    gamma_r: float
    seconds: float
    starts_done: int
    starts: int
    objective: float = math.nan
