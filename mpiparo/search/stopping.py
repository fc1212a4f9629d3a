"""When a start has done with a stage."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.objective import Objective
from mpiparo.search import tuning
from mpiparo.search.components import cancelling, diverging, runaway, swollen
from mpiparo.search.leftover import noise_share
from mpiparo.solvers.gauss_newton import Trust
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State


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


def has_converged(solver: Solver[Any], state: State, tol: float, precision: float) -> Array:
    """Where the error is rounding, has stood still for long enough, or plainly would."""
    if tol == 0:
        return np.zeros(len(state), bool)
    pace = solver.pace(state.own)
    is_over = pace is not None and tuning.MOST_GAIN_IN_PACES * pace < tol
    return solver.settled(state, state.own) | is_over | (state.error <= 4 * precision)


def open_window(state: State) -> None:
    """Before an iteration, note the error of the starts whose next window it begins."""
    state.earlier = np.where(state.steps % tuning.WINDOW == 0, state.error, state.earlier)


def is_futile(objective: Objective, state: State, is_last: bool) -> Array:
    """Where a window of iterations has just ended, and shows that more would be of no use.

    That is so if components diverge; if they cancel, and gain far less than fitting noise would,
    or have outgrown the data and still crawl; or if the attempt is near an earlier one's error, and
    ten more such windows would not beat it.
    """
    due = (state.steps > 0) & (state.steps % tuning.WINDOW == 0)
    if not due.any():
        return due
    ratio = np.minimum(state.error / state.earlier, 1)
    idling = 1 - ratio**2 < 0.02 * min(1, noise_share(objective))
    # Where no best model exists the error falls for ever, but only as a power of the iterations.
    crawling = (state.steps >= tuning.LONG) & (ratio > tuning.CRAWL)
    drifting = idling.any() and idling & cancelling(state.vectors, objective.shape).any(axis=1)
    drifting |= crawling.any() and crawling & runaway(objective, state.weights, state.vectors)
    # An attempt that is still far off may be crossing a swamp, with a deeper minimum beyond.
    trailing = (state.error < tuning.NEAR * state.record) & (state.error * ratio**10 > state.record)
    return objective.agree(
        due & (diverging(objective, state.weights) | drifting | trailing & (not is_last))
    )


def is_diverging(objective: Objective, state: State, is_last: bool) -> Array:
    """The part of `is_futile` that needs only the weights."""
    due = (state.steps > 0) & (state.steps % tuning.WINDOW == 0)
    return due & diverging(objective, state.weights)


def is_swelling(objective: Objective, state: State, is_last: bool) -> Array:
    """Where Gauss-Newton gains little, for a model whose components already cancel as a whole.

    At a high rank, data that has no such model can be fitted ever better by ever larger weights.
    """
    if not isinstance(state.own, Trust):
        return np.zeros(len(state), bool)
    slow = state.error > (1 - tuning.WORTHWHILE) * state.earlier
    slow &= state.steps % tuning.WINDOW == 0
    begun = (state.steps > 0) | is_last
    return objective.agree(begun & slow & swollen(objective, state.weights))
