"""Any loss and any entry weights, evaluated entry by entry (generalised CP).

The error is √(2F/c) / norm for F = Σ w ℓ(y, x), with c the typical curvature of w ℓ. A sweep is
reweighted least squares: each mode gets the normal equations of F's local parabola.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, tiles, whole
from mpiparo.data.pairs import weighted_pair_grams
from mpiparo.data.tensor import TensorData
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.kernels.rebuild import is_fortran, squared_norms
from mpiparo.objective.datafit import Datafit, FactorUpdate, Look, Measures, Remarks
from mpiparo.objective.losses.robust import robust_scales
from mpiparo.objective.losses.squares import Loss

_IN_LOGITS = (
    "The model is in logits. The relative error compares the data with the probabilities "
    "1/(1 + exp(-model))."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralLoss(Datafit):
    """`magnitude` is the data's mean magnitude, and `total_weight` that of all observed entries."""

    typical_curvature: float
    magnitude: float
    total_weight: float
    is_quadratic = False

    @classmethod
    def of(cls, data: TensorData, loss: Loss, norm: float = 0.0) -> Self:
        """A `norm` replaces the data's own. Collective."""
        sums = np.zeros(4)
        for box in data.tiles():
            y, w = data.block[box].astype(float), data.weighed(box, seen := data.seen(box))
            sums += seen.sum(), w.sum(dtype=float), (w * np.abs(y)).sum(), (w * y * y).sum()
        count, weight, *moments = data.team.add(sums).tolist()
        if data.has_implicit_cells:
            ones = [np.ones((1, size)) for size in data.shape]
            zeros = float((data.cell_sums(ones, 0) * ones[0]).sum()) - data.grid.shape[0]
            count, weight = count + zeros, weight + zeros
        # Every entry of a new sample may be an outlier.
        weight = weight or 1.0
        magnitude, square = (moment / weight or 1.0 for moment in moments)
        loss = loss.for_data_over(data.exponent)
        norm = norm or (data.norm if loss.degree else 2 * math.sqrt(count))
        return cls(
            data,
            norm,
            loss=loss,
            noise=loss.noise(magnitude, square, norm, count),
            penalty_share=magnitude**2 / square if loss.needs_positive_model else 1.0,
            typical_curvature=loss.typical_curvature(magnitude, square) * weight / count,
            magnitude=magnitude,
            total_weight=weight,
        )

    def errors(self, weights: Array, vectors: Array, dtype: DTypeLike | None = None) -> Array:
        return self._errors_at(weights, vectors, self.scales(weights, vectors), dtype)

    def total_loss(
        self, weights: Array, vectors: Array, scales: Array, dtype: DTypeLike | None = None
    ) -> Array:
        """In stored units."""
        return self._loss_of(self.model_tiles(weights, vectors, dtype), scales)

    def scales(self, weights: Array, vectors: Array) -> Array:
        """The loss's `scale` for each model, shaped to go with a batch of tiles."""
        if not self.loss.follows_residual:
            return self._per_start(np.full(len(weights), self.magnitude))
        residuals = self._room(len(weights))[0]
        for box, model in self.model_tiles(weights, vectors):
            self.data.subtract(box, model, residuals[:, *box])
        return self.scales_of(residuals)

    def relative_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        data, squares = self.data, np.zeros(len(weights))
        for box, model in self.model_tiles(weights, vectors, float):
            squares += squared_norms(data.subtract(box, self.loss.expected(model), model))
        return np.sqrt(data.team.add(squares) / data.norm**2)

    def value(self, errors: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            stored = self.typical_curvature / 2 * (self.norm * errors) ** 2
            return np.ldexp(stored, self.loss.degree * self.data.exponent)

    def mean_in_data_units(self, mean_loss: float, scales: Array) -> float:
        return float(np.ldexp(mean_loss, self.loss.degree * self.data.exponent))

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        scales, parts = self.scales(weights, vectors), unpack(vectors, self.data.shape)
        descent = self.contract(self._derivatives(weights, vectors, scales)[0])
        return self._errors_at(weights, vectors, scales), descent.mttkrps(parts)

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        model = self.swept(weights, vectors, update)
        return *model, self.errors_to_sweep(*model)

    def swept(self, weights: Array, vectors: Array, update: FactorUpdate) -> tuple[Array, Array]:
        parts, scales = unpack(vectors, self.data.shape), self.scales(weights, vectors)
        for mode in range(len(parts)):
            equations = self.equations(weights, parts, mode, scales)
            factor = update(mode, equations, weights[..., None] * parts[mode])
            weights, parts[mode] = self.data.unit(mode, factor, parts[mode])
        return weights, pack(parts)

    def equations(self, weights: Array, parts: list[Array], mode: int, scales: Array) -> Equations:
        """One mode's, for the parabola at these models."""
        descent, curvature = self._derivatives(weights, pack(parts), scales)
        gram = self.data.weighted_grams(curvature, parts, mode)
        at_model = normal.times(gram, weights[..., None] * parts[mode])
        target = at_model + self.contract(descent).mttkrp(parts, mode)
        return Equations(gram, target, self.data.factor_team_of(mode))

    def curvature(self, weights: Array, vectors: Array) -> Array:
        parts, mode = unpack(vectors, self.data.shape), int(np.argmin(self.data.shape))
        curvature = self._derivatives(weights, vectors, self.scales(weights, vectors))[1]
        return normal.between(self.data.weighted_grams(curvature, parts, mode), parts[mode])

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        model = split_weights(pack(factors), self.data.shape)
        curvature = self._derivatives(*model, self.scales(*model))[1]
        return weighted_pair_grams(self.data, curvature, factors)

    def prox(self, residue: Array, residual: Array, mu: Array | None, errors: Array) -> Array:
        """Least squares leaves f = y − v, for the point v at which the dual step takes its prox."""
        data, follows = self.data, self.loss.follows_residual
        scales = self.scales_of(residual) if follows else self.scales(residual, residual)
        if mu is not None:
            step, mu = self._per_start(mu / (1 - mu) / self.typical_curvature), self._per_start(mu)
            for box in self._tiles:
                y, f = data.block[box], residue[:, *box]
                v = y - f
                np.divide(self.loss.prox(y, v, data.weighed(box, step), scales) - v, mu, out=f)
        models = ((box, data.block[box] - residual[:, *box]) for box in self._tiles)
        return self._as_errors(self._loss_of(models, scales), scales)

    def stored_residual(self, weights: Array, vectors: Array) -> Array:
        """Good until the next call."""
        model = weights[None], vectors[None]
        scales, room = self.scales(*model), self._room(1)[0]
        for box, x in self.model_tiles(*model):
            room[:, *box] = self.residuals_at(box, x, scales) / self.typical_curvature
        return room[0]

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        data, model = self.data, (weights[None], vectors[None])
        scales, tiles = self.scales(*model), self.model_tiles(*model, float)
        return data.slice_sums((box, self._losses(box, x, scales)[0]) for box, x in tiles)

    def measure(self, weights: Array, vectors: Array, look: Look) -> Measures:
        data, model, squares = self.data, (weights[None], vectors[None]), np.zeros(1)
        if data.has_implicit_cells:
            return super().measure(weights, vectors, look)
        scales = self.scales(*model)

        def losses(box: Box, x: Array) -> Array:
            residuals = data.subtract(box, self.loss.expected(x), np.empty_like(x))
            look(box, x[0], residuals[0])
            squares[:] += squared_norms(residuals)
            return self._losses(box, x, scales)[0]

        sums = data.slice_sums((box, losses(box, x)) for box, x in self.model_tiles(*model, float))
        error = self._as_errors(sums[0].sum()[None], scales).item()
        return error, math.sqrt(data.team.add(squares).item()) / data.norm, sums

    def expanded(self, weights: Array, vectors: Array, scales: Array) -> tuple[Array, Array, Array]:
        """This process's sums of the loss and of the squared residuals, and the `_derivatives`."""
        room, sums = self._room(len(weights)), np.zeros((2, len(weights)))
        for box, x in self.model_tiles(weights, vectors):
            for factors, out in zip(self._slopes(box, x, scales), room, strict=True):
                np.multiply(*factors, out=out[:, *box])
            sums[0] += self._losses(box, x, scales).reshape(len(x), -1).sum(axis=1, dtype=float)
            sums[1] += squared_norms(self.data.subtract(box, self.loss.expected(x), x))
        return sums, room[0], room[1]

    def counts(self) -> list[Array]:
        data, counts = self.data, self.data.counts()
        if not data.is_weighted:
            return counts
        sums = data.slice_sums((box, data.weighed(box, data.seen(box))) for box in data.tiles())
        return [own * (counts[0].sum() / self.total_weight) for own in sums]

    def remark(self, weights: Array, vectors: Array, remarks: Remarks) -> float:
        loss, exponent = self.loss, self.data.exponent
        curvature = math.ldexp(self.typical_curvature, (loss.degree - 2) * exponent)
        remarks.notes += [_IN_LOGITS] * (not loss.degree)
        if loss.needs_positive_model:
            self._remark_on_floor(weights[None], vectors[None], remarks)
        if not loss.threshold_in_scales:
            return curvature
        scale = math.ldexp(self.scales(weights[None], vectors[None]).item(), exponent)
        remarks.options["threshold"] = threshold = loss.threshold_in_scales * scale
        remarks.notes.append(f"Huber's threshold came to {threshold:.4g}.")
        return curvature * scale

    def _remark_on_floor(self, weights: Array, vectors: Array, remarks: Remarks) -> None:
        """Solvers see a loss that stays finite, and the result states the real one."""
        data, scales, sums = self.data, self.scales(weights, vectors), np.zeros(2)
        for box, x in self.model_tiles(weights, vectors, float):
            excess = self.loss.beyond_floor(data.block[box], x, scales)
            sums += (excess > 0).sum(), self._sums(box, excess)[0]
        count, total = data.team.add(sums).tolist()
        remarks.excess = float(np.ldexp(total, self.loss.degree * data.exponent))
        if count:
            rate = "next to 0" if total < np.inf else "0, so the objective is infinite"
            remarks.warnings.append(
                f"the model gives {count:.0f} of the positive counts a rate of {rate}. Try a "
                "higher rank, or loosen any constraint that forces zeros."
            )

    def _losses(self, box: Box, model: Array, scales: Array) -> Array:
        return self.data.weighed(box, self.loss.values(self.data.block[box], model, scales))

    def residuals_at(self, box: Box, model: Array, scales: Array) -> Array:
        return self.data.weighed(box, self.loss.residuals(self.data.block[box], model, scales))

    def _slopes(self, box: Box, model: Array, scales: Array) -> Iterator[tuple[Any, Array]]:
        """Each of `_derivatives`, as two factors."""
        data = self.data
        factor = data.weighed(box, data.block.dtype.type(1 / self.typical_curvature))
        return ((own, factor) for own in self.loss.derivatives(data.block[box], model, scales))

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

    def _errors_at(
        self, weights: Array, vectors: Array, scales: Array, dtype: DTypeLike | None = None
    ) -> Array:
        return self._as_errors(self.total_loss(weights, vectors, scales, dtype), scales)

    def _as_errors(self, losses: Array, scales: Array) -> Array:
        return np.sqrt(2 * np.maximum(losses, 0) / self.typical_curvature) / self.norm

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

    def _room(self, count: int) -> list[Array]:
        if len(self._kept.get("descent", ())) != count:
            self._kept.clear()
            self._kept.update({k: self.data.empty_blocks(count) for k in ("descent", "curvature")})
        return list(self._kept.values())

    def _derivatives(self, weights: Array, vectors: Array, scales: Array) -> list[Array]:
        """−wℓ′/c and the curvature wℓ″/c, good until the next call."""
        room = self._room(len(weights))
        for box, model in self.model_tiles(weights, vectors):
            for factors, out in zip(self._slopes(box, model, scales), room, strict=True):
                np.multiply(*factors, out=out[:, *box])
        return room
