"""The end of a fit on a stream's compression. Collective.

A compression misses a little of the best model. So the model is fitted once more on a core that is
widened by its gradient, and a read then measures it, and compresses the data anew around it. That
goes on while the new core promises a gain. A resumed run does all of this anew.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import cast

import numpy as np

from mpiparo.analysis.survey import Survey
from mpiparo.data.core import Core
from mpiparo.data.sketch import Sketch
from mpiparo.data.streamed import Streamed
from mpiparo.fitting.plan import Plan
from mpiparo.fitting.refitting import Ending, with_best
from mpiparo.kernels.packing import unpack
from mpiparo.model import Model
from mpiparo.objective.constraints import restricted
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.objective import Objective
from mpiparo.search.control import RunControl
from mpiparo.search.driver import drive
from mpiparo.search.records import Finished, Progress, Snapshot
from mpiparo.search.search import Search
from mpiparo.search.signs import oriented
from mpiparo.search.stages import Recipe
from mpiparo.search.stopping import UNFINISHED, Limits, StopReason
from mpiparo.solvers.directions import presented
from mpiparo.solvers.state import State

# The share of the squared error that is worth the second of these reads, and each later one; as
# multiples of the tolerance.
_WORTH_A_READ, _WORTH_MORE_READS = 2, 50
_MOST_STEPS, _MOST_READS = 200, 50
# Below this error, what a core promises may be rounding.
_NEARLY_EXACT = 1e-6


def on_compression(objective: Objective, core: Core) -> Objective:
    """The same objective, for models of the full shape, with errors that are estimates."""
    core = dataclasses.replace(core, peers=objective.data.team)
    return objective.under(least_squares(core.approximation(), core))


def refined(
    end: Ending, control: RunControl, clock: Callable[[], float]
) -> tuple[Ending, Survey | None]:
    """With the best start's own error, and its survey unless the run was stopped before."""
    plan, best = end.plan, end.snapshot.best()
    data, limits = cast(Streamed, plan.objective.data), plan.limits
    if end.reason in UNFINISHED or not math.isfinite(best.error):
        return end, None
    sketch, survey, rows, stop = data.sketch(), None, list[list[float]](), None
    names = [*end.snapshot.names, "read"]
    # A target that was met on the compression is met only once a read says so.
    outcome: StopReason = (
        StopReason.CONVERGED if best.reason is StopReason.TARGET_ERROR else best.reason
    )
    for count in itertools.count():
        left = min(limits.max_iter - best.iterations, _MOST_STEPS)
        found, before = _fitted_around(plan, sketch, best, left, control)
        promise = data.agree(before**2 - found.error**2 - (4 * data.precision) ** 2)
        unit = limits.tol * best.error**2
        if survey and not promise > unit * (_WORTH_A_READ if count == 1 else _WORTH_MORE_READS):
            break
        found, seen, sketch = _read(plan.objective, sketch, found)
        if (survey and not found.error < best.error) or count == _MOST_READS:
            is_short = promise > unit * _WORTH_MORE_READS and best.error > _NEARLY_EXACT
            outcome = StopReason.STALLED if is_short else outcome
            break
        best, survey = dataclasses.replace(found, iterations=best.iterations + (left > 0)), seen
        rows.append([seen.relative_error, clock(), len(names) - 1, np.nan, best.error])
        wanted = control.notify(data.team, _news(plan, best, seen, clock()))
        stop = control.saving(None).save_if_due(data.team, wanted or control.stop_reason(), None)
        is_on_target = best.error <= (limits.target_error or -1)
        if is_on_target or left <= 1:
            outcome = StopReason.TARGET_ERROR if is_on_target else StopReason.MAX_ITER
        if stop or is_on_target or left <= 1:
            break
    best = dataclasses.replace(best, reason=stop or outcome)
    # The reads are iterations, unless none was left for the first.
    trace = np.vstack([end.snapshot.trace[: best.iterations + 1 - len(rows)], rows])
    snapshot = dataclasses.replace(with_best(end.snapshot, best), trace=trace, names=names)
    return Ending(plan, snapshot, best.reason), survey


def _fitted_around(
    plan: Plan, sketch: Sketch, start: Finished, steps: int, control: RunControl
) -> tuple[Finished, float]:
    """The best model on the widened core, and the error that the given one has there."""
    team = plan.objective.data.team
    core = dataclasses.replace(team.broadcast(sketch.around(start.vectors)), peers=team)
    objective, is_small = plan.objective.on_core(core), not restricted(plan.objective.constraints)
    weights, vectors = start.weights, start.vectors
    if is_small:
        weights, vectors = core.lowered(weights, vectors)
    number = np.array([start.start])
    search = Search(
        objective,
        Recipe(
            rank=len(weights),
            init="random",
            finish=plan.recipe.finish,
            gives_up=plan.recipe.gives_up,
        ),
        lambda *_: State.new(number, number, weights[None].copy(), vectors[None].copy()),
        Limits(max(steps, 0), plan.limits.tol),
        [start.start],
        Snapshot(),
    )
    ended = search.conclude(
        drive(search, team, False, control.restarted(callback=None, save=None), 1)
    )
    found = ended.best()
    weights, vectors = found.weights, core.lift(found.vectors) if is_small else found.vectors
    weights, vectors = oriented(on_compression(plan.objective, core), weights, vectors)
    return dataclasses.replace(found, weights=weights, vectors=vectors), float(ended.trace[0, -1])


def _read(objective: Objective, sketch: Sketch, start: Finished) -> tuple[Finished, Survey, Sketch]:
    data = objective.data
    sketch = data.agree(sketch.following(start.vectors))
    model = Model(start.weights, [part.T for part in unpack(start.vectors, data.shape)])
    seen = Survey.of(
        objective.on(data.changed(sketch.add)).datafit, presented(model, objective.constraints)
    )
    error = objective.penalised(start.weights[None], start.vectors[None], np.array([seen.error]))
    return (
        dataclasses.replace(start, error=data.agree(error.item())),
        seen,
        sketch.finish(data.team, data.norm),
    )


def _news(plan: Plan, best: Finished, seen: Survey, seconds: float) -> Callable[[], Progress]:
    return lambda: Progress(
        rank=len(best.weights),
        iteration=best.iterations,
        relative_error=seen.relative_error,
        best_error=seen.relative_error,
        stage="read",
        gamma_r=math.nan,
        seconds=seconds,
        starts_done=plan.options.starts,
        starts=plan.options.starts,
        objective=float(plan.objective.datafit.value(np.array(best.error))),
    )
