"""Passes over the entries under a loss: its sum, its scale, and its local parabola.

The error is √(2F/c) / norm for F = Σ w ℓ(y, x), with c the typical curvature of w ℓ.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, tiles, whole
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import unpack
from mpiparo.kernels.rebuild import entries_at, is_fortran, squared_norms
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.losses.robust import robust_scales

# Beside the curvature: the loss's descent, or the parabola's target, which is that plus the
# curvature times the model.
Fills: TypeAlias = Literal["descent", "target", None]

# Among so many entries the rounding of a rough pass averages out. It does not suit an error or a
# tolerance below these.
_FEWEST_IF_ROUGH, _LEAST_ROUGH_ERROR, _LEAST_ROUGH_TOL = 2**16, 1e-2, 1e-6
# The entries from which a sample gives the scale for a sweep.
_FEWEST_IF_SAMPLED, _UNLIKE = 2**18, 0.02


@dataclass(frozen=True, eq=False)
class Expanded:
    """What a pass found of a batch of models. `fills` is what it left in the working memory."""

    weights: Array
    vectors: Array
    errors: Array
    squares: Array
    scales: Array
    fills: Fills


@dataclass(frozen=True, eq=False, kw_only=True)
class Entrywise(Datafit):
    """`magnitude` is the data's mean magnitude, and `total_weight` that of all observed entries."""

    typical_curvature: float
    magnitude: float
    total_weight: float
    _latest: list[Expanded] = field(default_factory=list, init=False)
    is_quadratic, judges_before_sweeps = False, True

    def errors(self, weights: Array, vectors: Array, dtype: DTypeLike | None = None) -> Array:
        if dtype is None:
            return self._expanded(weights, vectors, None).errors.copy()
        scales = self.scales(weights, vectors)
        return self._as_errors(self.total_loss(weights, vectors, scales, dtype), scales)

    def errors_to_sweep(self, weights: Array, vectors: Array) -> Array:
        return self._expanded(weights, vectors, "target").errors.copy()

    def total_loss(
        self, weights: Array, vectors: Array, scales: Array, dtype: DTypeLike | None = None
    ) -> Array:
        """In stored units."""
        listed = self._loss_of(self.model_tiles(weights, vectors, dtype), scales)
        return listed + self._unlisted(weights, vectors)[0]

    def relative_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return (
            np.sqrt(np.maximum(self._expanded(weights, vectors, None).squares, 0)) / self.data.norm
        )

    def scales(self, weights: Array, vectors: Array) -> Array:
        """The loss's `scale` for each model, shaped to go with a batch of tiles."""
        if not self.loss.follows_residual:
            return self._per_start(np.full(len(weights), self.magnitude))
        residuals = self._scratch(len(weights))
        for box, model in self.model_tiles(weights, vectors):
            self.data.subtract(box, model, residuals[:, *box])
        return self.scales_of(residuals)

    def sampled_scales(self, weights: Array, vectors: Array) -> Array:
        """From some of the entries. The loss is least at the true scale, so it hardly minds."""
        places, sample = self.data.sample
        models = [
            entries_at(self.norm * own, [p.T for p in unpack(packed, self.data.shape)], places)
            for own, packed in zip(weights, vectors, strict=True)
        ]
        total = float(sample.weighed(..., 1.0).sum(dtype=float)) or 1.0
        on_sample = self._on(sample, total_weight=total)
        found = on_sample.scales_of(sample.subtract((slice(None),), x := np.array(models), x))
        return self._per_start(self.data.agree(found.ravel()))

    def scales_of(self, residuals: Array) -> Array:
        def sums(bounds: Array) -> Array:
            found, bounds = np.zeros((2, len(bounds))), self._per_start(bounds)
            for box in self._tiles:
                squares = np.square(residuals[:, *box])
                beyond = squares > bounds
                squares *= ~beyond
                found += self._sums(box, squares), self._sums(box, beyond)
            return self.data.team.add(found) / self.total_weight

        least = self.data.precision * self.magnitude
        return self._per_start(robust_scales(sums, len(residuals), least))

    def expanded(
        self,
        weights: Array,
        vectors: Array,
        scales: Array,
        fills: Fills,
        rough: bool = False,
        judges: bool = True,
    ) -> tuple[Array, Array, Array]:
        """This process's sums of the loss and of the squared residuals, (2, B); and two arrays like
        the block, good until the next call. They have what it `fills`, and the curvature; both are
        weighted, and divided by the typical curvature."""
        room = self._room(len(weights)) if fills else [np.empty(0)] * 2

        def expand(box: Box, x: Array) -> Array:
            factor = self.data.weighed(box, x.dtype.type(1 / self.typical_curvature))
            y = self.data.block[box]
            if judges:
                losses, descent, curvature, residuals = self.loss.expansion(y, x, scales, rough)
                sums = self._tile_sums(box, x, losses, residuals)
            else:
                (descent, curvature), sums = self.loss.derivatives(y, x, scales), np.zeros(1)
            if fills == "target":
                descent = np.add(np.multiply(x, curvature), descent)
            if fills:
                self._store(box, x, (descent, curvature), factor, room, fills)
            return sums

        return np.zeros((2, len(weights))) + self.summed(expand, weights, vectors), room[0], room[1]

    def release(self) -> None:
        self._latest.clear()
        super().release()

    def _expanded(self, weights: Array, vectors: Array, fills: Fills) -> Expanded:
        """The latest pass is kept, since the model that it judged is the next to be swept."""
        team = self.data.team
        for known in self._latest:
            same = np.array_equal(known.weights, weights) and np.array_equal(known.vectors, vectors)
            if fills in (None, known.fills) and not team.largest(not same)[0]:
                return known
        scales, unlisted = self._scales_to_sweep(weights, vectors), self._unlisted(weights, vectors)
        is_large = math.prod(self.data.grid.shape) >= _FEWEST_IF_ROUGH
        for rough in (True, False) if is_large and self.tol >= _LEAST_ROUGH_TOL else (False,):
            losses, squares = (
                team.add(self.expanded(weights, vectors, scales, fills, rough)[0]) + unlisted
            )
            errors = self._as_errors(losses, scales)
            if not rough or self.data.agree(
                np.all(np.isfinite(errors) & (errors > _LEAST_ROUGH_ERROR))
            ):
                break
        found = Expanded(weights.copy(), vectors.copy(), errors, squares, scales, fills)
        self._latest[:] = [found, *(known for known in self._latest if known.fills and not fills)]
        return found

    def _scales_to_sweep(self, weights: Array, vectors: Array) -> Array:
        data = self.data
        is_large = data.observed_share * data.size >= _FEWEST_IF_SAMPLED and data.block.ndim > 1
        if self.loss.follows_residual and is_large and self.tol >= _LEAST_ROUGH_TOL:
            # A sample may miss the few entries that have most of the weight.
            share = data.sample[1].weighed(..., 1.0).sum(dtype=float) / self.total_weight
            if data.agree(abs(share - 1) < _UNLIKE):
                return self.sampled_scales(weights, vectors)
        return self.scales(weights, vectors)

    def _unlisted(self, weights: Array, vectors: Array) -> Array:
        """What the cells that are not visited add to the loss and to the squared residuals."""
        return np.zeros((2, 1))

    def _losses(self, box: Box, model: Array, scales: Array) -> Array:
        return self.data.weighed(box, self.loss.values(self.data.block[box], model, scales))

    def _tile_sums(self, box: Box, model: Array, losses: Array, residuals: Array) -> Array:
        seen = residuals if self.data.observed is None else residuals * self.data.seen(box)
        return np.array([self._sums(box, losses), squared_norms(seen)])

    def _store(
        self,
        box: Box,
        model: Array,
        slopes: tuple[Any, Any],
        factor: Array,
        room: list[Array],
        fills: Fills,
    ) -> None:
        for own, out in zip(slopes, room, strict=True):
            np.multiply(own, factor, out=out[:, *box])

    def _on(self, data: TensorData, **changes: Any) -> "Entrywise":
        """The same loss, over other entries that are in memory."""
        return dataclasses.replace(self, data=data, **changes)

    @functools.cached_property
    def _tiles(self) -> list[Box]:
        """In the order of the block in memory."""
        step = -1 if is_fortran(self.data.block[None]) else 1
        return [box[::step] for box in tiles(whole(self.data.block.shape[::step]), TILE)]

    def _per_start(self, values: Array) -> Array:
        return values.astype(self.data.block.dtype).reshape(-1, *(1,) * self.data.block.ndim)

    def _sums(self, box: Box, values: Array) -> Array:
        return self.data.weighed(box, values).sum(axis=tuple(range(1, values.ndim)), dtype=float)

    def _loss_of(self, models: Iterator[tuple[Box, Array]], scales: Array) -> Array:
        total = np.zeros(len(scales))
        for box, model in models:
            losses = self._losses(box, model, scales)
            total += losses.sum(axis=tuple(range(1, losses.ndim)), dtype=float)
        return self.data.team.add(total)

    def _as_errors(self, losses: Array, scales: Array) -> Array:
        return np.sqrt(2 * np.maximum(losses, 0) / self.typical_curvature) / self.norm

    def _room(self, count: int) -> list[Array]:
        if len(self._kept.get("descent", ())) != count:
            self.release()
            self._kept.update({k: self.data.empty_blocks(count) for k in ("descent", "curvature")})
        return list(self._kept.values())

    def _scratch(self, count: int) -> Array:
        self._latest[:] = [dataclasses.replace(known, fills=None) for known in self._latest[:1]]
        return self._room(count)[0]
