"""A dense tensor under entry weights, or a loss other than least squares.

Its "error" is √(2F/c) / norm for the objective F = Σ w ℓ(y, x), with c the typical curvature of
w ℓ. So it behaves like a relative error in any units, and solvers need not know the difference.
A sweep is reweighted least squares: each mode gets the normal equations of F's local parabola.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape, tiles, whole
from mpiparo.data.contractions import Contractions
from mpiparo.data.dense import Dense
from mpiparo.data.pairs import weighted_pair_grams
from mpiparo.data.rows import Spread
from mpiparo.data.tensor import FactorUpdate
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.kernels.rebuild import Turn, is_fortran, squared_norms
from mpiparo.objective.losses import Loss
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.losses.robust import robust_scales


@dataclass(frozen=True, eq=False, kw_only=True)
class Lossy(Dense):
    """`plain` is the same data under least squares, and `entry_weights` is laid out like its block.

    `magnitude` is the data's mean magnitude, and `total_weight` that of all observed entries.
    """

    plain: Dense
    loss: Loss
    entry_weights: Array | None
    curvature: float
    magnitude: float
    total_weight: float
    # What penalties are multiplied by, so that zeros around the data do not strengthen them.
    penalty_share: float = 1.0
    noise: Noise = field(default_factory=Noise)
    _kept: list[Array] = field(default_factory=list, init=False)

    @functools.cached_property
    def coverage(self) -> Array:
        return self.plain.coverage

    @property
    def shape(self) -> Shape:
        return self.plain.shape

    @property
    def data_shape(self) -> Shape:
        return self.plain.data_shape

    @property
    def spread(self) -> Spread | None:
        return self.plain.spread

    def spread_out(self, modes: Collection[int]) -> Self:
        plain = self.plain.spread_out(modes)
        return self if plain is self.plain else dataclasses.replace(self, plain=plain)

    def contract(self, blocks: Array, room: float = 1.0, least: int = 0) -> Contractions:
        return dataclasses.replace(self.plain.contract(blocks, room, least), scale=1 / self.norm)

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        return self.plain.model_tiles(weights * (self.norm / self.plain.norm), vectors, dtype, turn)

    def slice_sums(self, pieces: Iterable[tuple[Box, Array]]) -> list[Array]:
        return self.plain.slice_sums(pieces)

    def seen(self, box: Box) -> Array:
        return self.plain.seen(box)

    def places(self, where: Array) -> list[Array]:
        return self.plain.places(where)

    def observed_residuals(self, weights: Array, vectors: Array) -> Array:
        return self._loss_residuals(weights, vectors)[0][self.seen(whole(self.block.shape))]

    def subtract(self, box: Box, model: Array, out: Array) -> Array:
        return self.plain.subtract(box, model, out)

    def objective(self, errors: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            stored = self.curvature / 2 * (self.norm * errors) ** 2
            return np.ldexp(stored, self.loss.degree * self.exponent)

    def errors(
        self,
        weights: Array,
        vectors: Array,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        return self.errors_at(weights, vectors, self.scales(weights, vectors), dtype)

    def errors_at(
        self, weights: Array, vectors: Array, scales: Array, dtype: DTypeLike | None = None
    ) -> Array:
        """The errors, with the loss's scale given."""
        return self._as_errors(self.total_loss(weights, vectors, scales, dtype))

    def total_loss(
        self, weights: Array, vectors: Array, scales: Array, dtype: DTypeLike | None = None
    ) -> Array:
        """In stored units."""
        return self._loss_of(self.model_tiles(weights, vectors, dtype), scales)

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        model = weights[None], vectors[None]
        scales, tiles = self.scales(*model), self.model_tiles(*model, float)
        return self.plain.slice_sums(
            (box, self._weighed(box, self.loss.values(self.block[box], x, scales))[0])
            for box, x in tiles
        )

    def plain_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        squares = np.zeros(len(weights))
        for box, model in self.model_tiles(weights, vectors, float):
            squares += squared_norms(self.subtract(box, self.loss.expected(model), model))
        return self.plain.errors_from(squares)

    def scales(self, weights: Array, vectors: Array) -> Array:
        """The loss's `scale` for each model, shaped to go with a batch of tiles."""
        if not self.loss.follows_residual:
            return self._per_start(np.full(len(weights), self.magnitude))
        residuals = self._room(len(weights))[0]
        for box, model in self.model_tiles(weights, vectors):
            self.subtract(box, model, residuals[:, *box])
        return self._scales_of(residuals)

    def residual(self, weights: Array, vectors: Array) -> Contractions:
        return self.contract(self._loss_residuals(weights, vectors))

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        scales = self.scales(weights, vectors)
        descent = self.contract(self._derivatives(weights, vectors, scales)[0])
        return self.errors_at(weights, vectors, scales), descent.mttkrps(
            unpack(vectors, self.shape)
        )

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        parts, scales = unpack(vectors, self.shape), self.scales(weights, vectors)
        for mode in range(len(parts)):
            equations = self.equations(weights, parts, mode, scales)
            factor = update(mode, equations, weights[..., None] * parts[mode])
            weights, parts[mode] = self.plain.unit(mode, factor, parts[mode])
        return weights, pack(parts), self.errors(weights, pack(parts))

    def equations(self, weights: Array, parts: list[Array], mode: int, scales: Array) -> Equations:
        """One mode's, for the parabola at these models."""
        descent, curvature = self._derivatives(weights, pack(parts), scales)
        gram = self.plain.weighted_grams(curvature, parts, mode)
        at_model = normal.times(gram, weights[..., None] * parts[mode])
        return Equations(
            gram,
            at_model + self.contract(descent).mttkrp(parts, mode),
            self.plain.factor_team_of(mode),
        )

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        return self.plain.shares_seen(vectors)

    def overlaps(self, vectors: Array) -> Array:
        return self.plain.overlaps(vectors)

    def curvatures(self, weights: Array, vectors: Array) -> Array:
        """The overlaps, with each entry weighted by the loss's curvature at these models."""
        parts, mode = unpack(vectors, self.shape), int(np.argmin(self.shape))
        curvature = self._derivatives(weights, vectors, self.scales(weights, vectors))[1]
        return normal.between(self.plain.weighted_grams(curvature, parts, mode), parts[mode])

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        model = split_weights(pack(factors), self.shape)
        return weighted_pair_grams(self, self._derivatives(*model, self.scales(*model))[1], factors)

    def filled(self, weights: Array, vectors: Array) -> Dense:
        self.release()
        block = np.empty_like(self.block)
        for box, model in self.model_tiles(weights[None], vectors[None]):
            block[box] = np.where(self.seen(box), self.loss.linearised(self.block[box]), model[0])
        return Dense(block, self.grid, self.team, self.norm)

    def release(self) -> None:
        self._kept.clear()
        self.plain.release()

    def judge_residuals(self, residue: Array, residual: Array, mu: Array | None) -> Array:
        """The errors of PARO's residuals. With `mu`, its residue is changed to suit the loss.

        Least squares leaves f = y − v, for the point v at which the dual step takes its prox.
        """
        follows = self.loss.follows_residual
        scales = self._scales_of(residual) if follows else self.scales(residual, residual)
        if mu is not None:
            step, mu = self._per_start(mu / (1 - mu) / self.curvature), self._per_start(mu)
            for box in self._tiles:
                y, f = self.block[box], residue[:, *box]
                v = y - f
                np.divide(self.loss.prox(y, v, self._weighed(box, step), scales) - v, mu, out=f)
        models = ((box, self.block[box] - residual[:, *box]) for box in self._tiles)
        return self._as_errors(self._loss_of(models, scales))

    @functools.cached_property
    def _tiles(self) -> list[Box]:
        step = -1 if is_fortran(self.block[None]) else 1
        return [box[::step] for box in tiles(whole(self.block.shape[::step]), TILE)]

    def _weighed(self, box: Box, values: Array | float) -> Array:
        if self.entry_weights is not None:
            values = values * self.entry_weights[box]
        observed = getattr(self.plain, "observed", None)
        return np.asarray(values if observed is None else values * observed[box])

    def _per_start(self, values: Array) -> Array:
        return values.astype(self.block.dtype).reshape(-1, *(1,) * self.block.ndim)

    def _sums(self, box: Box, values: Array) -> Array:
        return self._weighed(box, values).sum(axis=tuple(range(1, values.ndim)), dtype=float)

    def _loss_of(self, models: Iterator[tuple[Box, Array]], scales: Array) -> Array:
        total = np.zeros(len(scales))
        for box, model in models:
            total += self._sums(box, self.loss.values(self.block[box], model, scales))
        return self.team.add(total)

    def _as_errors(self, objectives: Array) -> Array:
        return np.sqrt(2 * np.maximum(objectives, 0) / self.curvature) / self.norm

    def _scales_of(self, residuals: Array) -> Array:
        def sums(bounds: Array) -> Array:
            found, bounds = np.zeros((2, len(bounds))), self._per_start(bounds)
            for box in self._tiles:
                squares = np.square(residuals[:, *box])
                beyond = squares > bounds
                squares *= ~beyond
                found += self._sums(box, squares), self._sums(box, beyond)
            return self.team.add(found) / self.total_weight

        return self._per_start(robust_scales(sums, len(residuals), self.precision * self.magnitude))

    def _loss_residuals(self, weights: Array, vectors: Array) -> Array:
        """Of one model, good until the next call."""
        model = weights[None], vectors[None]
        scales, room = self.scales(*model), self._room(1)[0]
        for box, x in self.model_tiles(*model):
            found = self.loss.residuals(self.block[box], x, scales)
            room[:, *box] = self._weighed(box, found / self.curvature)
        return room

    def _room(self, count: int) -> list[Array]:
        if not self._kept or len(self._kept[0]) != count:
            self._kept.clear()
            self._kept.extend(self.empty_blocks(count) for _ in range(2))
        return self._kept

    def _derivatives(self, weights: Array, vectors: Array, scales: Array) -> list[Array]:
        """−wℓ′/c and the curvature wℓ″/c, good until the next call."""
        room = self._room(len(weights))
        for box, model in self.model_tiles(weights, vectors):
            found = self.loss.derivatives(self.block[box], model, scales)
            factor = self._weighed(box, self.block.dtype.type(1 / self.curvature))
            for values, out in zip(found, room, strict=True):
                np.multiply(values, factor, out=out[:, *box])
        return room
