"""The end of a robust fit: the user's loss is minimised over the entries that are no outliers.

Everything here is collective over the tensor's team. A checkpoint holds the screen's finished
starts, from which the outliers follow, and beside them the start that is being refitted.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from mpiparo.data.frame import Frame
from mpiparo.fitting.plan import Plan
from mpiparo.fitting.set_aside import SetAside
from mpiparo.objective.screening import HeavyTailed, without_outliers
from mpiparo.search.control import RunControl
from mpiparo.search.driver import drive
from mpiparo.search.records import Finished, Paused, Snapshot
from mpiparo.search.search import Search
from mpiparo.search.starts import make_starts
from mpiparo.search.stopping import UNFINISHED, StopReason


@dataclass(frozen=True, eq=False)
class Ending:
    """A search that has been concluded, and the reason that its driver gave."""

    plan: Plan
    snapshot: Snapshot
    reason: StopReason

    @property
    def stop_reason(self) -> StopReason:
        # The driver says `max_iter` when every start has simply ended.
        return self.snapshot.best().reason if self.reason is StopReason.MAX_ITER else self.reason


def take_refit(past: Snapshot) -> Paused | None:
    """Remove from a checkpoint the start that was being refitted, if there is one."""
    ended = {start.start for start in past.finished}
    refit = next((start for start in past.paused if start.start in ended), None)
    past.paused = [start for start in past.paused if start is not refit]
    return refit


def refitted(
    end: Ending,
    begun: Paused | None,
    frame: Frame,
    control: RunControl,
    clock: Callable[[], float],
    store: Callable[[Snapshot], None],
) -> tuple[Ending, SetAside]:
    """Set aside what lies far from the screen's best model, and take that through a last stage."""
    screened, best, options = end.snapshot, end.snapshot.best(), end.plan.options
    screen = cast(HeavyTailed, end.plan.objective.datafit)
    aside = SetAside.of(screen, best.weights, best.vectors)
    screen.release()
    datafit, trace = without_outliers(screen, aside.far, options.spec.loss), screened.trace.copy()
    with np.errstate(all="ignore"):
        # The history keeps the screen's values, as errors under the new objective.
        trace[:, -1] = np.sqrt(screen.value(trace[:, -1]) / datafit.value(np.ones(1)))
    plan, is_stopped = end.plan.refit(datafit, frame), end.reason in UNFINISHED
    # Unless the screen has failed, it has found the basin.
    finish = dataclasses.replace(plan.recipe, attempt=(), retry=None)
    search = Search(
        plan.objective,
        plan.recipe if aside.is_too_many else finish,
        lambda on, some: make_starts(on, some, options.rank, 0, "random"),
        dataclasses.replace(plan.limits, max_iter=0) if is_stopped else plan.limits,
        [best.start],
        Snapshot(names=screened.names, paused=[begun or Paused.after(best, trace)]),
        clock=clock,
    )

    def save() -> None:
        now = search.snapshot()
        if now.paused:
            store(dataclasses.replace(now, finished=screened.finished, trace=screened.trace))

    control = control.saving(save if control.save else None, control.save_seconds)
    reason = drive(search, datafit.data.team, False, control, options.starts)
    snapshot = search.conclude(reason)
    snapshot.finished = with_best(screened, snapshot.best()).finished
    return Ending(plan, snapshot, end.reason if is_stopped else reason), aside


def with_best(snapshot: Snapshot, last: Finished) -> Snapshot:
    """With another end for its best start, which stays the best."""
    best = snapshot.best()
    finished = [last if s is best else _behind(s, best, last) for s in snapshot.finished]
    return dataclasses.replace(snapshot, finished=finished)


def _behind(start: Finished, best: Finished, refit: Finished) -> Finished:
    """Another start, as far behind the refitted one as it was before."""
    error = max(
        start.error / (best.error or 1.0) * refit.error, float(np.nextafter(refit.error, np.inf))
    )
    return dataclasses.replace(start, error=error)
