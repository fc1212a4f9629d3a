"""A few sweeps for each of a batch of candidate models, to see which is promising. Collective."""

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.kernels.packing import split_weights
from mpiparo.objective.evaluation import entry_by_entry
from mpiparo.objective.losses.poisson import LOSS as POISSON
from mpiparo.objective.objective import Objective
from mpiparo.solvers.als.descent import DescentSolver
from mpiparo.solvers.als.sweep import Sweeps
from mpiparo.solvers.directions import projected
from mpiparo.solvers.state import State

_LIFT = 0.01
_GUIDED_SWEEPS = 20


def lifted(objective: Objective, vectors: Array) -> Array:
    """Under counts, without zeros: no sweep could explain a count where two modes have them."""
    if not objective.needs_positive_model:
        return vectors
    shape = objective.shape
    floor = _LIFT * (objective.data.coverage > 0) / np.sqrt(np.repeat(shape, shape))
    raised = projected(np.maximum(vectors, floor), shape, objective.constraints)
    return split_weights(raised, shape)[1]


def swept(objective: Objective, weights: Array, vectors: Array, sweeps: int = 2) -> list[Array]:
    """The weights, vectors and errors of the models afterwards."""
    vectors, outcomes = lifted(objective, vectors), []
    for part in chunks(len(weights), objective.datafit.most_at_once()):
        numbers = np.arange(part.start, part.stop)
        state = State.new(numbers, numbers, weights[part], vectors[part])
        if objective.is_quadratic:
            for _ in range(sweeps):
                Sweeps[None]().step(objective, state, None)
        else:
            solver = DescentSolver()
            own = solver.begin(objective, state)
            for _ in range(sweeps):
                solver.step(objective, state, own)
        outcomes.append((state.weights, state.vectors, state.error))
    return [np.concatenate(arrays) for arrays in zip(*outcomes, strict=True)]


def guided(objective: Objective, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """One model, after some sweeps under Poisson's loss if the objective's is lenient.

    Under that, a poor start swells to cover its largest readings, and then stays there.
    """
    if not objective.datafit.loss.is_lenient:
        return weights, vectors
    guide = Objective(entry_by_entry(objective.data, POISSON), objective.constraints)
    weights, vectors, _ = swept(guide, weights[None], vectors[None], _GUIDED_SWEEPS)
    return objective.agree((weights[0], lifted(objective, vectors)[0]))


def best_after_sweeps(
    objective: Objective, weights: Array, vectors: Array
) -> tuple[Array, Array, float]:
    """The most promising of the models, and its error."""
    weights, vectors, errors = swept(objective, weights, vectors)
    best = np.argsort(errors)[0]
    return objective.agree((weights[best], vectors[best], errors[best]))
