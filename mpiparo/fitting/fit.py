"""One fit of a distributed tensor. Everything here is collective."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

from mpiparo import defaults
from mpiparo.arrays import Shape
from mpiparo.data.core import Core
from mpiparo.data.dense import Dense
from mpiparo.data.distribution import Distributed
from mpiparo.data.layouts import NO_GAIN, batch_size, gains_from_processes
from mpiparo.data.sparse import Sparse
from mpiparo.data.subspaces import tucker
from mpiparo.errors import log
from mpiparo.fitting.options import FitOptions, feasible
from mpiparo.fitting.plan import Posed, posed
from mpiparo.fitting.refitting import Ending, refitted, screening_limits, take_refit
from mpiparo.fitting.report import report
from mpiparo.fitting.restart import Restart, identity_of
from mpiparo.fitting.safeguards import safeguarded, with_shrinkage_if_needed
from mpiparo.kernels.factor_team import is_high_rank
from mpiparo.model import Model, is_matrix
from mpiparo.objective.constraints import are_bounds, one_signed, restricted
from mpiparo.objective.screening import HeavyTailed
from mpiparo.parallel.resources import keep_freed_memory, limited_threads
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result
from mpiparo.search.checkpoint import read_residues, write_checkpoint
from mpiparo.search.control import RunControl
from mpiparo.search.driver import drive
from mpiparo.search.records import Snapshot
from mpiparo.search.search import Search
from mpiparo.search.stages import Recipe
from mpiparo.search.starts import make_starts
from mpiparo.search.stopping import Limits
from mpiparo.solvers.options import Als

# A cautious guess at a file system's speed, in bytes a second, until a checkpoint has been timed.
_WRITE_SPEED = 2e8
# Entries times rank, up to which waking further BLAS threads costs more than they save.
_MOST_WORK_FOR_ONE_THREAD = 2**18


def fit(
    distributed: Distributed, settings: FitOptions, control: RunControl, restart: Restart | None
) -> Result:
    """Run all starts, and report the best."""
    settings = safeguarded(distributed, settings, restart.stored if restart else None)
    if is_high_rank(settings.rank, sum(distributed.tensor.shape)):
        keep_freed_memory()
    tiny = math.prod(distributed.tensor.grid.shape) * settings.rank <= _MOST_WORK_FOR_ONE_THREAD
    with limited_threads(1) if tiny else contextlib.nullcontext():
        found = _fit(distributed, settings, control, restart)
        if again := with_shrinkage_if_needed(distributed, settings, found):
            fresh = dataclasses.replace(restart, stored=None) if restart else None
            found = _fit(distributed, again, control, fresh)
    return found


def _fit(
    distributed: Distributed, settings: FitOptions, control: RunControl, restart: Restart | None
) -> Result:
    world, shape, is_zero = distributed.world, distributed.tensor.shape, distributed.tensor.is_zero
    options = settings.described() | {"entry_weights": distributed.entry_weights is not None}
    asked, settings = settings, _for_zero_tensor(settings, shape) if is_zero else settings
    problem = posed(distributed, settings, asked)
    tensor, recipe, layout, job = problem.tensor, problem.recipe, problem.layout, problem.job
    apart = tensor.team.size < world.size
    identity = identity_of(distributed, asked, restart) if restart else {}
    past = restart.recall(world, identity) if restart else Snapshot()
    refit = take_refit(past)
    numbers = range(1 if is_zero else settings.starts)
    numbers = numbers[world.index :: world.size] if apart else numbers
    notes = _notes(recipe, past, shape, settings.rank)
    if world.is_root:
        _announce(distributed, problem, restart, notes)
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
        return earlier + time.monotonic() - control.began

    def store(snapshot: Snapshot, team: Team = tensor.team) -> None:
        assert restart is not None
        write_checkpoint(restart.path, snapshot, identity, tensor, team)

    search = _search(tensor, recipe, settings, numbers, past, layout, clock)
    if restart:
        seconds = math.prod(tensor.grid.shape) * job.itemsize * job.residue / _WRITE_SPEED
        control = control.saving(lambda: store(search.snapshot(), world), seconds)
    reason = drive(search, world, apart, control, settings.starts)
    snapshot = dataclasses.replace(search.conclude(reason), core=None)
    parts = world.collect(snapshot) if apart else [snapshot]

    def reported() -> Result:
        end, aside = Ending(tensor, recipe, Snapshot.merged(parts), reason), None
        if isinstance(tensor, HeavyTailed):
            end, aside = refitted(end, refit, distributed, settings, control, clock, store)
        found = report(
            distributed,
            end.recipe.judged(end.tensor),
            end.snapshot.finished,
            end.recipe.constraints,
            history=end.snapshot.history(end.tensor.objective),
            stop_reason=end.stop_reason,
            layout=layout,
            # The checksum marks the result as this run's own, which a resumed run may replace.
            options=options | ({"checksum": identity["checksum"]} if restart else {}),
        )
        return aside.stated(found) if aside else found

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
    data: Distributed, problem: Posed, restart: Restart | None, notes: tuple[str, ...]
) -> None:
    world, layout, why = data.world, problem.layout, problem.why
    if world.size > 1:
        why = "each process runs its own starts" if layout == "starts" else why
        log.info("Layout %s on %d processes: %s.", layout, world.size, why)
    if restart and restart.stored:
        log.info("Resuming from %s.", restart.path)
    for note in notes:
        log.info("%s", note)
    dense = not isinstance(data.tensor, Sparse)
    if world.size > 1 and dense and not gains_from_processes(problem.job, data.machine, layout):
        log.info(NO_GAIN)


def _search(
    tensor: Dense,
    recipe: Recipe,
    settings: FitOptions,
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
        screening_limits(settings.limits) if isinstance(tensor, HeavyTailed) else settings.limits,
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


def _for_zero_tensor(settings: FitOptions, shape: Shape) -> FitOptions:
    """Begin at the answer, since no relative error could guide a solver there."""
    zero = Model(np.zeros(settings.rank), [np.ones((size, settings.rank)) for size in shape])
    return dataclasses.replace(settings, method=Als(), init=zero, limits=Limits(0, defaults.TOL))
