"""Factors without negative entries."""

import functools

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.kernels import normal
from mpiparo.kernels.compiled import compiled
from mpiparo.kernels.equations import Equations
from mpiparo.objective.constraints.free import Constraint
from mpiparo.rank1.vectors import unit

# The numbers of the indices' matrices that stay in the cache from one pass to the next.
_CACHED, _FEWEST_INDICES = 2**18, 256


class Nonnegative(Constraint):
    signed = False

    def columns(self, target: Array, curvature: Array, old: Array) -> Array:
        return np.maximum(target / curvature, 0.0)

    def project(self, vectors: Array) -> Array:
        return np.maximum(vectors, 0.0)

    def fold(self, vectors: Array) -> Array:
        return np.abs(vectors)

    def unit(self, contracted: Array, old: Array) -> tuple[Array, Array]:
        positive = self.project(contracted)
        weights, vectors = unit(positive, positive)
        if not weights.all():
            # The axis of the least negative entry gives later modes the best chance to recover.
            dead = np.nonzero(weights == 0)
            vectors[(*dead, contracted[dead].argmax(axis=-1))] = 1.0
        return weights, vectors

    def improve(self, equations: Equations, factor: Array, passes: int) -> Array:
        return equations.by_index(functools.partial(_hals, passes=passes), 2 * passes, factor)

    def movable(self, factor: Array, descent: Array) -> Array:
        return (factor > 0) | (descent > 0)


def _hals(gram: Array, target: Array, factor: Array, passes: int) -> Array:
    """Each component's row in turn becomes the best nonnegative one."""
    if gram.ndim == 4 and (loops := compiled(passes * gram.size // 4)):
        rows = np.ascontiguousarray(factor.mT)
        by_index = np.moveaxis(gram, -1, 1), target.mT
        for start, own in enumerate(rows):
            loops.nonnegative_rows(*(np.ascontiguousarray(a[start]) for a in by_index), own, passes)
        return np.ascontiguousarray(rows.mT)
    if gram.ndim == 3:
        return _passes(gram, target, factor, passes)
    for run in chunks(factor.shape[2], max(_FEWEST_INDICES, _CACHED // gram[..., 0].size)):
        own = [np.ascontiguousarray(array[..., run]) for array in (gram, target, factor)]
        factor[..., run] = _passes(own[0], own[1], own[2], passes)
    return factor


def _passes(gram: Array, target: Array, factor: Array, passes: int) -> Array:
    diagonal = normal.diagonal(gram)
    coupling = normal.shifted(gram / (diagonal if gram.ndim == 3 else diagonal[:, :, None]), -1)
    arrays = target / diagonal, coupling, factor
    rows = [[array[:, r : r + 1] for array in arrays] for r in range(factor.shape[1])]
    for _ in range(passes):
        for own_target, own_coupling, out in rows:
            np.maximum(own_target - normal.times(own_coupling, factor), 0, out=out)
    return factor
