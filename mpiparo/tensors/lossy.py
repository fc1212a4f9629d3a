"""A dense tensor under entry weights, or a loss other than least squares.

Its "error" is √(2F/c) / norm for the objective F = Σ w ℓ(y, x), with c the typical curvature of
w ℓ. So it behaves like a relative error in any units, and solvers need not know the difference.
A sweep is reweighted least squares: each mode gets the normal equations of F's local parabola.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, tiles, whole
from mpiparo.errors import InputError
from mpiparo.kernels import normal
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.kernels.rebuild import is_fortran, squared_norms
from mpiparo.rank1.vectors import unit
from mpiparo.tensors.contractions import Contractions
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.equations import Equations
from mpiparo.tensors.losses import SQUARES, Loss
from mpiparo.tensors.losses.robust import robust_scales
from mpiparo.tensors.pairs import as_square, pairs_of, weighted_pair_grams
from mpiparo.tensors.tensor import FactorUpdate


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
    _kept: list[Array] = field(default_factory=list, init=False)

    @functools.cached_property
    def coverage(self) -> Array:
        return self.plain.coverage

    def seen(self, box: Box) -> Array:
        return self.plain.seen(box)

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
        return self._errors_of(self.model_tiles(weights, vectors, dtype), scales)

    def entry_losses(self, weights: Array, vectors: Array) -> Iterator[tuple[Box, Array]]:
        """Yield tiles of the weighted loss. Collective."""
        scales = self.scales(weights, vectors)
        for box, model in self.model_tiles(weights, vectors, float):
            yield box, self._weighed(box, self.loss.values(self.block[box], model, scales))[0]

    def plain_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        squares = np.zeros(len(weights))
        for box, model in self.model_tiles(weights, vectors, float):
            squares += squared_norms(self.subtract(box, self.loss.expected(model), model))
        return self.plain.errors_from(squares)

    def scales(self, weights: Array, vectors: Array) -> Array:
        """The loss's `scale` for each model, shaped to go with a batch of tiles."""
        if not self.loss.follows_misfit:
            return self._per_start(np.full(len(weights), self.magnitude))
        misfits = self._room(len(weights))[0]
        for box, model in self.model_tiles(weights, vectors):
            self.subtract(box, model, misfits[:, *box])
        return self._scales_of(misfits)

    def misfit(self, weights: Array, vectors: Array) -> Contractions:
        model = weights[None], vectors[None]
        return self._derivatives(*model, self.scales(*model))[0]

    def slopes(self, weights: Array, vectors: Array, expected: Array) -> tuple[Array, Array]:
        scales = self.scales(weights, vectors)
        descent = self._derivatives(weights, vectors, scales)[0]
        return self.errors_at(weights, vectors, scales), descent.gradients(
            unpack(vectors, self.shape)
        )

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        parts, scales = unpack(vectors, self.shape), self.scales(weights, vectors)
        for mode in range(len(parts)):
            equations = self.equations(weights, parts, mode, scales)
            factor = update(mode, equations, weights[..., None] * parts[mode])
            weights, parts[mode] = unit(factor, parts[mode])
        return weights, pack(parts), self.errors(weights, pack(parts))

    def equations(self, weights: Array, parts: list[Array], mode: int, scales: Array) -> Equations:
        """One mode's, for the parabola at these models."""
        descent, curvature = self._derivatives(weights, pack(parts), scales)
        pairs = [part if n == mode else pairs_of(part) for n, part in enumerate(parts)]
        # Only the count of this mode's vectors is used.
        pairs[mode] = np.broadcast_to(0.0, (*pairs[mode - 1].shape[:2], self.shape[mode]))
        gram = self.norm * as_square(curvature.gradient(pairs, mode))
        at_model = normal.times(gram, weights[..., None] * parts[mode])
        return Equations(gram, at_model + descent.gradient(parts, mode), self.crew)

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        return self.plain.shares_seen(vectors)

    def overlaps(self, vectors: Array) -> Array:
        return self.plain.overlaps(vectors)

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        model = split_weights(pack(factors), self.shape)
        self._derivatives(*model, self.scales(*model))
        return weighted_pair_grams(self, self._kept[1], factors)

    def filled(self, weights: Array, vectors: Array) -> Dense:
        self.release()
        block = np.empty_like(self.block)
        for box, model in self.model_tiles(weights[None], vectors[None]):
            block[box] = np.where(self.seen(box), self.loss.linearised(self.block[box]), model[0])
        return Dense(block, self.grid, self.team, self.norm)

    def release(self) -> None:
        self._kept.clear()
        self.plain.release()

    def judge_misfits(self, residue: Array, misfit: Array, mu: Array | None) -> Array:
        """The errors of PARO's misfits. With `mu`, its residue is changed to suit the loss.

        Least squares leaves f = y − v, for the point v at which the dual step takes its prox.
        """
        follows = self.loss.follows_misfit
        scales = self._scales_of(misfit) if follows else self.scales(misfit, misfit)
        if mu is not None:
            step, mu = self._per_start(mu / (1 - mu) / self.curvature), self._per_start(mu)
            for box in self._tiles:
                y, f = self.block[box], residue[:, *box]
                v = y - f
                np.divide(self.loss.prox(y, v, self._weighed(box, step), scales) - v, mu, out=f)
        return self._errors_of(((b, self.block[b] - misfit[:, *b]) for b in self._tiles), scales)

    @functools.cached_property
    def _tiles(self) -> list[Box]:
        step = -1 if is_fortran(self.block[None]) else 1
        return [box[::step] for box in tiles(whole(self.block.shape[::step]), TILE)]

    def _weighed(self, box: Box, values: Array | float) -> Array:
        if self.entry_weights is not None:
            values = values * self.entry_weights[box]
        return np.asarray(values * self.seen(box) if self.plain.has_gaps else values)

    def _per_start(self, values: Array) -> Array:
        return values.astype(self.block.dtype).reshape(-1, *(1,) * len(self.shape))

    def _sums(self, box: Box, values: Array) -> Array:
        return self._weighed(box, values).sum(axis=tuple(range(1, values.ndim)), dtype=float)

    def _errors_of(self, models: Iterator[tuple[Box, Array]], scales: Array) -> Array:
        total = np.zeros(len(scales))
        for box, model in models:
            total += self._sums(box, self.loss.values(self.block[box], model, scales))
        return np.sqrt(2 * np.maximum(self.team.add(total), 0) / self.curvature) / self.norm

    def _scales_of(self, misfits: Array) -> Array:
        def sums(bounds: Array) -> Array:
            found, bounds = np.zeros((2, len(bounds))), self._per_start(bounds)
            for box in self._tiles:
                squares = np.square(misfits[:, *box])
                beyond = squares > bounds
                squares *= ~beyond
                found += self._sums(box, squares), self._sums(box, beyond)
            return self.team.add(found) / self.total_weight

        return self._per_start(robust_scales(sums, len(misfits), self.precision * self.magnitude))

    def _room(self, count: int) -> list[Array]:
        if not self._kept or len(self._kept[0]) != count:
            self._kept.clear()
            self._kept.extend(self.empty_blocks(count) for _ in range(2))
        return self._kept

    def _derivatives(self, weights: Array, vectors: Array, scales: Array) -> list[Contractions]:
        """−wℓ′/c and the curvature wℓ″/c, good until the next call."""
        room = self._room(len(weights))
        for box, model in self.model_tiles(weights, vectors):
            found = self.loss.derivatives(self.block[box], model, scales)
            factor = self._weighed(box, self.block.dtype.type(1 / self.curvature))
            for values, out in zip(found, room, strict=True):
                np.multiply(values, factor, out=out[:, *box])
        return [self.contract(blocks) for blocks in room]


def under_loss(plain: Dense, loss: Loss, entry_weights: Array | None) -> Dense:
    """The tensor as a loss and weights judge it. Collective."""
    if plain.is_zero or (loss == SQUARES and entry_weights is None):
        return plain
    return as_lossy(plain, loss, entry_weights)


def as_lossy(plain: Dense, loss: Loss, entry_weights: Array | None) -> Lossy:
    """Even under plain least squares. Collective."""
    sums = np.zeros(4)
    for box in tiles(whole(plain.block.shape), TILE):
        y, seen = plain.block[box].astype(float), plain.seen(box)
        w = seen if entry_weights is None else seen * entry_weights[box]
        sums += seen.sum(), w.sum(dtype=float), (w * np.abs(y)).sum(), (w * y * y).sum()
    count, weight, *moments = plain.team.add(sums).tolist()
    magnitude, square = (moment / weight or 1.0 for moment in moments)
    loss = loss.for_data_over(plain.exponent)
    return Lossy(
        plain.block,
        plain.grid,
        plain.team,
        plain.norm if loss.degree else 2 * math.sqrt(count),
        plain.nodes,
        exponent=plain.exponent,
        plain=plain,
        loss=loss,
        entry_weights=entry_weights,
        curvature=loss.typical_curvature(magnitude, square) * weight / count,
        magnitude=magnitude,
        total_weight=weight,
    )


def check_range(plain: Dense, loss: Loss) -> None:
    """Refuse data that the loss has no meaning for, with an entry's position. Not collective."""
    for box in tiles(whole(plain.block.shape), TILE) if math.isfinite(loss.lowest) else ():
        y = np.ldexp(plain.block[box].astype(float), plain.exponent)
        if len(bad := np.argwhere((y < loss.lowest) | (y > loss.highest))):
            index = [a.start + b.start + i for a, b, i in zip(plain.box, box, bad[0], strict=True)]
            raise InputError(
                f"the data is {y[*bad[0]]:g} at index ({', '.join(map(str, index))}), counted "
                f"from 0, but --loss {loss} takes {loss.takes}. Correct such entries, mark them "
                "as missing, or choose another loss."
            )
    if not loss.degree and (plain.is_zero or plain.exponent):
        raise InputError(
            f"the data is zero throughout, which has no finite model under --loss {loss}. "
            "Check the data."
        )
