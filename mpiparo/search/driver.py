"""The one loop. It owns the callback, the time limit and the checkpoints, for every solver."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array
from mpiparo.parallel.team import Team
from mpiparo.search.search import Search
from mpiparo.search.stopping import StopReason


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


Callback: TypeAlias = Callable[[Progress], object]

# Processes with their own starts work this long between meetings.
_SLICE_SECONDS = 0.05
# When processes disagree, the later reason prevails.
_REASONS = [None, *StopReason]


@dataclass(frozen=True, kw_only=True)
class Controls:
    """How the outside steers a run.

    Attributes
    ----------
    deadline
        On the scale of `time.monotonic`.
    pending
        Gives the reason to stop, if a signal has come.
    save
        Writes a checkpoint. Collective.
    save_seconds
        A guess at how long that takes, until it has been measured.
    """

    rank: int
    starts: int
    clock: Callable[[], float]
    objective: Callable[[Array], Array]
    callback: Callback | None = None
    deadline: float = math.inf
    pending: Callable[[], StopReason | None] = lambda: None
    save: Callable[[], None] | None = None
    save_every: float = math.inf
    save_seconds: float = 0.0


def drive(search: Search, world: Team, apart: bool, controls: Controls) -> StopReason:
    """Run a search to its end, and say why the starts still in progress end. Collective.

    With `apart`, each process has a search of its own.
    """
    saved_at, save_seconds, longest = time.monotonic(), controls.save_seconds, 0.0
    while True:
        began = time.monotonic()
        moved, busy, on_target, best, done = _work(search, world, apart)
        now = time.monotonic()
        longest = max(0.9 * longest, now - began)
        wish = controls.pending()
        if now + 2 * (longest + save_seconds) >= controls.deadline:
            wish = wish or StopReason.TIME_LIMIT
        if controls.callback is not None:
            with world.together():
                if moved:
                    wish = _ask(controls, search, best, done) or wish
        code, due = world.largest(_REASONS.index(wish), now - saved_at >= controls.save_every)
        reason = _REASONS[int(code)]
        if on_target or not busy:
            reason = StopReason.TARGET_ERROR if on_target else StopReason.MAX_ITER
        if controls.save is not None and (reason or due):
            controls.save()
            saved_at = time.monotonic()
            save_seconds = saved_at - now
        if reason:
            return reason


def _work(search: Search, world: Team, apart: bool) -> tuple[bool, bool, bool, float, int]:
    """Iterate for a while. Returns whether anything moved, and the state of the whole search."""
    if not apart:
        moved = _iterate(search)
        return moved, search.busy, search.on_target, search.best_error, len(search.finished)
    with world.together():
        until = time.monotonic() + _SLICE_SECONDS
        while _iterate(search) and time.monotonic() < until:
            pass
    busy, on_target, best = world.largest(search.busy, search.on_target, -search.best_error)
    done = world.add(np.array([len(search.finished)]))
    return True, bool(busy), bool(on_target), -best, int(done[0])


def _iterate(search: Search) -> bool:
    if search.on_target:
        return False
    # A trial step may overflow. Its error is then not finite, and it is dropped.
    with np.errstate(all="ignore"):
        search.admit()
        if search.on_target or not search.busy:
            return False
        search.advance()
    return True


def _ask(controls: Controls, search: Search, best: float, done: int) -> StopReason | None:
    assert controls.callback is not None
    stage, iteration, error, gamma_r, own = search.latest
    progress = Progress(
        rank=controls.rank,
        iteration=iteration,
        relative_error=error,
        best_error=best,
        stage=stage,
        gamma_r=gamma_r,
        seconds=controls.clock(),
        starts_done=done,
        starts=controls.starts,
        objective=float(controls.objective(np.array(own))),
    )
    answer = controls.callback(progress)
    if isinstance(answer, StopReason):
        return answer
    # Only True stops: a callback such as `file.write` returns other things by the way.
    return StopReason.CALLBACK if answer is True or answer is np.True_ else None
