"""Any loss and any entry weights (generalised CP).

A sweep is reweighted least squares: one pass gives the loss's local parabola, and all modes are
then fitted to that.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.data.pairs import weighted_pair_grams
from mpiparo.data.tensor import TensorData
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.kernels.rebuild import squared_norms
from mpiparo.objective.datafit import FactorUpdate, Look, Measures, Remarks
from mpiparo.objective.entrywise import Entrywise, Expanded
from mpiparo.objective.losses.squares import SQUARES, Loss

_IN_LOGITS = (
    "The model is in logits. The relative error compares the data with the probabilities "
    "1/(1 + exp(-model))."
)
# Counts lie in few cells if their squared mean is below this share of their mean square.
_PEAKED = 1 / 30


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralLoss(Entrywise):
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
        norm = norm or (2 * math.sqrt(count) if loss.in_logits else data.norm)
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

    def value(self, errors: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            stored = self.typical_curvature / 2 * (self.norm * errors) ** 2
            return np.ldexp(stored, self.loss.degree * self.data.exponent)

    def mean_in_data_units(self, mean_loss: float, scales: Array) -> float:
        return float(np.ldexp(mean_loss, self.loss.degree * self.data.exponent))

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        found, descent = self._expanded(weights, vectors, "descent"), self._room(len(weights))[0]
        mttkrps = self.contract(descent).mttkrps(unpack(vectors, self.data.shape))
        return found.errors.copy(), mttkrps * self._strength(found)[:, None, None]

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        model = self.swept(weights, vectors, update)
        return *model, self.errors_to_sweep(*model)

    def swept(self, weights: Array, vectors: Array, update: FactorUpdate) -> tuple[Array, Array]:
        data, parts = self.data, unpack(vectors, self.data.shape)
        found = self._expanded(weights, vectors, "target")
        strength, (targets, curvatures) = self._strength(found), self._room(len(weights))
        systems = data.systems(targets, curvatures, parts, self.norm, self._by_mode)
        for mode in range(len(parts)):
            if mode and self.loss.needs_positive_model and self.penalty_share < _PEAKED:
                # A parabola can only double a rate that is far too low, so each mode gets its own.
                equations = self.equations(weights, parts, mode, found.scales)
            else:
                target, gram = (_times(strength, own) for own in next(systems))
                listed = Equations(gram, target, data.factor_team_of(mode))
                equations = self._with_unlisted(listed, weights, parts, mode)
            factor = update(mode, equations, weights[..., None] * parts[mode])
            weights, parts[mode] = data.unit(mode, factor, parts[mode])
        return weights, pack(parts)

    def equations(self, weights: Array, parts: list[Array], mode: int, scales: Array) -> Equations:
        """One mode's, for the parabola at these models."""
        self._latest.clear()
        _, targets, curvatures = self.expanded(weights, pack(parts), scales, "target", judges=False)
        target, gram = self.data.system(targets, curvatures, parts, mode, self.norm)
        listed = Equations(gram, target, self.data.factor_team_of(mode))
        return self._with_unlisted(listed, weights, parts, mode)

    def curvature(self, weights: Array, vectors: Array) -> Array:
        parts, mode = unpack(vectors, self.data.shape), int(np.argmin(self.data.shape))
        strength = self._strength(self._expanded(weights, vectors, "target"))
        gram = self.data.weighted_grams(self._room(len(weights))[1], parts, mode)
        return _times(strength, normal.between(gram, parts[mode]))

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        self._expanded(*split_weights(pack(factors), self.data.shape), "descent")
        return weighted_pair_grams(self.data, self._room(len(factors[0]))[1], factors)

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
        scales, room = self._scales_to_sweep(*model), self._scratch(1)

        def fill(box: Box, x: Array) -> Array:
            np.divide(self.residuals_at(box, x, scales), self.typical_curvature, out=room[:, *box])
            return np.zeros(1)

        self.summed(fill, *model)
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

    def counts(self) -> list[Array]:
        data, counts = self.data, self.data.counts()
        if not data.is_weighted:
            return counts
        sums = data.slice_sums((box, data.weighed(box, data.seen(box))) for box in data.tiles())
        return [own * (counts[0].sum() / self.total_weight) for own in sums]

    def remark(self, weights: Array, vectors: Array, remarks: Remarks) -> float:
        loss, exponent = self.loss, self.data.exponent
        curvature = math.ldexp(self.typical_curvature, (loss.degree - 2) * exponent)
        remarks.notes += [_IN_LOGITS] * loss.in_logits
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

    def residuals_at(self, box: Box, model: Array, scales: Array) -> Array:
        return self.data.weighed(box, self.loss.residuals(self.data.block[box], model, scales))

    def _with_unlisted(
        self, listed: Equations, weights: Array, parts: list[Array], mode: int
    ) -> Equations:
        return listed

    def _strength(self, found: Expanded) -> Array:
        """What each model's derivatives are multiplied by."""
        return np.ones(1)

    @functools.cached_property
    def _by_mode(self) -> list[Array] | None:
        """One vector for each mode, if the curvature is always their outer product."""
        if self.loss != SQUARES or (found := self.data.weights_by_mode()) is None:
            return None
        return [found[0] / self.typical_curvature, *found[1:]]


def _times(factors: Array, batch: Array) -> Array:
    return batch if (factors == 1).all() else (batch.T * factors).T
