"""Sparse counts among zeros, under the Poisson loss.

The loss is the model's sum over all cells, which the factors' own sums give, plus terms that vanish
wherever the count is zero. So only the listed entries are visited.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array
from mpiparo.data.sparse import Sparse
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import unpack
from mpiparo.objective.losses.poisson import RESIDUAL_FLOOR, Poisson
from mpiparo.objective.lossy import Lossy
from mpiparo.rank1.target import Contractible


class ListedPoisson(Poisson):
    """Without the term x."""

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return super().values(y, x, scale) - x

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        descent, curvature = super().derivatives(y, x, scale)
        return descent + 1, curvature

    def residuals(self, y: Array, x: Array, scale: Array) -> Array:
        return y / np.maximum(x, RESIDUAL_FLOOR * scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(Lossy):
    plain: Sparse

    def total_loss(
        self, weights: Array, vectors: Array, scales: Array, dtype: DTypeLike | None = None
    ) -> Array:
        listed = super().total_loss(weights, vectors, scales, dtype)
        parts = unpack(vectors, self.shape)
        sums = self.plain.rows[0].holders.add((self.plain.cell_sums(parts, 0) * parts[0]).sum(-1))
        return listed + self.norm * np.vecdot(weights, sums)

    def plain_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return self.plain.errors(weights, vectors)

    def equations(self, weights: Array, parts: list[Array], mode: int, scales: Array) -> Equations:
        slope = self.plain.cell_sums(parts, mode) / (self.curvature * self.norm)
        return super().equations(weights, parts, mode, scales).pulled(0.0, -slope)

    def residual(self, weights: Array, vectors: Array) -> Contractible:  # type: ignore[override]
        level = np.array([1 / (self.curvature * self.norm)])
        ones = [np.ones((1, size)) for size in self.shape]
        return self.plain.less(super().residual(weights, vectors), level, ones)

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        parts = unpack(vectors, self.shape)
        return [
            listed + self.norm * weights @ (self.plain.cell_sums(parts, mode) * parts[mode])
            for mode, listed in enumerate(super().slice_losses(weights, vectors))
        ]
