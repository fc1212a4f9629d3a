"""What a search remembers: each start's course, the finished starts, and paused ones."""

from dataclasses import dataclass, field

import numpy as np

from mpiparo.arrays import Array
from mpiparo.search.stages import Compression
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.state import State

# A trace has a row per iteration, from 0, with these columns. The stage is −1 in row 0.
TRACE_COLUMNS = ("relative_error", "seconds", "stage", "gamma_r")


@dataclass(frozen=True, eq=False)
class History:
    """The course of the best start: one entry for its beginning, then one per iteration.

    `gamma_r` is NaN outside PARO's stages.
    """

    iteration: Array
    relative_error: Array
    seconds: Array
    stage: Array
    gamma_r: Array

    def __len__(self) -> int:
        return len(self.iteration)


@dataclass(frozen=True, eq=False)
class Outcome:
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
    """One start in the middle of a stage. `residue` is this process's block of PARO's f."""

    stage: int
    state: State
    trace: Array
    residue: Array | None


@dataclass(eq=False)
class Snapshot:
    """All that is needed to go on with a search. `trace` is that of the best outcome."""

    outcomes: list[Outcome] = field(default_factory=list)
    trace: Array = field(default_factory=lambda: np.empty((0, len(TRACE_COLUMNS))))
    paused: list[Paused] = field(default_factory=list)
    compression: Compression | None = None
    seconds: float = 0.0

    def best(self) -> Outcome:
        return min(self.outcomes, key=lambda outcome: outcome.standing)

    @classmethod
    def merged(cls, parts: list["Snapshot"]) -> "Snapshot":
        """The snapshots of processes that ran different starts, as one."""
        finished = [part for part in parts if part.outcomes] or parts[:1]
        if len(finished) > 1:
            finished.sort(key=lambda part: part.best().standing)
        outcomes = sorted((o for part in parts for o in part.outcomes), key=lambda o: o.start)
        paused = [start for part in parts for start in part.paused]
        return cls(outcomes, finished[0].trace, paused, parts[0].compression, parts[0].seconds)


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

    def write(self, state: State, stage: int, seconds: float) -> None:
        self._make_room(int(state.iteration.max()) + 1)
        rows = np.empty((len(TRACE_COLUMNS), len(state)))
        rows[0], rows[1], rows[2] = state.error, seconds, stage
        rows[3] = state.own.get("gamma_r", np.nan)
        self._rows[state.slot, state.iteration] = rows.T

    def trace(self, state: State, index: int) -> Array:
        return self._rows[state.slot[index], : state.iteration[index] + 1].copy()

    def close(self, state: State) -> None:
        self._free.extend(state.slot.tolist())

    def _make_room(self, length: int) -> None:
        while self._rows.shape[1] < length:
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)], axis=1)
