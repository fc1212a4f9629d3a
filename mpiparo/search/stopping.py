"""When a start has done with a stage."""

import enum
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.solvers.state import Solver, State


class StopReason(enum.StrEnum):
    """Why a run, or one start of it, ended."""

    CONVERGED = "converged"
    TARGET_ERROR = "target_error"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    SIGNAL = "signal"
    INTERRUPTED = "interrupted"


# The reasons that come from outside a run, which a checkpoint lets it go on from.
UNFINISHED = frozenset(
    {StopReason.TIME_LIMIT, StopReason.CALLBACK, StopReason.SIGNAL, StopReason.INTERRUPTED}
)


@dataclass(frozen=True)
class Limits:
    """The user's stopping rules for one start. A `tol` of 0 turns the convergence test off."""

    max_iter: int
    tol: float
    target_error: float | None = None

    def reached(self, state: State) -> Array:
        return state.best_error <= (-1 if self.target_error is None else self.target_error)


def count_idle(state: State, tol: float, precision: float) -> None:
    """Count the iterations since the stage's lowest error last fell by over the share `tol`."""
    gained = state.error < state.mark * (1 - tol) - precision / 4
    state.mark = np.where(gained, state.error, state.mark)
    state.idle = np.where(gained, 0, state.idle + 1)


def has_converged(solver: Solver, state: State, tol: float, precision: float) -> Array:
    """Where the error is rounding, or has stood still for long enough."""
    if tol == 0:
        return np.zeros(len(state), bool)
    return solver.settled(state) | (state.error <= 4 * precision)
