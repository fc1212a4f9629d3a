"""A penalty on the squared second derivative of a mode's vectors."""

import functools
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.constraints.free import Columnwise, Constraint
from mpiparo.parallel.resources import keep_thread_limits

_MOST_ACTIVE_SETS = 30


@dataclass(frozen=True, eq=False)
class Smoothed(Columnwise):
    """The penalty is ‖Da‖², where row i of D has `stencil[:, i]` in columns i to i + 2."""

    stencil: Array
    inner: Constraint
    signed: bool
    penalised = True

    @classmethod
    def along(cls, places: Array, strength: float, inner: Constraint) -> "Smoothed":
        """strength · ∫ a″², on an axis that is scaled to a mean step of 1."""
        steps = np.abs(np.diff(places))
        steps = steps / steps.mean()
        left, right = steps[:-1], steps[1:]
        stencil = np.array([1 / left, -1 / left - 1 / right, 1 / right])
        return cls(stencil * np.sqrt(2 * strength / (left + right)), inner, inner.signed)

    def roughness(self, vectors: Array) -> Array:
        bends = self._bends(vectors)
        return np.vecdot(bends, bends)

    def project(self, vectors: Array) -> Array:
        return self.inner.project(vectors)

    def fold(self, vectors: Array) -> Array:
        folded = self.inner.fold(vectors)
        return self.columns(folded, np.ones(1), folded)

    def columns(self, target: Array, curvature: Array, old: Array) -> Array:
        found, curvature = np.empty(target.shape), np.broadcast_to(curvature, target.shape)
        for row in np.ndindex(target.shape[:-1]):
            found[row] = self._smoothest(target[row], curvature[row], old[row])
        if self.inner.signed and self.inner.bounds_only:
            return found
        # What is left of the constraint is met by a projection, and then a safe step.
        found = self.inner.columns(curvature * found, curvature, old)
        costs = [np.vecdot(a, curvature * a - 2 * target) + self.roughness(a) for a in (found, old)]
        found = np.where((costs[0] <= costs[1])[..., None], found, old)
        bound = self._bound
        return self.inner.columns(
            target + bound * found - self._pull(found), curvature + bound, old
        )

    def _smoothest(self, target: Array, curvature: Array, old: Array) -> Array:
        """The best vector; a nonnegative one, by active sets, if the constraint is just that."""
        if self.inner.signed or not self.inner.bounds_only:
            return self._solve(target, curvature, np.ones(len(target), bool))
        free = (old > 0) | (target > 0)
        for _ in range(_MOST_ACTIVE_SETS):
            found = self._solve(target, curvature, free)
            wanted = np.where(free, found > 0, target > self._pull(found))
            if (wanted == free).all():
                break
            free = wanted
        return found

    def _solve(self, target: Array, curvature: Array, free: Array) -> Array:
        from scipy.linalg.lapack import dpbsv

        keep_thread_limits()
        bands = self._bands.copy()
        # Straight lines have no penalty, and a mode without curvature would be singular.
        bands[0] += curvature + 1e-14 * bands[0]
        for k in 1, 2:
            bands[k, :-k] *= free[k:] & free[:-k]
        _, found, failed = dpbsv(bands, target * free, lower=1)
        return np.full(len(target), np.nan) if failed else found

    @functools.cached_property
    def _bands(self) -> Array:
        """The diagonal of DᵀD, and the two below it."""
        rows = self.stencil.shape[1]
        bands = np.zeros((3, rows + 2))
        for first in range(3):
            for second in range(first, 3):
                bands[second - first, first : first + rows] += (
                    self.stencil[first] * self.stencil[second]
                )
        return bands

    @functools.cached_property
    def _bound(self) -> Array:
        """A diagonal that exceeds DᵀD: its rows' absolute sums."""
        sizes = np.abs(self._bands)
        return sizes.sum(axis=0) + np.roll(sizes[1], 1) + np.roll(sizes[2], 2)

    def _bends(self, vectors: Array) -> Array:
        left, middle, right = self.stencil
        return left * vectors[..., :-2] + middle * vectors[..., 1:-1] + right * vectors[..., 2:]

    def _pull(self, vectors: Array) -> Array:
        """DᵀDa."""
        bends, pull = self._bends(vectors), np.zeros(vectors.shape)
        for k, row in enumerate(self.stencil):
            pull[..., k : k + len(row)] += row * bends
        return pull
