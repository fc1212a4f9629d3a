"""What a fit will do, and what that asks of the machine. One set of rules decides both."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from mpiparo import defaults
from mpiparo.arrays import Shape
from mpiparo.data.distribution import Distributed, distribute
from mpiparo.data.frame import Frame
from mpiparo.data.layouts import NO_GAIN, Job, Machine, gains_from_processes
from mpiparo.data.subspaces import narrow_core_shape
from mpiparo.fitting.given_start import GivenStart
from mpiparo.fitting.options import FitOptions
from mpiparo.kernels.packing import unpack
from mpiparo.model import Model
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.evaluation import under_loss
from mpiparo.objective.general import GeneralLoss
from mpiparo.objective.losses import check_data
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.objective.losses.student import StudentT
from mpiparo.objective.objective import Objective
from mpiparo.objective.screening import HeavyTailed
from mpiparo.parallel.team import Team
from mpiparo.search import tuning
from mpiparo.search.recipes import Task
from mpiparo.search.refusals import GAPS, check_together, obstacles
from mpiparo.search.stages import Recipe
from mpiparo.search.stopping import Limits
from mpiparo.solvers.als.descent import DescentSolver
from mpiparo.solvers.gauss_newton import GaussNewtonSolver
from mpiparo.solvers.options import Als, Auto
from mpiparo.solvers.paro.solver import ParoSolver


def loaded(options: FitOptions, world: Team) -> contextlib.AbstractContextManager[Distributed]:
    """The data, in a storage and a layout that the fit has room in. Collective."""
    weighted = world.broadcast(options.data.is_weighted)
    return distribute(options.data, world, lambda frame: Plan.bound(options, frame, weighted))


@dataclass(frozen=True, eq=False)
class Plan:
    """`job` is what the recipe needs, and `reason` says why that led to the layout.

    Where outliers are set aside, the objective is that of the screen for them, and a refit follows.
    """

    options: FitOptions
    objective: Objective
    recipe: Recipe
    job: Job
    layout: str
    reason: str
    residue_reason: str | None

    @staticmethod
    def bound(options: FitOptions, frame: Frame, weighted: bool, has_gaps: bool = False) -> Job:
        """What the fit needs, as far as is known before the data is read. Not collective.

        Gaps show only later. To allow for them now would refuse complete tensors that have room.
        """
        is_quadratic = options.spec.loss == SQUARES and not weighted
        options = options.numbered(frame).with_spec(weighted=weighted)
        constraints = options.constraints_for(frame)
        task = _task(options, constraints, frame.shape, 0.5 * has_gaps, is_quadratic)
        return _job(options, task, task.recipe())

    @classmethod
    def build(cls, distributed: Distributed, options: FitOptions, residue: str = "auto") -> Self:
        """For loaded data. A fit that has no room after all is refused. Collective.

        `residue` is the form that a checkpoint has.
        """
        data, spec = distributed.tensor, options.spec
        with distributed.world.together():
            check_data(data, spec.loss)
            check_together({*options.features(), *[GAPS] * data.has_gaps})
        if data.is_zero:
            # Begin at the answer, since no relative error could guide a solver there.
            zero = Model(np.zeros(options.rank), [np.ones((n, options.rank)) for n in data.shape])
            limits = Limits(0, defaults.TOL)
            init = GivenStart(zero, Frame(data.shape), has_units=True)
            options = dataclasses.replace(options, method=Als(), init=init, limits=limits, starts=1)
        datafit = dataclasses.replace(under_loss(data, spec.loss), tol=options.limits.tol)
        if spec.set_aside:
            datafit = HeavyTailed.replacing(cast(GeneralLoss, datafit))
        objective, task = _posed(datafit, options, distributed.frame)
        job = _job(options, task, recipe := task.recipe())
        is_resumed = job.form == "auto" and residue != "auto"
        arranged, cost, reason = distributed.arranged(
            dataclasses.replace(job, form=residue) if is_resumed else job
        )
        job = dataclasses.replace(job, form=cost.residue or job.form)
        recipe = dataclasses.replace(task, residue=job.form).recipe() if job.residue else recipe
        why = "as in the checkpoint" if is_resumed else cost.residue_reason
        return cls(options, objective.on(arranged), recipe, job, cost.layout, reason, why)

    @property
    def limits(self) -> Limits:
        limits = self.options.limits
        if not self.options.spec.set_aside:
            return limits
        tol = limits.tol and max(limits.tol, tuning.SCREEN_TOL)
        return Limits(int(tuning.SCREEN_SHARE * limits.max_iter), tol)

    def described(self) -> dict[str, str]:
        """What the options left open, for a result and a checkpoint."""
        return {"residue": self.job.form} if self.job.residue else {}

    def refit(self, datafit: Datafit, frame: Frame) -> Self:
        """The plan that follows a screen, for the entries that it kept. Collective."""
        objective, task = _posed(datafit, self.options, frame)
        options = self.options.with_spec(set_aside=False)
        return dataclasses.replace(self, options=options, objective=objective, recipe=task.recipe())

    def explain(self, machine: Machine, processes: int) -> list[str]:
        """PARO's residue, and how several processes are used. Not collective."""
        lines = [f"PARO's residue is {self.job.form}: {self.residue_reason}."] * self.job.residue
        if processes == 1:
            return lines
        why = "each process runs its own starts" if self.layout == "starts" else self.reason
        lines.insert(0, f"Layout {self.layout} on {processes} processes: {why}.")
        data = self.objective.data
        if (
            data.is_listed
            or data.is_streamed
            or gains_from_processes(self.job, machine, self.layout)
        ):
            return lines
        return [*lines, NO_GAIN]


def _posed(datafit: Datafit, options: FitOptions, frame: Frame) -> tuple[Objective, Task]:
    data, spec, coverage = datafit.data, options.spec, datafit.data.coverage
    # The share that is observed leaves out empty slices, in which the model has no weight either.
    used = math.prod(float((part > 0).mean()) for part in unpack(coverage, data.shape))
    share = float(coverage[: data.shape[0]].mean()) / used * datafit.penalty_share
    with data.team.together():
        constraints = options.constraints_for(frame, share)
    objective = Objective.of(datafit, constraints, share * (spec.ridge or 0), spec.shrinkage)
    task = _task(options, constraints, data.shape, float(1 - coverage.min()), datafit.is_quadratic)
    return objective, dataclasses.replace(
        task,
        screens=datafit.loss == StudentT(),
        entries=data.grid.shape[0] if data.is_listed else None,
        is_streamed=data.is_streamed,
        sketch=data.sketch_shape if datafit.is_quadratic else None,
        shrinkage=max(1, int(datafit.counts()[0].sum())) if spec.shrinkage else None,
    )


def _task(
    options: FitOptions, constraints: Constraints, shape: Shape, missing: float, is_quadratic: bool
) -> Task:
    return Task(
        method=options.method,
        shape=shape,
        rank=options.rank,
        init=options.init if isinstance(options.init, str) else options.init.model,
        constraints=constraints,
        missing=missing,
        limits=options.limits,
        has_loss=not is_quadratic,
        has_ridge=bool(options.spec.ridge),
    )


def _job(options: FitOptions, task: Task, recipe: Recipe) -> Job:
    stages = [recipe.finish] if recipe.core else recipe.stages
    solvers = [stage.solver for stage in stages if stage.at_most]
    return Job(
        shape=task.shape,
        rank=task.rank,
        itemsize=np.dtype(options.data.dtype).itemsize,
        residue=any(isinstance(solver, ParoSolver) for solver in solvers),
        newton=any(isinstance(solver, GaussNewtonSolver) for solver in solvers),
        masked=bool(task.missing) or task.has_loss,
        by_index=task.has_loss and any(isinstance(solver, DescentSolver) for solver in solvers),
        starts=options.starts,
        sketches=isinstance(options.method, Auto) and options.method.compress,
        form=options.residue,
        obstacles=obstacles(options.features()),
        obstacles_with_gaps=obstacles({*options.features(), GAPS}),
        core=recipe.core or (narrow_core_shape(task.shape, task.rank) if recipe.retry else None),
    )
