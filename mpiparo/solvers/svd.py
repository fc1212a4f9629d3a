"""The truncated singular value decomposition of a matrix, by restarted block Krylov steps.

The error is flat at its minimum: it stands still while the singular values are wrong in their
eighth digit. So it is the weights that say when the iteration is done.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import unpack
from mpiparo.objective.objective import Objective
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State

# The numbers that a step may hold. A small matrix fits whole, and then takes one step.
_ROOM, _SHORT_SIDE = 2**21, 256
_FEWEST_BLOCKS, _MOST_BLOCKS = 2, 8


@dataclass(eq=False)
class Settling:
    """Whether the last step left the weights as they were."""

    still: Array


@dataclass(frozen=True)
class SvdSolver(Solver[Settling]):
    variables = Settling

    def begin(self, objective: Objective, state: State) -> Settling:
        state.error = objective.errors(state.weights, state.vectors)
        return Settling(np.zeros(len(state), bool))

    def step(self, objective: Objective, state: State, own: Settling) -> None:
        long, short, *rest = np.argsort(np.negative(objective.shape), kind="stable").tolist()
        before, rank = state.weights.copy(), state.weights.shape[1]
        width = _width(objective.shape, rank)
        for weights, vectors in zip(state.weights, state.vectors, strict=True):
            parts = unpack(vectors, objective.shape)
            basis, image = _krylov_basis(objective, parts[short], short, long, width)
            left, values, right = np.linalg.svd(image, full_matrices=False)
            count = min(rank, len(values))
            weights[:count], weights[count:] = values[:count], 0
            parts[short][:count], parts[long][:count] = left.T[:count] @ basis, right[:count]
            for mode in rest:
                parts[mode][...] = 1
        state.error = objective.errors(state.weights, state.vectors)
        # No step is worse than the one before, although its error may be rounded upwards.
        state.best_error = np.full(len(state), np.inf)
        change = np.abs(state.weights - before).max(axis=1) / (state.weights[:, 0] + 1e-300)
        own.still = (change < 50 * objective.precision) | (width == objective.shape[short])

    def room(self, shape: Shape, rank: int) -> int:
        return 3 * _width(shape, rank) * sum(shape)

    def settled(self, state: State, own: Settling) -> Array:
        return own.still


def _width(shape: Shape, rank: int) -> int:
    """The vectors of a step's basis."""
    long = max(shape)
    short = math.prod(shape) // long
    if short <= _SHORT_SIDE and short * long <= _ROOM:
        return short
    return min(short, rank * min(max(_ROOM // (rank * long), _FEWEST_BLOCKS), _MOST_BLOCKS))


def _krylov_basis(
    objective: Objective, start: Array, short: int, long: int, width: int
) -> tuple[Array, Array]:
    """Orthonormal rows along the short mode, and their products with the matrix."""

    def times(rows: Array, mode: int) -> Array:
        parts = [np.ones((1, len(rows), size)) for size in objective.shape]
        parts[short + long - mode] = rows[None]
        return objective.data.contractions.mttkrp(parts, mode)[0]

    if width == objective.shape[short]:
        return np.eye(width), times(np.eye(width), long)
    basis = np.empty((0, start.shape[1]))
    images: list[Array] = []
    while len(basis) < width:
        block = times(images[-1], short) if images else start
        # Once the vectors have converged, what is new in a block is rounding, and so not unique.
        block = objective.agree(np.linalg.qr(np.vstack([basis, block]).T)[0].T[len(basis) :])
        basis = np.vstack([basis, block])
        images.append(times(block, long))
    return basis, np.vstack(images)
