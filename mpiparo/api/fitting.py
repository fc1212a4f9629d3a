"""One fit of a placed tensor. Everything here is collective."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiparo import defaults
from mpiparo.api.report import report
from mpiparo.api.restart import Restart, identity_of
from mpiparo.api.settings import Settings, feasible, nonneg_modes
from mpiparo.arrays import Shape
from mpiparo.errors import log
from mpiparo.model import Model
from mpiparo.parallel.team import freeing
from mpiparo.results.result import Result
from mpiparo.search.driver import Callback, Controls, drive
from mpiparo.search.recipes import Recipe
from mpiparo.search.records import Snapshot
from mpiparo.search.search import Search
from mpiparo.search.stages import Compression
from mpiparo.search.stopping import Limits, StopReason
from mpiparo.solvers.gauss_newton import GaussNewtonSolver
from mpiparo.solvers.options import Als
from mpiparo.solvers.paro import ParoSolver
from mpiparo.solvers.starts import Starts
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.distribution import Distributed
from mpiparo.tensors.layouts import Job, batch_size
from mpiparo.tensors.subspaces import tucker

# A cautious guess at a file system's speed, in bytes a second, until a checkpoint has been timed.
_WRITE_SPEED = 2e8


@dataclass(frozen=True, kw_only=True)
class Steering:
    """What can stop a run from outside. Times are on the scale of `time.monotonic`."""

    began: float
    deadline: float = math.inf
    pending: Callable[[], StopReason | None] = lambda: None
    callback: Callback | None = None

    def restarted(self) -> "Steering":
        """The same, for a fit that begins now."""
        return dataclasses.replace(self, began=time.monotonic())


def recipe_for(settings: Settings, shape: Shape, masked: bool) -> Recipe:
    settings.check_against(shape)
    nonneg = nonneg_modes(settings.nonneg, len(shape))
    init = "random" if settings.init == "auto" else settings.init
    max_iter = settings.limits.max_iter
    return Recipe(settings.method, shape, settings.rank, init, nonneg, masked, max_iter)


def job_for(settings: Settings, shape: Shape, masked: bool = False, itemsize: int = 8) -> Job:
    """What the fit will ask of the machine."""
    recipe = recipe_for(settings, shape, masked)
    stages = recipe.stages()
    solvers = {type(stage.solver) for stage in stages if stage.budget and not stage.compressed}
    return Job(
        shape=shape,
        rank=settings.rank,
        itemsize=itemsize,
        residue=ParoSolver in solvers,
        newton=GaussNewtonSolver in solvers,
        masked=masked,
        starts=settings.starts,
        core=recipe.core_shape(),
    )


def fit(
    placed: Distributed, settings: Settings, steering: Steering, restart: Restart | None
) -> Result:
    """Run all starts, and report the best."""
    world, masked = placed.world, placed.tensor.observed is not None
    job = job_for(settings, placed.tensor.shape, masked, placed.tensor.block.itemsize)
    tensor, layout, why = placed.arranged(job)
    identity = identity_of(placed, settings) if restart else {}
    past = restart.recall(placed, identity) if restart else Snapshot()
    if world.is_root and world.size > 1:
        why = "each process runs its own starts" if layout == "starts" else why
        log.info("Layout %s on %d processes: %s.", layout, world.size, why)
    if world.is_root and restart and restart.stored:
        log.info("Resuming from %s.", restart.path)
    earlier = past.seconds

    def clock() -> float:
        return earlier + time.monotonic() - steering.began

    search = _search(placed, tensor, settings, past, clock)
    controls = Controls(
        rank=settings.rank,
        starts=settings.starts,
        clock=clock,
        callback=steering.callback,
        deadline=steering.deadline,
        pending=steering.pending,
        save=functools.partial(restart.store, search, world, tensor, identity) if restart else None,
        save_every=restart.every if restart else math.inf,
        save_seconds=tensor.size * job.itemsize / _WRITE_SPEED if restart and job.residue else 0,
    )
    apart = tensor.team.size < world.size
    with freeing(search.close):
        reason = drive(search, world, apart, controls)
    snapshot = search.conclude(reason)
    parts = world.collect(snapshot) if apart else [snapshot]

    def reported() -> Result:
        return report(placed, settings, layout, Snapshot.merged(parts), search.stages, reason)

    outcome = world.on_root(reported) if apart else reported()
    if restart:
        # It marks the result as this run's own, which a resumed run may replace.
        outcome.options["checksum"] = identity["checksum"]
    return world.broadcast(dataclasses.replace(outcome, seconds=clock()))


def _search(
    placed: Distributed,
    tensor: Dense,
    settings: Settings,
    past: Snapshot,
    clock: Callable[[], float],
) -> Search:
    world, numbers = placed.world, range(settings.starts)
    if placed.tensor.is_zero:
        settings, numbers = _for_zero_tensor(settings, tensor.shape), range(1)
    recipe = recipe_for(settings, tensor.shape, tensor.observed is not None)
    if past.compression is None and (core_shape := recipe.core_shape()):
        compression = Compression(*tucker(tensor, core_shape, settings.seed))
        past.compression = world.broadcast(compression)
    init = recipe.init
    if isinstance(init, Model):
        init = _in_solver_units(placed, feasible(init, recipe.nonneg))
    capacity = 1
    if placed.layout == "starts":
        numbers = numbers[world.index :: world.size]
        capacity = min(batch_size(tensor.shape, settings.rank), max(1, len(numbers)))
    return Search(
        tensor,
        recipe.stages(),
        Starts(settings.rank, settings.seed, init, recipe.nonneg),
        settings.limits,
        numbers,
        past,
        capacity=capacity,
        extensible=settings.starts == 1,
        clock=clock,
    )


def _in_solver_units(placed: Distributed, model: Model) -> Model:
    with np.errstate(over="ignore", under="ignore"):
        weights = placed.tensor.from_data_units(model.weights)
    if model.weights.any() and not 1e-6 <= weights.max() <= 1e6:
        # No model near a fit is so small or so large, so only its directions are of use.
        weights = model.weights / model.weights.max() / model.rank
    return Model(weights, model.factors)


def _for_zero_tensor(settings: Settings, shape: Shape) -> Settings:
    """Begin at the answer, since no relative error could guide a solver there."""
    zero = Model(np.zeros(settings.rank), [np.ones((size, settings.rank)) for size in shape])
    return dataclasses.replace(settings, method=Als(), init=zero, limits=Limits(0, defaults.TOL))
