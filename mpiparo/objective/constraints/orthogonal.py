"""Factors whose columns are orthogonal."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.objective.constraints.free import Constraint

# A vector of zero length would lose its direction, and with that its right angles.
_SHORTEST = 1e-100


class Orthogonal(Constraint):
    bounds_only = by_component = False

    def project(self, vectors: Array) -> Array:
        return nearer(vectors, np.linalg.norm(vectors, axis=-1))

    def fold(self, vectors: Array) -> Array:
        return self.project(vectors)

    def improve(self, equations: Equations, factor: Array, passes: int) -> Array:
        gram, rank = equations.gram, factor.shape[1]
        # What all indices share off Γ's diagonal has no effect on an orthogonal factor.
        common = gram if gram.ndim == 3 else gram.mean(axis=3, keepdims=True)
        gram = gram - common * (1 - np.eye(rank)).reshape(rank, rank, *common.shape[3:])
        bounds = np.abs(gram).sum(axis=2).reshape(*factor.shape[:2], -1).max(axis=2, keepdims=True)
        for _ in range(1 if gram.ndim == 3 else 2 * passes):
            goal = factor + (equations.target - normal.times(gram, factor)) / bounds
            factor = nearer(goal, np.linalg.norm(factor, axis=-1), bounds[..., 0])
        return factor

    @property
    def loose(self) -> Constraint:
        return Constraint()

    def locked(self, rank: int) -> Array:
        return np.ones(rank, bool)


def nearer(goal: Array, lengths: Array, costs: Array | float = 1.0) -> Array:
    """Orthogonal vectors near to `goal`: the best directions and the best lengths, in turn."""
    if not np.isfinite(goal).all():
        return goal
    lengths = np.where(lengths > _SHORTEST, lengths, np.linalg.norm(goal, axis=-1))
    for _ in range(3):
        left, _, right = np.linalg.svd((costs * lengths)[..., None] * goal, full_matrices=False)
        directions = left @ right
        lengths = np.maximum(np.vecdot(directions, goal), _SHORTEST)
    return lengths[..., None] * directions
