"""The one loop. It runs every solver, under the user's `RunControl`."""

import functools
import time
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mpiparo.parallel.resources import keep_thread_limits
from mpiparo.parallel.team import Team
from mpiparo.search.control import SLICE_SECONDS, RunControl
from mpiparo.search.records import Progress
from mpiparo.search.search import Search
from mpiparo.search.stopping import StopReason

Callback: TypeAlias = Callable[[Progress], object]


def drive(search: Search, world: Team, apart: bool, control: RunControl, starts: int) -> StopReason:
    """Run a search to its end, and say why the starts still in progress end. Collective.

    With `apart`, each process has a search of its own, among so many `starts` in all.
    """
    longest = 0.0
    while True:
        began = time.monotonic()
        moved, busy, on_target, best, done = _work(search, world, apart)
        keep_thread_limits()
        longest = max(0.9 * longest, time.monotonic() - began)
        wanted = control.stop_reason(longest)
        news = functools.partial(_progress, search, best, done, starts) if moved else None
        wanted = control.notify(world, news) or wanted
        ended = StopReason.TARGET_ERROR if on_target else None if busy else StopReason.MAX_ITER
        if reason := control.save_if_due(world, wanted, ended):
            return reason


def _work(search: Search, world: Team, apart: bool) -> tuple[bool, bool, bool, float, int]:
    """Iterate for a while. Returns whether anything moved, and the state of the whole search."""
    if not apart:
        moved = _iterate(search)
        return moved, search.busy, search.on_target, search.best_error, len(search.finished)
    with world.together():
        until = time.monotonic() + SLICE_SECONDS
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


def _progress(search: Search, best: float, done: int, starts: int) -> Progress:
    return Progress(**search.latest(), best_error=best, starts_done=done, starts=starts)
