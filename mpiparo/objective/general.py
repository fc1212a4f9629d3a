"""Any loss and any entry weights, evaluated entry by entry (generalised CP).

The error is √(2F/c) / norm for F = Σ w ℓ(y, x), with c the typical curvature of w ℓ. A sweep is
reweighted least squares: one pass gives F's local parabola, and all modes are then fitted to that.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, tiles, whole
from mpiparo.data.pairs import weighted_pair_grams
from mpiparo.data.tensor import TensorData
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.kernels.rebuild import entries_at, is_fortran, squared_norms
from mpiparo.objective.datafit import Datafit, FactorUpdate, Look, Measures, Remarks
from mpiparo.objective.losses.robust import robust_scales
from mpiparo.objective.losses.squares import SQUARES, Loss

# Beside the curvature: the loss's descent, or the parabola's target, which is that plus the
# curvature times the model.
Fills: TypeAlias = Literal["descent", "target", None]

_IN_LOGITS = (
    "The model is in logits. The relative error compares the data with the probabilities "
    "1/(1 + exp(-model))."
)


# Among so many entries the rounding of a rough pass averages out. It does not suit an error or a
# tolerance below these.
_FEWEST_IF_ROUGH, _LEAST_ROUGH_ERROR, _LEAST_ROUGH_TOL = 2**16, 1e-3, 1e-6
# The entries from which a sample gives the scale for a sweep.
_FEWEST_IF_SAMPLED = 2**18
# Counts lie in few cells if their squared mean is below this share of their mean square.
_PEAKED = 1 / 30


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
class GeneralLoss(Datafit):
    """`magnitude` is the data's mean magnitude, and `total_weight` that of all observed entries."""

    typical_curvature: float
    magnitude: float
    total_weight: float
    _latest: list["Expanded"] = field(default_factory=list, init=False)
    is_quadratic, judges_before_sweeps = False, True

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

    def relative_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return (
            np.sqrt(np.maximum(self._expanded(weights, vectors, None).squares, 0)) / self.data.norm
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

    def _unlisted(self, weights: Array, vectors: Array) -> Array:
        """What the cells that are not visited add to the loss and to the squared residuals."""
        return np.zeros((2, 1))

    def _with_unlisted(
        self, listed: Equations, weights: Array, parts: list[Array], mode: int
    ) -> Equations:
        return listed

    def _strength(self, found: Expanded) -> Array:
        """What each model's derivatives are multiplied by."""
        return np.ones(1)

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
            return self.sampled_scales(weights, vectors)
        return self.scales(weights, vectors)

    @functools.cached_property
    def _by_mode(self) -> list[Array] | None:
        """One vector for each mode, if the curvature is always their outer product."""
        if self.loss != SQUARES or (found := self.data.weights_by_mode()) is None:
            return None
        return [found[0] / self.typical_curvature, *found[1:]]

    def _on(self, data: TensorData, **changes: Any) -> "GeneralLoss":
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
            self.release()
            self._kept.update({k: self.data.empty_blocks(count) for k in ("descent", "curvature")})
        return list(self._kept.values())

    def _scratch(self, count: int) -> Array:
        self._latest[:] = [dataclasses.replace(known, fills=None) for known in self._latest[:1]]
        return self._room(count)[0]


def _times(factors: Array, batch: Array) -> Array:
    return batch if (factors == 1).all() else (batch.T * factors).T
