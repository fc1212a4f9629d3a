"""Weighted losses on lists of entries whose other cells are zeros.

The loss is that of a tensor of zeros, which the factors give by themselves, put right at the listed
entries. So only those are visited.
"""

import dataclasses
from typing import Any, cast

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.data.speckled import Speckled
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import pack, product_except, unpack
from mpiparo.kernels.rebuild import squared_norms
from mpiparo.objective.entrywise import Fills
from mpiparo.objective.general import GeneralLoss
from mpiparo.objective.losses.poisson import RESIDUAL_FLOOR
from mpiparo.rank1.target import Contractible

_ROUNDING = 1e-15


class _AmongZeros(GeneralLoss):
    def _at_zero(self, x: Array) -> Array:
        """ℓ(0, x)."""
        raise NotImplementedError

    def _slopes_at_zero(self, x: Array) -> tuple[Array | float, float]:
        """Its first two derivatives."""
        raise NotImplementedError

    def _by_slice(self, weights: Array, parts: list[Array], mode: int) -> Array:
        """The loss of a tensor of zeros, summed over each slice of a mode: (B, I)."""
        raise NotImplementedError

    def _whole(self, weights: Array, vectors: Array, squares: Array) -> Array:
        """The loss of a tensor of zeros, for models with these sums of squares."""
        by_slice = self._by_slice(weights, unpack(vectors, self.data.shape), 0)
        return self.data.add_rows(0, by_slice.sum(axis=-1))

    def _unlisted(self, weights: Array, vectors: Array) -> Array:
        energy = np.vecdot(weights, (self.data.overlaps(vectors) @ weights[..., None])[..., 0])
        # The listed entries cancel most of this, and rounding must not pass for a good fit.
        squares = self.norm**2 * (energy + _ROUNDING * np.vecdot(weights, weights))
        return np.array([self._whole(weights, vectors, squares), squares])

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        parts = unpack(vectors[None], self.data.shape)
        return [
            listed + self._by_slice(weights[None], parts, mode)[0]
            for mode, listed in enumerate(super().slice_losses(weights, vectors))
        ]

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        parts, scales = unpack(vectors, self.data.shape), self.scales(weights, vectors)
        modes = ((self.equations(weights, parts, n, scales), p) for n, p in enumerate(parts))
        descent = [own.target - normal.times(own.gram, weights[..., None] * p) for own, p in modes]
        return self.errors(weights, vectors), pack(descent)

    def counts(self) -> list[Array]:
        data, counts = self.data, self.data.counts()
        if not data.is_weighted:
            return counts
        extra = data.slice_sums((b, data.weighed(b, 1.0) - data.seen(b)) for b in data.tiles())
        share = counts[0].sum() / self.total_weight
        return [(own + more) * share for own, more in zip(counts, extra, strict=True)]

    def _losses(self, box: Box, model: Array, scales: Array) -> Array:
        return super()._losses(box, model, scales) - self._at_zero(model)

    def _tile_sums(self, box: Box, model: Array, losses: Array, residuals: Array) -> Array:
        of_zeros = self._at_zero(model).sum(axis=1, dtype=float), squared_norms(model)
        return super()._tile_sums(box, model, losses, residuals) - of_zeros

    def _store(
        self,
        box: Box,
        model: Array,
        slopes: tuple[Any, Any],
        factor: Array,
        room: list[Array],
        fills: Fills,
    ) -> None:
        super()._store(box, model, slopes, factor, room, fills)
        slope, curvature = self._slopes_at_zero(model)
        if curvature:
            slope = slope - curvature * model if fills == "target" else slope
            room[1][:, *box] -= curvature / self.typical_curvature
        room[0][:, *box] += slope / self.typical_curvature


class CountsAmongZeros(_AmongZeros):
    """At a count of zero the Poisson loss is the model itself."""

    def _at_zero(self, x: Array) -> Array:
        return x

    def _slopes_at_zero(self, x: Array) -> tuple[Array | float, float]:
        return 1.0, 0.0

    def _by_slice(self, weights: Array, parts: list[Array], mode: int) -> Array:
        sums = self.data.cell_sums(parts, mode) * parts[mode]
        return self.norm * (weights[:, None] @ sums)[:, 0]

    def _with_unlisted(
        self, listed: Equations, weights: Array, parts: list[Array], mode: int
    ) -> Equations:
        return listed.pulled(
            0.0, -self.data.cell_sums(parts, mode) / (self.typical_curvature * self.norm)
        )

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        level = np.array([1 / (self.typical_curvature * self.norm)])
        ones = [np.ones((1, size)) for size in self.data.shape]
        return self.data.less(super().residual(weights, vectors), level, ones)

    def residuals_at(self, box: Box, model: Array, scales: Array) -> Array:
        ratios = self.data.block[box] / np.maximum(model, RESIDUAL_FLOOR * scales)
        return self.data.weighed(box, ratios) + (1 - self.data.weighed(box, 1.0))


class SquaresAmongZeros(_AmongZeros):
    """A sweep fills any hidden cells from the model."""

    def _at_zero(self, x: Array) -> Array:
        return x * x / 2

    def _slopes_at_zero(self, x: Array) -> tuple[Array | float, float]:
        return x, 1.0

    def _by_slice(self, weights: Array, parts: list[Array], mode: int) -> Array:
        factor = self.norm * weights[..., None] * parts[mode]
        return ((self._gram(parts, mode) @ factor) * factor).sum(axis=1) / 2

    def _whole(self, weights: Array, vectors: Array, squares: Array) -> Array:
        return squares / 2

    def _gram(self, parts: list[Array], mode: int) -> Array:
        grams = [self.data.add_rows(n, part @ part.mT) for n, part in enumerate(parts)]
        return product_except(grams, mode)

    def _with_unlisted(
        self, listed: Equations, weights: Array, parts: list[Array], mode: int
    ) -> Equations:
        share = 1 / self.typical_curvature
        gram = cast(Array, listed.plain) + share * self._gram(parts, mode)[..., None]
        found = dataclasses.replace(listed, plain=gram)
        if not self.data.has_hidden_cells:
            return found
        filling = cast(Speckled, self.data).filling(weights, parts, parts)
        return found.pulled(0.0, share * list(filling)[mode])

    def curvature(self, weights: Array, vectors: Array) -> Array:
        listed = super().curvature(weights, vectors)
        return listed + self.data.overlaps(vectors) / self.typical_curvature

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        listed, parts = super().residual(weights, vectors), unpack(vectors, self.data.shape)
        return self.data.less(listed, weights / self.typical_curvature, parts)

    def residuals_at(self, box: Box, model: Array, scales: Array) -> Array:
        return super().residuals_at(box, model, scales) + model
