"""Factors with columns that are known beforehand, but for their lengths."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.constraints.free import Columnwise, Constraint


@dataclass(frozen=True, eq=False)
class FixedColumns(Columnwise):
    """`known` has a unit vector for each component, or zeros for one that follows `inner`."""

    known: Array
    inner: Constraint
    penalised: bool
    signed = False

    def columns(self, target: Array, curvature: Array, old: Array) -> Array:
        along = np.maximum(np.vecdot(target, self.known), 0)
        lengths = along / (np.vecdot(curvature * self.known, self.known) + 1e-300)
        if self._locked.all():
            return lengths[..., None] * self.known
        return self._merged(
            lengths[..., None] * self.known, self.inner.columns(target, curvature, old)
        )

    def project(self, vectors: Array) -> Array:
        lengths = np.maximum(np.vecdot(vectors, self.known), 1e-100)
        return self._merged(lengths[..., None] * self.known, self.inner.project(vectors))

    def fold(self, vectors: Array) -> Array:
        return self._merged(self.known, self.inner.fold(vectors))

    def roughness(self, vectors: Array) -> Array:
        return self.inner.roughness(vectors) * ~self._locked

    def among(self, components: slice) -> Constraint:
        some = dataclasses.replace(self, known=self.known[components])
        return some if some._locked.any() else self.inner

    @property
    def loose(self) -> Constraint:
        return self.inner

    def locked(self, rank: int) -> Array:
        return self._locked

    def affinity(self, vectors: Array) -> Array:
        return np.abs(self.known @ vectors.T)

    @property
    def _locked(self) -> Array:
        return np.any(self.known, axis=1)

    def _merged(self, pinned: Array, others: Array) -> Array:
        return np.where(self._locked[:, None], pinned, others)
