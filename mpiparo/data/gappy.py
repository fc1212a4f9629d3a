"""A dense tensor with missing entries.

With gaps, each index of a mode has its own normal equations. Their matrices come from contracting
the mask with the products of all pairs of components, which costs about R/2 times the data's own
contraction. At high ranks a sweep fills the gaps from the model instead: that lowers the error too,
but the more is missing, the more slowly.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpiparo.arrays import Array, Box, Shape
from mpiparo.data.contractions import Contractions
from mpiparo.data.dense import Dense
from mpiparo.data.pairs import as_square, pairs_of, weighted_pair_grams
from mpiparo.kernels.packing import grams, product_except, unpack


def solves_by_index(shape: Shape, rank: int, observed_share: float) -> bool:
    """Whether a sweep makes each index's own normal equations."""
    size = math.prod(shape)
    worth_it = rank * observed_share <= 10 or size * rank**2 <= 2**26
    return worth_it and rank**2 * max(shape) <= max(2**20, size // 8)


@dataclass(frozen=True, eq=False, kw_only=True)
class Gappy(Dense):
    """`observed` is true where this process's block has data. The block is zero elsewhere."""

    observed: Array
    has_gaps = True
    # The mask as numbers, and the latest residual with its models and their errors.
    _kept: dict[str, Array] = field(default_factory=dict, init=False)

    @functools.cached_property
    def coverage(self) -> Array:
        counts = np.zeros(sum(self.shape))
        for mode, count in enumerate(unpack(counts, self.shape)):
            others = tuple(other for other in range(len(self.shape)) if other != mode)
            count[self.box[mode]] = self.observed.sum(axis=others) / (self.size / self.shape[mode])
        return self.team.add(counts)

    def seen(self, box: Box) -> Array:
        return self.observed[box]

    def subtract(self, box: Box, model: Array, out: Array) -> Array:
        np.subtract(self.block[box], model, out=out)
        out *= self.observed[box]
        return out

    def _residuals(self, weights: Array, vectors: Array) -> tuple[Array, Contractions]:
        kept = self._kept
        known = "residual" in kept and np.array_equal(kept["weights"], weights)
        if self.team.largest(not (known and np.array_equal(kept["vectors"], vectors)))[0]:
            residual = kept.pop("residual", None)
            if residual is None or len(residual) != len(weights):
                del residual
                residual = self.empty_blocks(len(weights))
            kept["errors"] = self.errors(weights, vectors, residual)
            kept.update(residual=residual, weights=weights.copy(), vectors=vectors.copy())
        return kept["errors"].copy(), self.contract(kept["residual"])

    def residual(self, weights: Array, vectors: Array) -> Contractions:
        return self._residuals(weights[None], vectors[None])[1]

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        return self._gradient_from_residuals(weights, vectors)

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        if self.coverage.min() > 0.5:
            yield from unpack(self.coverage, self.shape)
            return
        squares = [vector**2 for vector in vectors]
        for mode, part in enumerate(self._mask().mttkrp_sweep(squares)):
            yield self.norm * part
            squares[mode] = vectors[mode] ** 2

    def overlaps(self, vectors: Array) -> Array:
        parts, rank = unpack(vectors, self.shape), vectors.shape[1]
        if not self._by_index(rank):
            return super().overlaps(vectors) * self.coverage.mean()
        gram = next(self._mask().mttkrp_sweep(pairs := [pairs_of(part) for part in parts]))
        return self.norm * as_square(np.vecdot(gram, pairs[0]))

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        return weighted_pair_grams(self, self.observed[None], factors)

    def filled(self, weights: Array, vectors: Array) -> Dense:
        self.release()
        block = self.block
        if weights.any():
            block = np.empty_like(self.block)
            for box, model in self.model_tiles(weights[None], vectors[None]):
                block[box] = np.where(self.observed[box], self.block[box], model[0])
        return Dense(block, self.grid, self.team, self.norm)

    def release(self) -> None:
        self._kept.clear()

    def _equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array, Array]]:
        if self._by_index(weights.shape[1]):
            return self._own_equations(vectors)
        return self._filled_equations(weights, packed, vectors)

    def _errors_after(self, weights: Array, vectors: Array, fit: Array, energy: Array) -> Array:
        if self._by_index(weights.shape[1]):
            return super()._errors_after(weights, vectors, fit, energy)
        return self._residuals(weights, vectors)[0]

    def _by_index(self, rank: int) -> bool:
        return solves_by_index(self.shape, rank, self.coverage.mean())

    def _mask(self) -> Contractions:
        if "mask" not in self._kept:
            self._kept["mask"] = self.observed[None].astype(self.block.dtype, order="C")
        return self.contract(self._kept["mask"])

    def _own_equations(self, vectors: list[Array]) -> Iterator[tuple[Array, Array]]:
        pairs = [pairs_of(vector) for vector in vectors]
        of_mask = self._mask().mttkrp_sweep(pairs)
        for mode, target in enumerate(self.contractions.mttkrp_sweep(vectors)):
            yield self.norm * as_square(next(of_mask)), target
            pairs[mode] = pairs_of(vectors[mode])

    def _filled_equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array, Array]]:
        filling = list(vectors)
        own, crossed = grams(vectors), grams(vectors)
        for mode, target in enumerate(self._residuals(weights, packed)[1].mttkrp_sweep(vectors)):
            of_model = product_except(crossed, mode) @ (weights[..., None] * filling[mode])
            yield product_except(own, mode), target + of_model
            own[mode] = vectors[mode] @ vectors[mode].mT
            crossed[mode] = vectors[mode] @ filling[mode].mT
