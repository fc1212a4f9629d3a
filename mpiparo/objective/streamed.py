"""Any loss on streamed data, at one read a sweep.

A read gives a model's error, and every mode's gradient and normal equations there. What the update
of one mode does to the gradients of the later ones is not read but predicted. The prediction gives
each component weights of its own that are a product of one vector for each mode, so that Gram
matrices suffice. It only sets the pace: where no mode moves, the equations are exact.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.data.core import Approximation
from mpiparo.data.pairs import as_square, pairs_of
from mpiparo.data.streamed import Streamed
from mpiparo.data.streaming import sketch_shape
from mpiparo.data.tensor import TensorData
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import grams, pack, product_except, unpack
from mpiparo.kernels.unfolding import Unfolding, partial_size
from mpiparo.objective.datafit import FactorUpdate, Look, Measures, Remarks
from mpiparo.objective.general import GeneralLoss
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.rank1.target import Contractible

# A search of the residual looks for one term.
_RESIDUAL_RANK = 4
_OUTLIERS_KEPT = (
    "streamed data keeps its outliers, as with --keep-outliers, so a component may follow a very "
    "large one. Hide known outliers with NaN or --mask."
)


@dataclass(frozen=True, eq=False)
class _Reading:
    """What a read found of a batch of models. `grams` is None where all entries count alike."""

    weights: Array
    vectors: Array
    errors: Array
    relative_errors: Array
    descent: list[Array]
    grams: list[Array] | None


@dataclass(frozen=True, eq=False)
class StreamedLoss(GeneralLoss):
    data: Streamed
    # The last model that was kept, and the last that was tried.
    _readings: list[_Reading] = field(default_factory=list, init=False)

    def most_at_once(self) -> int:
        return 8

    def errors(self, weights: Array, vectors: Array, dtype: Any = None) -> Array:
        known = self._known(weights, vectors)
        return known.errors.copy() if known else super().errors(weights, vectors, dtype)

    def errors_to_sweep(self, weights: Array, vectors: Array) -> Array:
        return self._read(weights, vectors).errors.copy()

    def relative_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        known = self._known(weights, vectors)
        return known.relative_errors if known else super().relative_errors(weights, vectors, errors)

    def scales(self, weights: Array, vectors: Array) -> Array:
        """A residual's scale comes from a sample of the entries."""
        if not self.loss.follows_residual:
            return super().scales(weights, vectors)
        return self.sampled_scales(weights, vectors)

    def equations(self, weights: Array, parts: list[Array], mode: int, scales: Array) -> Equations:
        found = self._read(weights, pack(parts))
        if found.grams:
            gram = found.grams[mode]
        else:
            shared = product_except(grams(parts), mode)[..., None]
            gram = np.broadcast_to(shared, (*shared.shape[:3], self.data.shape[mode]))
        target = normal.times(gram, weights[..., None] * parts[mode]) + found.descent[mode]
        return Equations(gram, target, self.data.team)

    def swept(self, weights: Array, vectors: Array, update: FactorUpdate) -> tuple[Array, Array]:
        found, old = self._read(weights, vectors), unpack(vectors, self.data.shape)
        roots = (
            [np.sqrt(normal.diagonal(g)) for g in found.grams] if found.grams else [1.0] * len(old)
        )
        lengths = np.linalg.norm(roots[0] * old[0], axis=-1, keepdims=True) + 1e-100
        before = [root * part / lengths for root, part in zip(roots, old, strict=True)]
        own, crossed, parts, sizes = grams(before), grams(before), list(old), weights
        for mode, root in enumerate(roots):
            factor, shared = sizes[..., None] * old[mode], product_except(own, mode)
            change = product_except(crossed, mode) @ (root * weights[..., None] * old[mode])
            descent = found.descent[mode] + root * (change - shared @ (root * factor))
            gram = found.grams[mode] if found.grams else shared
            equations = Equations(gram, normal.times(gram, factor) + descent, self.data.team)
            sizes, parts[mode] = self.data.unit(mode, update(mode, equations, factor), old[mode])
            after = root * parts[mode] / lengths
            own[mode], crossed[mode] = after @ after.mT, after @ before[mode].mT
        return sizes, pack(parts)

    def curvature(self, weights: Array, vectors: Array) -> Array:
        parts = unpack(vectors, self.data.shape)
        return normal.between(self.equations(weights, parts, 0, np.empty(0)).gram, parts[0])

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        """Its compression, which takes no further reads."""
        if self.data.is_sketched:
            compressed = self.data.sketch().around(vectors).approximation().contractions
            return self.data.less(compressed, weights, unpack(vectors, self.data.shape))
        scales = self.scales(weights[None], vectors[None])

        def residuals(own: GeneralLoss, box: Box, x: Array) -> Array:
            return own.residuals_at(box, x, scales)[0] / self.typical_curvature

        return self._compressed(weights, vectors, residuals, _RESIDUAL_RANK).contractions

    def filled(self, weights: Array, vectors: Array) -> TensorData:
        def values(own: GeneralLoss, box: Box, x: Array) -> Array:
            return np.where(own.data.seen(box), self.loss.linearised(own.data.block[box]), x[0])

        return self._compressed(weights, vectors, values, len(weights))

    def remark(self, weights: Array, vectors: Array, remarks: Remarks) -> float:
        remarks.warnings += [_OUTLIERS_KEPT] * self.loss.is_robust
        return super().remark(weights, vectors, remarks)

    def _compressed(
        self,
        weights: Array,
        vectors: Array,
        values: Callable[[GeneralLoss, Box, Array], Array],
        rank: int,
    ) -> Approximation:
        """That of some values, which depend on the data and on one model."""

        def change(piece: TensorData) -> TensorData:
            own, block = self._on(piece), np.empty_like(piece.block)
            for box, x in own.model_tiles(weights[None], vectors[None]):
                block[box] = values(own, box, x)
            return piece.replaced(block=block)

        shape = sketch_shape(self.data.shape, rank, self.data.cost.room / 4, least=2)
        assert shape is not None
        return self.data.changed(change).compressed(shape, self.norm).approximation()

    def _on(self, data: TensorData, **changes: Any) -> GeneralLoss:
        """The same loss, over entries that are in memory."""
        own = {f.name: getattr(self, f.name) for f in dataclasses.fields(GeneralLoss) if f.init}
        own.update(changes, data=data)
        return GeneralLoss(**own)

    def _known(self, weights: Array, vectors: Array) -> _Reading | None:
        for found in self._readings:
            same = np.array_equal(found.weights, weights) and np.array_equal(found.vectors, vectors)
            if not self.data.team.largest(not same)[0]:
                return found
        return None

    def _read(self, weights: Array, vectors: Array) -> _Reading:
        if known := self._known(weights, vectors):
            self._readings[:] = [known]
            return known
        del self._readings[:-1]
        data, scales, parts = (
            self.data,
            self.scales(weights, vectors),
            unpack(vectors, self.data.shape),
        )
        is_even = self.loss == SQUARES and not (data.has_gaps or data.is_weighted)
        pairs = pairs_of(vectors[..., : 0 if is_even else None])
        sums, descent, products = np.zeros((2, len(weights))), 0 * vectors, np.zeros(pairs.shape)
        for piece in data.pieces():
            found, slopes, curvatures = self._on(piece).expanded(
                weights, vectors, scales, "descent"
            )
            sums += found
            _add_mttkrps(descent, slopes, parts, piece)
            if not is_even:
                _add_mttkrps(products, curvatures, unpack(pairs, data.shape), piece)
        losses, squares = data.team.add(sums)
        reading = _Reading(
            weights.copy(),
            vectors.copy(),
            self._as_errors(losses, scales),
            np.sqrt(squares) / data.norm,
            unpack(data.team.add(np.ascontiguousarray(descent)) / self.norm, data.shape),
            None if is_even else [*map(as_square, unpack(data.team.add(products), data.shape))],
        )
        self._readings.append(reading)
        return reading


def _add_mttkrps(total: Array, blocks: Array, parts: list[Array], piece: TensorData) -> None:
    capacity = max(1, piece.block.size // partial_size(piece.block.shape))
    found = Unfolding(blocks, piece.box, capacity).mttkrps(parts)
    for own, side, terms in zip(unpack(total, piece.shape), piece.box, found, strict=True):
        own[..., side] += terms


class StreamedSquares(StreamedLoss):
    """Unweighted least squares, whose errors are relative errors."""

    is_quadratic = True

    @classmethod
    def of_data(cls, data: Streamed) -> Self:
        """Unlike `of`, this takes no read."""
        count = data.observed_share * data.size
        sizes = {"magnitude": data.norm / math.sqrt(count), "total_weight": count}
        return cls(data, data.norm, typical_curvature=1.0, **sizes)  # type: ignore[arg-type]

    def relative_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return errors

    def curvature(self, weights: Array, vectors: Array) -> Array:
        if self.data.has_gaps:
            return super().curvature(weights, vectors)
        return self.data.overlaps(vectors)

    def measure(self, weights: Array, vectors: Array, look: Look) -> Measures:
        return least_squares(self.data).measure(weights, vectors, look)
