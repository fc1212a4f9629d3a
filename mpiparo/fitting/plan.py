"""From the data and the settings to what a search needs: a tensor under its loss, and a recipe."""

import contextlib
import dataclasses
import functools
import math
from dataclasses import dataclass

from mpiparo.arrays import Shape
from mpiparo.data.dense import Dense
from mpiparo.data.distribution import Distributed, distribute
from mpiparo.data.layouts import Job, has_copies
from mpiparo.data.sparse import Sparse
from mpiparo.data.subspaces import narrow_core_shape
from mpiparo.fitting.options import FitOptions
from mpiparo.kernels.packing import unpack
from mpiparo.objective.constraints.specs import check_labels
from mpiparo.objective.judging import check_range, under_loss
from mpiparo.objective.losses import SQUARES
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.screening import HeavyTailed
from mpiparo.objective.shrinkage import Shrinkage
from mpiparo.parallel.team import Team
from mpiparo.search.recipes import Task
from mpiparo.search.stages import Recipe
from mpiparo.solvers.gauss_newton import GaussNewtonSolver
from mpiparo.solvers.paro.solver import ParoSolver


@dataclass(frozen=True, eq=False)
class Posed:
    """`why` gives the reason for the layout."""

    tensor: Dense
    recipe: Recipe
    job: Job
    layout: str
    why: str


def loaded(options: FitOptions, world: Team) -> contextlib.AbstractContextManager[Distributed]:
    """The data, in a storage and a layout that the fit has room in. Collective."""
    return distribute(options.data, world, functools.partial(job_for, options))


def posed(distributed: Distributed, settings: FitOptions, asked: FitOptions) -> Posed:
    """Collective. What was `asked` for is checked, even where other `settings` stand in for it."""
    world, data, spec = distributed.world, distributed.tensor, settings.spec
    masked = data.has_gaps or distributed.entry_weights is not None
    job = job_for(asked, data.shape, masked, data.block.itemsize)
    tensor, layout, why = distributed.arranged(job)
    with world.together():
        asked.check_combination(distributed.entry_weights is not None)
        settings.check_preprocessing(distributed.preprocessing)
        check_labels(spec.constraint_specs, distributed.axes)
        check_range(tensor, spec.loss)
    if has_copies(job, layout, tensor.team.size) and not isinstance(tensor, Sparse):
        tensor = tensor.with_copy()
    tensor = under_loss(tensor, spec.loss, distributed.entry_weights)
    if spec.set_aside and isinstance(tensor, Lossy):
        tensor = HeavyTailed.of(tensor)
    return Posed(tensor, recipe_for(settings, distributed, tensor), job, layout, why)


def recipe_for(settings: FitOptions, distributed: Distributed, tensor: Dense) -> Recipe:
    """For the data as `tensor` judges it. Collective over its team."""
    data, spec, coverage = distributed.tensor, settings.spec, tensor.coverage
    # The share that is observed leaves out empty slices, in which the model has no weight either.
    used = math.prod(float((part > 0).mean()) for part in unpack(coverage, data.shape))
    share = float(coverage[: data.shape[0]].mean()) / used
    share *= tensor.penalty_share if isinstance(tensor, Lossy) else 1
    shrinkage = Shrinkage.of(tensor) if spec.shrinkage else None
    with tensor.team.together():
        return dataclasses.replace(
            task_for(settings, data.shape, float(1 - coverage.min())),
            constraints=settings.constraints_for(data.shape, distributed.axes, share),
            loss=tensor.loss if isinstance(tensor, Lossy) else None,
            ridge=share * (spec.ridge or 0),
            entries=data.grid.shape[0] if isinstance(data, Sparse) else None,
            shrinkage=shrinkage,
        ).recipe()


def task_for(settings: FitOptions, shape: Shape, missing: float) -> Task:
    spec, rules = settings.spec, settings.constraints_for(shape)
    problem = shape, settings.rank, settings.init, rules, missing, settings.limits
    return Task(settings.method, *problem, None if spec.loss == SQUARES else spec.loss)


def job_for(settings: FitOptions, shape: Shape, masked: bool = False, itemsize: int = 8) -> Job:
    """What the fit will ask of the machine."""
    recipe = task_for(settings, shape, 0.5 * masked).recipe()
    stages = [recipe.finish] if recipe.core else recipe.stages
    solvers = [stage.solver for stage in stages if stage.at_most]
    return Job(
        shape=shape,
        rank=settings.rank,
        itemsize=itemsize,
        residue=any(isinstance(solver, ParoSolver) for solver in solvers),
        newton=any(isinstance(solver, GaussNewtonSolver) for solver in solvers),
        masked=masked or settings.spec.loss != SQUARES,
        starts=settings.starts,
        needs_dense=settings.needs_dense(),
        core=recipe.core or (narrow_core_shape(shape, settings.rank) if recipe.retry else None),
    )
