"""A few sweeps for each of a batch of candidate models, to see which is promising. Collective."""

import math

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.data.tensor import Tensor
from mpiparo.kernels.packing import split_weights
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.penalty import unpenalised
from mpiparo.objective.shrinkage import Shrunk
from mpiparo.solvers.als.descent import DescentSolver
from mpiparo.solvers.als.momentum import AlsSolver, Momentum
from mpiparo.solvers.directions import projected
from mpiparo.solvers.state import State

_BATCH_ENTRIES = 2**20
_LIFT = 0.01


def is_least_squares(tensor: Tensor) -> bool:
    """Whether each mode's equations are the objective itself, and not just its local parabola."""
    return not (isinstance(tensor, Shrunk) or isinstance(unpenalised(tensor), Lossy))


def needs_positive_model(tensor: Tensor) -> bool:
    return isinstance(data := unpenalised(tensor), Lossy) and data.loss.needs_positive_model


def lifted(tensor: Tensor, vectors: Array, constraints: Constraints) -> Array:
    """Under counts, without zeros: no sweep could explain a count where two modes have them."""
    if not needs_positive_model(tensor):
        return vectors
    floor = _LIFT * (tensor.coverage > 0) / np.sqrt(np.repeat(tensor.shape, tensor.shape))
    raised = projected(np.maximum(vectors, floor), tensor.shape, constraints)
    return split_weights(raised, tensor.shape)[1]


def swept(
    tensor: Tensor, weights: Array, vectors: Array, constraints: Constraints, sweeps: int = 2
) -> list[Array]:
    """The weights, vectors and errors of the models afterwards."""
    positive, outcomes = needs_positive_model(tensor), []
    vectors = lifted(tensor, vectors, constraints)
    # Each model of a batch may need an array as large as the tensor.
    for part in chunks(len(weights), _BATCH_ENTRIES // math.prod(tensor.shape)):
        numbers = np.arange(part.start, part.stop)
        state = State.new(numbers, numbers, weights[part], vectors[part])
        if is_least_squares(tensor):
            for _ in range(sweeps):
                AlsSolver(constraints).step(tensor, state, Momentum(*[numbers] * 4))
        else:
            solver = DescentSolver(constraints, positive)
            own = solver.begin(tensor, state)
            for _ in range(sweeps):
                solver.step(tensor, state, own)
        outcomes.append((state.weights, state.vectors, state.error))
    return [np.concatenate(arrays) for arrays in zip(*outcomes, strict=True)]


def best_after_sweeps(
    tensor: Tensor, weights: Array, vectors: Array, constraints: Constraints
) -> tuple[Array, Array, float]:
    """The most promising of the models, and its error."""
    weights, vectors, errors = swept(tensor, weights, vectors, constraints)
    best = np.argsort(errors)[0]
    return tensor.agree((weights[best], vectors[best], errors[best]))
