"""Error preserving correction of a given model. Collective."""

import dataclasses
import time

import numpy as np

from mpiparo.data.distribution import Distributed
from mpiparo.fitting.options import feasible
from mpiparo.fitting.report import report_alone
from mpiparo.model import Model
from mpiparo.objective.objective import Objective
from mpiparo.results.result import Result
from mpiparo.search.starts import make_starts
from mpiparo.search.stopping import Limits, StopReason
from mpiparo.solvers.epc import EpcSolver


def correct(
    distributed: Distributed, model: Model, slack: float, limits: Limits, began: float
) -> Result:
    """Sweep until Σ w_r² falls by less than the share `tol`."""
    objective, solver = Objective.plain(distributed.tensor), EpcSolver(slack)
    model = feasible(model, ())
    weights = objective.datafit.from_data_units(model.weights) * (not distributed.tensor.is_zero)
    state = make_starts(objective, [0], model.rank, 0, Model(weights, model.factors))
    bound = solver.begin(objective, state)
    sweeps, reason = 0, StopReason.CONVERGED if distributed.tensor.is_zero else StopReason.MAX_ITER
    while sweeps < limits.max_iter and reason is StopReason.MAX_ITER:
        before = np.sum(state.weights**2)
        solver.step(objective, state, bound)
        sweeps += 1
        mine = state.weights, state.vectors, state.error
        state.weights, state.vectors, state.error = distributed.world.broadcast(mine)
        if abs(before - np.sum(state.weights**2)) < limits.tol * before:
            reason = StopReason.CONVERGED
    options = {"method": "epc", "rank": model.rank, "seed": 0, "slack": slack}
    options |= {"max_iter": limits.max_iter, "tol": limits.tol}
    found = report_alone(
        distributed,
        state.weights[0],
        state.vectors[0],
        objective.constraints,
        sweeps,
        reason,
        options,
    )
    return distributed.world.broadcast(dataclasses.replace(found, seconds=time.monotonic() - began))
