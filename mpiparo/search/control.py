"""What steers a run from outside: its deadline, signals, callback and checkpoint timer."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mpiparo import defaults
from mpiparo.checks import as_float, real_number
from mpiparo.errors import InputError, Interrupted, mark_shared
from mpiparo.parallel.team import Team, private_team
from mpiparo.search.progress import watched
from mpiparo.search.signals import catching
from mpiparo.search.stopping import StopReason

# Processes that work apart meet after this long.
SLICE_SECONDS = 0.05
# When processes disagree, the later reason prevails.
_REASONS = [None, *StopReason]


@dataclass(eq=False, kw_only=True)
class RunControl:
    """Times are on the scale of `time.monotonic`.

    Attributes
    ----------
    pending
        Gives the reason to stop, if a signal has come.
    save
        Writes a checkpoint. Collective.
    save_seconds
        How long that takes: a guess, until it has been measured.
    """

    began: float
    deadline: float
    pending: Callable[[], StopReason | None]
    callback: Callable[[Any], object] | None
    save_every: float
    save: Callable[[], None] | None = None
    save_seconds: float = 0.0
    _saved_at: float = field(default_factory=time.monotonic, init=False)

    def restarted(self, **changes: Any) -> Self:
        """The same, for a fit that begins now."""
        return dataclasses.replace(self, began=time.monotonic(), **changes)

    def saving(self, save: Callable[[], None] | None, seconds: float = 0.0) -> Self:
        """The same, with a checkpoint whose timer starts now."""
        return dataclasses.replace(self, save=save, save_seconds=seconds)

    def stop_reason(self, step_seconds: float = 0.0) -> StopReason | None:
        """A signal; or the deadline, if it leaves no room for a step and a checkpoint."""
        late = time.monotonic() + 2 * (step_seconds + self.save_seconds) >= self.deadline
        return self.pending() or (StopReason.TIME_LIMIT if late else None)

    def notify(self, world: Team, news: Callable[[], object] | None) -> StopReason | None:
        """Tell any callback the news, and return its reason to stop. Collective."""
        if self.callback is None:
            return None
        with world.together():
            answer = news and self.callback(news())
        if isinstance(answer, StopReason):
            return answer
        # Only True stops: a callback such as `file.write` returns other things by the way.
        return StopReason.CALLBACK if answer is True or answer is np.True_ else None

    def save_if_due(
        self, world: Team, wanted: StopReason | None, ended: StopReason | None
    ) -> StopReason | None:
        """Agree on a reason to stop, and save then or when the timer is up. Collective.

        A run that has `ended` has done so on every process, whatever some of them `wanted`.
        """
        now = time.monotonic()
        code, due = world.largest(_REASONS.index(wanted), now - self._saved_at >= self.save_every)
        reason = ended or _REASONS[int(code)]
        if self.save is not None and (reason or due):
            self.save()
            self._saved_at = time.monotonic()
            self.save_seconds = self._saved_at - now
        return reason

    def agreed_reason(self, world: Team) -> StopReason:
        """Why some work has been cut short: a signal on any process, or else the deadline."""
        code = world.largest(_REASONS.index(self.pending()))[0]
        return _REASONS[int(code)] or StopReason.TIME_LIMIT

    def raise_if_interrupted(self, world: Team, outcome: Any) -> None:
        """Answer a Ctrl-C on any process, even one that came too late to stop the run."""
        if world.largest(StopReason.INTERRUPTED in (outcome.stop_reason, self.pending()))[0]:
            raise mark_shared(Interrupted(outcome))


@contextlib.contextmanager
def controlled(keywords: Mapping[str, Any], resumable: bool) -> Iterator[tuple[Team, RunControl]]:
    """Start the clock and listen for signals, as a public function's keywords ask. Collective."""
    began, limit, callback = time.monotonic(), keywords["time_limit"], keywords.get("callback")
    with (
        catching(resumable) as pending,
        private_team(keywords["comm"]) as world,
        watched(keywords.get("max_iter")) as meter,
    ):
        with world.together():
            endless = limit is None or as_float(limit) == math.inf
            deadline = math.inf if endless else began + real_number("time_limit", limit, 0)
            if not (callback is None or callable(callback)):
                raise InputError(f"callback is {callback!r}. Give a function, or None.")
            every = keywords.get("checkpoint_every", defaults.CHECKPOINT_EVERY)
            every = real_number("checkpoint_every", every, 0)
            if keywords.get("resume") and keywords.get("checkpoint", "") is None:
                raise InputError("--resume needs a file to resume from. Add --checkpoint FILE.")
        callback = callback or (meter if world.is_root else None)
        if world.largest(callback is not None)[0]:
            # The processes share a callback's failure, so those without one must take part too.
            callback = callback or (lambda _: None)
        control = RunControl(
            began=began, deadline=deadline, pending=pending, callback=callback, save_every=every
        )
        yield world, control
