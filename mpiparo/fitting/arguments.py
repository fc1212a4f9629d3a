"""What the public functions share: the types of their arguments, and how a run begins."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from mpiparo.checks import as_float, as_seed, real_number
from mpiparo.errors import InputError, mark_shared
from mpiparo.fitting.fit import Steering
from mpiparo.parallel.team import Team, private_team
from mpiparo.results.result import Interrupted, Result, Scan
from mpiparo.search.driver import Callback
from mpiparo.search.signals import catching
from mpiparo.search.stopping import StopReason

Rng: TypeAlias = int | np.random.Generator | None
Modes: TypeAlias = bool | Iterable[int]


def shared_seed(world: Team, rng: Rng) -> int:
    """Process 0's seed."""
    return world.on_root(lambda: as_seed(rng))


@contextlib.contextmanager
def steered(
    comm: Any, time_limit: float | None, callback: Callback | None, resumable: bool
) -> Iterator[tuple[Team, Steering]]:
    """Start the clock, and listen for signals."""
    began = time.monotonic()
    with catching(resumable) as pending, private_team(comm) as world:
        with world.together():
            endless = time_limit is None or as_float(time_limit) == math.inf
            allowed = math.inf if endless else real_number("time_limit", time_limit, 0)
            if not (callback is None or callable(callback)):
                raise InputError(f"callback is {callback!r}. Give a function, or None.")
        if world.largest(callback is not None)[0]:
            # The processes share a callback's failure, so those without one must take part too.
            callback = callback or (lambda _: None)
        yield (
            world,
            Steering(began=began, deadline=began + allowed, pending=pending, callback=callback),
        )


def raise_if_interrupted(world: Team, steering: Steering, outcome: Result | Scan) -> None:
    """Answer a Ctrl-C on any process, even one that came too late to stop the run."""
    if world.largest(StopReason.INTERRUPTED in (outcome.stop_reason, steering.pending()))[0]:
        raise mark_shared(Interrupted(outcome))
