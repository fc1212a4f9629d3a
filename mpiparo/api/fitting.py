"""One fit of a distributed tensor. Everything here is collective."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiparo import defaults
from mpiparo.api.completion import complete, needs_ridge
from mpiparo.api.report import report
from mpiparo.api.restart import Restart, identity_of
from mpiparo.api.settings import Settings, feasible
from mpiparo.arrays import Array, Shape
from mpiparo.errors import log
from mpiparo.kernels.crew import is_high_rank
from mpiparo.kernels.packing import unpack
from mpiparo.model import Model, is_matrix
from mpiparo.parallel.resources import keep_freed_memory, limited_threads
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result
from mpiparo.search.checkpoint import read_residues, write_checkpoint
from mpiparo.search.driver import Callback, Controls, drive
from mpiparo.search.recipes import Task
from mpiparo.search.records import Snapshot
from mpiparo.search.search import Search
from mpiparo.search.stages import Recipe
from mpiparo.search.starts import make_starts
from mpiparo.search.stopping import Limits, StopReason
from mpiparo.solvers.constraints import are_bounds, one_signed, restricted
from mpiparo.solvers.constraints.wishes import check_labels
from mpiparo.solvers.gauss_newton import GaussNewtonSolver
from mpiparo.solvers.options import Als
from mpiparo.solvers.paro import ParoSolver
from mpiparo.tensors.core import Core
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.distribution import Distributed
from mpiparo.tensors.judging import check_range, under_loss
from mpiparo.tensors.layouts import NO_GAIN, Job, batch_size, gains_from_processes, has_copies
from mpiparo.tensors.losses import SQUARES
from mpiparo.tensors.lossy import Lossy
from mpiparo.tensors.sparse import Sparse
from mpiparo.tensors.subspaces import narrow_core_shape, tucker

# A cautious guess at a file system's speed, in bytes a second, until a checkpoint has been timed.
_WRITE_SPEED = 2e8
# Entries times rank, up to which waking further BLAS threads costs more than they save.
_MOST_WORK_FOR_ONE_THREAD = 2**18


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


def recipe_for(
    settings: Settings, distributed: Distributed, coverage: Array, penalty_share: float = 1.0
) -> Recipe:
    """Not collective."""
    tensor, goal = distributed.tensor, settings.goal
    weighted = distributed.entry_weights is not None
    settings.check_combination(weighted)
    settings.check_preparation(distributed.preparation)
    # The share that is observed leaves out empty slices, in which the model has no weight either.
    used = math.prod(float(np.mean(part > 0)) for part in unpack(coverage, tensor.shape))
    share = penalty_share * float(coverage[: tensor.shape[0]].mean()) / used
    constraints = settings.constraints_for(tensor.shape, distributed.axes, share)
    check_labels(goal.wishes, distributed.axes)
    return dataclasses.replace(
        _task(settings, tensor.shape, float(1 - coverage.min())),
        constraints=constraints,
        loss=goal.loss if weighted or goal.loss != SQUARES else None,
        ridge=share * (goal.ridge or 0),
        entries=tensor.grid.shape[0] if isinstance(tensor, Sparse) else None,
    ).recipe()


def _task(settings: Settings, shape: Shape, missing: float) -> Task:
    goal, rules = settings.goal, settings.constraints_for(shape)
    problem = shape, settings.rank, settings.init, rules, missing, settings.limits
    return Task(settings.method, *problem, None if goal.loss == SQUARES else goal.loss)


def job_for(settings: Settings, shape: Shape, masked: bool = False, itemsize: int = 8) -> Job:
    """What the fit will ask of the machine."""
    recipe = _task(settings, shape, 0.5 * masked).recipe()
    stages = [recipe.finish] if recipe.core else recipe.stages
    solvers = [stage.solver for stage in stages if stage.at_most]
    return Job(
        shape=shape,
        rank=settings.rank,
        itemsize=itemsize,
        residue=any(isinstance(solver, ParoSolver) for solver in solvers),
        newton=any(isinstance(solver, GaussNewtonSolver) for solver in solvers),
        masked=masked or settings.goal.loss != SQUARES,
        starts=settings.starts,
        needs_dense=settings.needs_dense(),
        core=recipe.core or (narrow_core_shape(shape, settings.rank) if recipe.retry else None),
    )


def fit(
    distributed: Distributed, settings: Settings, steering: Steering, restart: Restart | None
) -> Result:
    """Run all starts, and report the best."""
    if needs_ridge(distributed, settings):
        quiet = dataclasses.replace(steering, callback=None)
        trial = functools.partial(fit, steering=quiet, restart=None)
        return complete(
            distributed,
            settings,
            restart,
            trial,
            lambda own, file: fit(distributed, own, steering, file),
        )
    if is_high_rank(settings.rank, sum(distributed.tensor.shape)):
        keep_freed_memory()
    tiny = math.prod(distributed.tensor.grid.shape) * settings.rank <= _MOST_WORK_FOR_ONE_THREAD
    with limited_threads(1) if tiny else contextlib.nullcontext():
        return _fit(distributed, settings, steering, restart)


def _fit(
    distributed: Distributed, settings: Settings, steering: Steering, restart: Restart | None
) -> Result:
    world, shape = distributed.world, distributed.tensor.shape
    weighted = distributed.entry_weights is not None
    masked = distributed.tensor.has_gaps or weighted
    job = job_for(settings, shape, masked, distributed.tensor.block.itemsize)
    tensor, layout, why = distributed.arranged(job)
    apart, options = (
        tensor.team.size < world.size,
        settings.described() | {"entry_weights": weighted},
    )
    identity = identity_of(distributed, settings) if restart else {}
    past = restart.recall(world, identity) if restart else Snapshot()
    numbers = range(1 if tensor.is_zero else settings.starts)
    numbers = numbers[world.index :: world.size] if apart else numbers
    if tensor.is_zero:
        settings = _for_zero_tensor(settings, shape)
    coverage = tensor.coverage
    with world.together():
        recipe = recipe_for(settings, distributed, coverage)
        check_range(tensor, settings.goal.loss)
    if has_copies(job, layout, tensor.team.size) and not isinstance(tensor, Sparse):
        tensor = tensor.with_copy()
    tensor = under_loss(tensor, settings.goal.loss, distributed.entry_weights)
    if isinstance(tensor, Lossy) and tensor.penalty_share != 1:
        recipe = recipe_for(settings, distributed, coverage, tensor.penalty_share)
    notes = _notes(recipe, past, shape, settings.rank)
    if world.is_root:
        _announce(world, layout, why, restart, notes)
        dense = not isinstance(distributed.tensor, Sparse)
        if world.size > 1 and dense and not gains_from_processes(job, distributed.machine, layout):
            log.info(NO_GAIN)
    # Processes that work apart have nothing but this to tell them of one another's failures.
    with world.together() if apart else contextlib.nullcontext():
        if restart and restart.stored:
            mine = [p for p in past.paused if p.start in numbers and p.place_in(recipe) is not None]
            read_residues(restart.path, mine, tensor)
        if past.core is None and recipe.core:
            past.core = Core.of(*tucker(tensor, recipe.core, settings.seed))
    if past.core is not None:
        past.core = dataclasses.replace(world.broadcast(past.core), peers=tensor.team)
    earlier = past.seconds

    def clock() -> float:
        return earlier + time.monotonic() - steering.began

    def save() -> None:
        assert restart is not None
        write_checkpoint(restart.path, search.snapshot(), identity, tensor, world)

    search = _search(tensor, recipe, settings, numbers, past, layout, clock)
    stored = math.prod(tensor.grid.shape)
    controls = Controls(
        rank=settings.rank,
        starts=settings.starts,
        clock=clock,
        objective=tensor.objective,
        callback=steering.callback,
        deadline=steering.deadline,
        pending=steering.pending,
        save=save if restart else None,
        save_every=restart.every if restart else math.inf,
        save_seconds=stored * job.itemsize / _WRITE_SPEED if restart and job.residue else 0,
    )
    reason = drive(search, world, apart, controls)
    snapshot = dataclasses.replace(search.conclude(reason), core=None)
    parts = world.collect(snapshot) if apart else [snapshot]

    def reported() -> Result:
        ended = Snapshot.merged(parts)
        # The driver says `max_iter` when every start has simply ended.
        stop_reason = ended.best().reason if reason is StopReason.MAX_ITER else reason
        return report(
            distributed,
            recipe.judged(tensor),
            ended.finished,
            recipe.constraints,
            history=ended.history(tensor.objective),
            stop_reason=stop_reason,
            layout=layout,
            # The checksum marks the result as this run's own, which a resumed run may replace.
            options=options | ({"checksum": identity["checksum"]} if restart else {}),
        )

    found = world.on_root(reported) if apart else reported()
    tensor.release()
    return world.broadcast(dataclasses.replace(found, seconds=clock(), notes=found.notes + notes))


def _notes(recipe: Recipe, past: Snapshot, shape: Shape, rank: int) -> tuple[str, ...]:
    notes = []
    if any(paused.place_in(recipe) is None for paused in past.paused):
        notes.append(
            "The checkpoint is from a release whose stages differ. Its finished starts are kept, "
            "and the others go on from their best models."
        )
    if is_matrix(shape) and rank > 1:
        notes.append(
            "The data is a matrix, so its components are not unique: other rotations of them "
            f"{'may ' * restricted(recipe.constraints)}fit as well."
        )
    return tuple(notes)


def _announce(
    world: Team, layout: str, why: str, restart: Restart | None, notes: tuple[str, ...]
) -> None:
    if world.size > 1:
        why = "each process runs its own starts" if layout == "starts" else why
        log.info("Layout %s on %d processes: %s.", layout, world.size, why)
    if restart and restart.stored:
        log.info("Resuming from %s.", restart.path)
    for note in notes:
        log.info("%s", note)


def _search(
    tensor: Dense,
    recipe: Recipe,
    settings: Settings,
    numbers: range,
    past: Snapshot,
    layout: str,
    clock: Callable[[], float],
) -> Search:
    init, rank, rules = recipe.init, settings.rank, recipe.constraints
    if isinstance(init, Model):
        nonneg = one_signed(rules) if are_bounds(rules) else ()
        init = _in_solver_units(tensor, feasible(init, nonneg))
    room = max(stage.solver.room(tensor.shape, rank) for stage in recipe.stages)
    batch = batch_size(tensor.shape, rank, room) if layout == "starts" else 1
    return Search(
        tensor,
        recipe,
        lambda on, some: make_starts(on, some, rank, settings.seed, init, rules),
        settings.limits,
        numbers,
        past,
        capacity=min(batch, max(1, len(numbers))),
        extensible=settings.starts == 1,
        clock=clock,
    )


def _in_solver_units(tensor: Dense, model: Model) -> Model:
    with np.errstate(over="ignore", under="ignore"):
        weights = tensor.from_data_units(model.weights)
    if model.weights.any() and not 1e-6 <= weights.max() <= 1e6:
        # No model near a fit is so small or so large, so only its directions are of use.
        weights = model.weights / model.weights.max() / model.rank
    return Model(weights, model.factors)


def _for_zero_tensor(settings: Settings, shape: Shape) -> Settings:
    """Begin at the answer, since no relative error could guide a solver there."""
    zero = Model(np.zeros(settings.rank), [np.ones((size, settings.rank)) for size in shape])
    return dataclasses.replace(settings, method=Als(), init=zero, limits=Limits(0, defaults.TOL))
