"""One fit of a distributed tensor. Everything here is collective."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Callable
from typing import cast

import numpy as np

from mpiparo.data.core import Core
from mpiparo.data.distribution import Distributed
from mpiparo.data.frame import Frame
from mpiparo.data.layouts import batch_size, past_bytes
from mpiparo.data.streamed import Streamed
from mpiparo.data.streaming import reads_ahead
from mpiparo.data.subspaces import tucker
from mpiparo.errors import log
from mpiparo.fitting.dispersion import fit_with_dispersion
from mpiparo.fitting.given_start import GivenStart
from mpiparo.fitting.options import FitOptions, feasible
from mpiparo.fitting.plan import Plan
from mpiparo.fitting.refining import on_compression, refined
from mpiparo.fitting.refitting import Ending, refitted, take_refit
from mpiparo.fitting.report import report
from mpiparo.fitting.restart import Restart, identity_of
from mpiparo.fitting.safeguards import safeguarded, with_shrinkage_if_needed
from mpiparo.kernels.factor_team import is_high_rank
from mpiparo.kernels.packing import pack_columns
from mpiparo.model import Model, is_matrix
from mpiparo.objective.constraints import are_bounds, one_signed, restricted
from mpiparo.objective.constraints.specs import of_unstated_units
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.objective import Objective
from mpiparo.parallel.resources import keep_freed_memory, limited_threads
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result
from mpiparo.search.checkpoint import read_residues, write_checkpoint
from mpiparo.search.control import RunControl
from mpiparo.search.driver import drive
from mpiparo.search.records import Snapshot
from mpiparo.search.search import Search
from mpiparo.search.starts import make_starts
from mpiparo.search.stopping import UNFINISHED, StopReason

# A cautious guess at a file system's speed, in bytes a second, until a checkpoint has been timed.
_WRITE_SPEED = 2e8
# Entries times rank, up to which waking further BLAS threads costs more than they save.
_MOST_WORK_FOR_ONE_THREAD = 2**18


def fit(
    distributed: Distributed, options: FitOptions, control: RunControl, restart: Restart | None
) -> Result:
    """Run all starts, and report the best."""
    if options.spec.loss.is_open:
        return fit_with_dispersion(fit_as_given, distributed, options, control, restart)
    return fit_as_given(distributed, options, control, restart)


def fit_as_given(
    distributed: Distributed, options: FitOptions, control: RunControl, restart: Restart | None
) -> Result:
    """The same, with any dispersion left as it is."""
    options = safeguarded(distributed, options, restart.stored if restart else None)
    if is_high_rank(options.rank, sum(distributed.tensor.shape)):
        keep_freed_memory()
    tiny = math.prod(distributed.tensor.grid.shape) * options.rank <= _MOST_WORK_FOR_ONE_THREAD
    with limited_threads(1) if tiny else contextlib.nullcontext():
        found = _fit(distributed, options, control, restart)
        if again := with_shrinkage_if_needed(distributed, options, found):
            fresh = dataclasses.replace(restart, stored=None) if restart else None
            found = _fit(distributed, again, control, fresh)
    return found


def _fit(
    distributed: Distributed, options: FitOptions, control: RunControl, restart: Restart | None
) -> Result:
    plan = Plan.build(distributed, options, restart.residue if restart else "auto")
    world, data, recipe = distributed.world, plan.objective.data, plan.recipe
    apart = data.team.size < world.size
    identity = identity_of(distributed, options, restart) | plan.described() if restart else {}
    past = restart.recall(world, identity) if restart else Snapshot()
    refit, notes = take_refit(past), _notes(plan, past)
    numbers = range(plan.options.starts)
    numbers = numbers[world.index :: world.size] if apart else numbers
    lines = plan.explain(distributed.machine, world.size)
    lines += [f"Resuming from {restart.path}."] if restart and restart.stored else []
    for line in (*lines, *notes) if world.is_root else ():
        log.info("%s", line)
    if data.is_streamed and world.is_root:
        # Hundreds of reads are worth a word even where nobody has asked for the log.
        log.log(
            logging.INFO if data.is_sketched else logging.WARNING, reads_ahead(data.is_sketched)
        )
    if data.is_sketched and past.core is None:
        past.core = cast(Streamed, data).sketch().as_core()

    # Processes that work apart have nothing but this to tell them of one another's failures.
    with world.together() if apart else contextlib.nullcontext():
        if restart and restart.stored:
            mine = [p for p in past.paused if p.start in numbers and p.place_in(recipe) is not None]
            read_residues(restart.path, mine, data)
        if past.core is None and recipe.core:
            past.core = Core.of(*tucker(data, recipe.core, options.seed))
    if past.core is not None:
        past.core = dataclasses.replace(world.broadcast(past.core), peers=data.team)

    def clock() -> float:
        return past.seconds + time.monotonic() - control.began

    def store(snapshot: Snapshot, team: Team = data.team) -> None:
        assert restart is not None
        write_checkpoint(restart.path, snapshot, identity, data, team)

    searched = plan
    if data.is_sketched and past.core:
        searched = dataclasses.replace(plan, objective=on_compression(plan.objective, past.core))
    search = _search(searched, distributed.frame, numbers, past, clock)
    if restart:
        size = math.prod(data.grid.shape) * plan.job.itemsize * plan.job.residue
        seconds = (past_bytes(plan.job, data.grid.shape) or size) / _WRITE_SPEED
        control = control.saving(lambda: store(search.snapshot(), world), seconds)
    reason = drive(search, world, apart, control, plan.options.starts)
    snapshot = dataclasses.replace(search.conclude(reason), core=None)
    parts = world.collect(snapshot) if apart else [snapshot]

    def reported() -> Result:
        end, aside, survey = Ending(plan, Snapshot.merged(parts), reason), None, None
        if data.is_sketched:
            end, survey = refined(end, control, clock)
        if options.spec.set_aside:
            end, aside = refitted(end, refit, distributed.frame, control, clock, store)
        found = report(
            distributed,
            end.plan.objective,
            end.snapshot.finished,
            history=end.snapshot.history(end.plan.objective.datafit.value),
            stop_reason=end.stop_reason,
            layout=plan.layout,
            survey=survey,
            # The checksum marks the result as this run's own, which a resumed run may replace.
            options=options.described()
            | plan.described()
            | ({"checksum": identity["checksum"]} if restart else {}),
        )
        return aside.stated(found) if aside else found

    found = world.on_root(reported) if apart else reported()
    plan.objective.datafit.release()
    warnings = (*_doubts(options, distributed.frame, found), *found.warnings)
    remarked = dataclasses.replace(found, notes=found.notes + notes, warnings=warnings)
    return world.broadcast(dataclasses.replace(remarked, seconds=clock()))


def _doubts(options: FitOptions, frame: Frame, found: Result) -> list[str]:
    """Where the answer may not be what was asked for."""
    doubts, target = (
        of_unstated_units(options.spec.constraint_specs, frame),
        options.limits.target_error,
    )
    is_over = found.stop_reason not in (*UNFINISHED, StopReason.TARGET_ERROR)
    if target is not None and is_over and found.relative_error > target:
        doubts.append(
            f"the target error of {target:g} was not reached; the best is "
            f"{found.relative_error:.3g}. Try a higher rank, or more --starts."
        )
    return doubts


def _notes(plan: Plan, past: Snapshot) -> tuple[str, ...]:
    notes = []
    if any(paused.place_in(plan.recipe) is None for paused in past.paused):
        notes.append(
            "The checkpoint is from a release whose stages differ. Its finished starts are kept, "
            "and the others go on from their best models."
        )
    if is_matrix(plan.objective.shape) and plan.options.rank > 1:
        notes.append(
            "The data is a matrix, so its components are not unique: other rotations of them "
            f"{'may ' * restricted(plan.objective.constraints)}fit as well."
        )
    return tuple(notes)


def _search(
    plan: Plan, frame: Frame, numbers: range, past: Snapshot, clock: Callable[[], float]
) -> Search:
    objective, recipe, options = plan.objective, plan.recipe, plan.options
    init, rank = recipe.init, options.rank
    if isinstance(options.init, GivenStart):
        init = _best_reading(objective, options.init.candidates(frame))
    room = max(stage.solver.room(objective.shape, rank) for stage in recipe.stages)
    batch = batch_size(objective.shape, rank, room) if plan.layout == "starts" else 1
    return Search(
        objective,
        recipe,
        lambda on, some: make_starts(on, some, rank, options.seed, init),
        plan.limits,
        numbers,
        past,
        capacity=min(batch, max(1, len(numbers))),
        extensible=options.starts == 1,
        clock=clock,
    )


def _best_reading(objective: Objective, candidates: list[Model]) -> Model:
    """In the solvers' units."""
    rules, datafit = objective.constraints, objective.datafit
    nonneg = one_signed(rules) if are_bounds(rules) else ()
    models = [_in_solver_units(datafit, feasible(model, nonneg)) for model in candidates]
    if len(models) == 1:
        return models[0]
    weights, vectors = [m.weights for m in models], [pack_columns(m.factors) for m in models]
    with np.errstate(all="ignore"):
        errors = least_squares(objective.data).errors(np.array(weights), np.array(vectors))
    return models[objective.agree(int(errors[1] < errors[0]))]


def _in_solver_units(datafit: Datafit, model: Model) -> Model:
    with np.errstate(over="ignore", under="ignore"):
        weights = datafit.from_data_units(model.weights)
    if model.weights.any() and not 1e-6 <= weights.max() <= 1e6:
        # No model near a fit is so small or so large, so only its directions are of use.
        weights = model.weights / model.weights.max() / model.rank
    return Model(weights, model.factors)
