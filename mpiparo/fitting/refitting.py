"""The end of a robust fit: the user's loss is minimised over the entries that are no outliers.

Everything here is collective over the tensor's team. A checkpoint holds the screen's finished
starts, from which the outliers follow, and beside them the start that is being refitted.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiparo.data.dense import Dense
from mpiparo.data.distribution import Distributed
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.plan import recipe_for
from mpiparo.fitting.set_aside import SetAside
from mpiparo.objective.screening import HeavyTailed, without
from mpiparo.search.control import RunControl
from mpiparo.search.driver import drive
from mpiparo.search.records import Finished, Paused, Snapshot
from mpiparo.search.search import Search
from mpiparo.search.stages import Recipe
from mpiparo.search.starts import make_starts
from mpiparo.search.stopping import UNFINISHED, Limits, StopReason

# The screen need not be exact, and must leave some of the iterations.
_SCREEN_TOL, _SCREEN_SHARE = 1e-4, 0.8


@dataclass(frozen=True, eq=False)
class Ending:
    """A search that has been concluded, and the reason that its driver gave."""

    tensor: Dense
    recipe: Recipe
    snapshot: Snapshot
    reason: StopReason

    @property
    def stop_reason(self) -> StopReason:
        # The driver says `max_iter` when every start has simply ended.
        return self.snapshot.best().reason if self.reason is StopReason.MAX_ITER else self.reason


def screening_limits(limits: Limits) -> Limits:
    return Limits(int(_SCREEN_SHARE * limits.max_iter), limits.tol and max(limits.tol, _SCREEN_TOL))


def take_refit(past: Snapshot) -> Paused | None:
    """Remove from a checkpoint the start that was being refitted, if there is one."""
    ended = {start.start for start in past.finished}
    refit = next((start for start in past.paused if start.start in ended), None)
    past.paused = [start for start in past.paused if start is not refit]
    return refit


def refitted(
    end: Ending,
    begun: Paused | None,
    distributed: Distributed,
    settings: FitOptions,
    control: RunControl,
    clock: Callable[[], float],
    store: Callable[[Snapshot], None],
) -> tuple[Ending, SetAside]:
    """Set aside what lies far from the screen's best model, and take that through a last stage."""
    screen, screened, best = end.tensor, end.snapshot, end.snapshot.best()
    assert isinstance(screen, HeavyTailed)
    aside = SetAside.of(screen, best.weights, best.vectors)
    screen.release()
    tensor, trace = without(screen, aside.far, settings.spec.loss), screened.trace.copy()
    with np.errstate(all="ignore"):
        # The history keeps the screen's objective, as errors on the new tensor.
        trace[:, -1] = np.sqrt(screen.objective(trace[:, -1]) / tensor.objective(np.ones(1)))
    recipe = recipe_for(settings, distributed, tensor)
    # Unless the screen has failed, it has found the basin.
    if not aside.is_too_many:
        recipe = dataclasses.replace(recipe, attempt=(), retry=None)
    is_stopped = end.reason in UNFINISHED
    search = Search(
        tensor,
        recipe,
        lambda on, some: make_starts(on, some, settings.rank, 0, "random", recipe.constraints),
        dataclasses.replace(settings.limits, max_iter=0) if is_stopped else settings.limits,
        [best.start],
        Snapshot(names=screened.names, paused=[begun or Paused.after(best, trace)]),
        clock=clock,
    )

    def save() -> None:
        now = search.snapshot()
        if now.paused:
            store(dataclasses.replace(now, finished=screened.finished, trace=screened.trace))

    control = control.saving(save if control.save else None, control.save_seconds)
    reason = drive(search, tensor.team, False, control, settings.starts)
    snapshot = search.conclude(reason)
    last = snapshot.best()
    snapshot.finished = [last if s is best else _behind(s, best, last) for s in screened.finished]
    return Ending(tensor, recipe, snapshot, end.reason if is_stopped else reason), aside


def _behind(start: Finished, best: Finished, refit: Finished) -> Finished:
    """Another start, as far behind the refitted one as it was behind the screen's best."""
    error = max(start.error / best.error * refit.error, float(np.nextafter(refit.error, np.inf)))
    return dataclasses.replace(start, error=error)
