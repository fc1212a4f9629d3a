"""Least squares, with the shortcuts that Gram matrices allow.

‖Y − X‖² = 1 − 2⟨Y, X⟩ + ‖X‖² comes almost free with an MTTKRP, but cancels at small errors. Where
all observed cells can be visited, the residual is then formed instead.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box
from mpiparo.data.core import Core
from mpiparo.data.dense import Dense
from mpiparo.data.pairs import weighted_pair_grams
from mpiparo.data.speckled import Speckled
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.factor_team import SOLO, is_high_rank
from mpiparo.kernels.packing import grams, inner, pack, product_except, unpack
from mpiparo.kernels.panels import Panels
from mpiparo.kernels.rebuild import squared_norms
from mpiparo.objective.datafit import Datafit, FactorUpdate, Look, Measures
from mpiparo.rank1.target import Contractible


def least_squares(data: TensorData, core: Core | None = None) -> "LeastSquares":
    """The evaluation that suits the data. Entry weights, and gaps among zeros, are ignored."""
    kind: type[LeastSquares] = _Complete
    if data.has_implicit_cells:
        kind = _WithHiddenCells if data.has_hidden_cells else _Implicit
    elif data.has_gaps:
        kind = _ListedWithGaps if data.is_listed else _DenseWithGaps
    return kind(data, data.norm, core=core)


class LeastSquares(Datafit):
    """As for any data whose observed cells are stored."""

    def errors(
        self,
        weights: Array,
        vectors: Array,
        dtype: DTypeLike | None = None,
        out: Array | None = None,
    ) -> Array:
        """By subtraction. `out` receives the residuals."""
        data = self.data

        def squares(box: Box, x: Array) -> Array:
            return squared_norms(data.subtract(box, x, x if out is None else out[:, *box]))

        total = np.zeros(len(weights)) + self.summed(squares, weights, vectors, dtype)
        errors = np.sqrt(data.team.add(total) / self.norm**2)
        return np.sqrt(errors**2 + self.core.discarded) if self.core else errors

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        errors, residuals = self._residuals(weights, vectors)
        return errors, self.contract(residuals).mttkrps(unpack(vectors, self.data.shape))

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        data, parts = self.data, unpack(vectors, self.data.shape)
        for mode, (target, gram) in enumerate(self._equations(weights, vectors, parts)):
            equations = Equations(gram, target, data.factor_team_of(mode))
            factor = update(mode, equations, weights[..., None] * parts[mode])
            weights, parts[mode] = data.unit(mode, factor, parts[mode])
        sums = data.add_rows(mode, np.array([inner(target, factor), equations.energy(factor)]))
        vectors = pack(parts)
        errors = self._swept_errors(weights, vectors, 1 - 2 * sums[0] + sums[1])
        self._kept.update(swept_weights=weights.copy(), swept_errors=errors.copy())
        return weights, vectors, errors

    def errors_after_sweep(self, weights: Array, vectors: Array) -> Array:
        """A sweep that was undone shows in the weights."""
        is_other = not np.array_equal(self._kept.get("swept_weights", ()), weights)
        if self.data.team.largest(is_other)[0]:
            return self.errors(weights, vectors)
        return self._kept["swept_errors"]

    def measure(self, weights: Array, vectors: Array, look: Look) -> Measures:
        data = self.data
        if data.has_implicit_cells:
            return super().measure(weights, vectors, look)

        def squares(box: Box, x: Array) -> Array:
            look(box, x, residual := data.subtract(box, x, np.empty_like(x)))
            return np.square(residual, out=residual)

        tiles = self.model_tiles(weights[None], vectors[None], float)
        sums = data.slice_sums((box, squares(box, x[0])) for box, x in tiles)
        error = math.sqrt(sums[0].sum()) / self.norm
        return error, error, sums

    def stored_residual(self, weights: Array, vectors: Array) -> Array:
        return self._residuals(weights[None], vectors[None])[1][0]

    def _residuals(self, weights: Array, vectors: Array) -> tuple[Array, Array]:
        blocks = self.data.empty_blocks(len(weights))
        return self.errors(weights, vectors, out=blocks), blocks

    def _equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array, Array | Panels]]:
        """Yield M and Γ for each mode, from `vectors` as they are by then."""
        return self.data.own_systems(vectors)

    def _swept_errors(self, weights: Array, vectors: Array, squares: Array) -> Array:
        return self.roots(weights, vectors, squares)

    def roots(self, weights: Array, vectors: Array, squares: Array) -> Array:
        """Errors from squares that Gram matrices gave, or by subtraction where those cancel."""
        team, errors = self.data.factor_team, np.sqrt(np.abs(squares))
        unsafe = ~(squares > 1e8 * self.data.precision * (1 + np.vecdot(weights, weights)))
        if team.largest(unsafe.any())[0]:
            unsafe |= team.size > 1
            errors[unsafe] = self.errors(weights[unsafe], vectors[unsafe])
        return errors


class _Complete(LeastSquares):
    """Every cell is observed, so the model's part of any contraction needs only its factors."""

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        small = np.minimum(expected, 1) ** 2 < 1e7 * self.data.precision
        if small.all():
            return super().negative_gradient(weights, vectors, expected)
        if not small.any():
            return self._gradient_from_grams(weights, vectors)
        errors, descent = np.empty(len(weights)), np.empty_like(vectors)
        for which in small, ~small:
            some = weights[which], vectors[which], expected[which]
            errors[which], descent[which] = self.negative_gradient(*some)
        return errors, descent

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        return self.data.less(self.data.contractions, weights, unpack(vectors, self.data.shape))

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        products = grams(factors)
        for n, m in itertools.combinations(range(len(factors)), 2):
            yield n, m, product_except(products, n, m)[..., None, None]

    def filled(self, weights: Array, vectors: Array) -> TensorData:
        return self.core.whole if self.core else self.data

    def _gradient_from_grams(self, weights: Array, vectors: Array) -> tuple[Array, Array]:
        data, rank = self.data, weights.shape[1]
        team = data.factor_team if is_high_rank(*vectors.shape[1:]) else SOLO
        parts = unpack(vectors, data.shape)
        products = [part[:, team.mine(rank)] @ part.mT for part in parts]
        factors = [weights[..., None] * part for part in parts]
        mine = pack([product_except(products, mode) @ a for mode, a in enumerate(factors)])
        of_data, of_model = data.contractions.mttkrps(parts), team.joined(mine, 1, rank)
        fit, energy = (inner(unpack(x, data.shape)[0], factors[0]) for x in (of_data, of_model))
        return self.roots(weights, vectors, 1 - 2 * fit + energy), of_data - of_model


class _Implicit(_Complete):
    """Not all cells can be visited, so an error is known only to half the digits."""

    def errors(
        self,
        weights: Array,
        vectors: Array,
        dtype: DTypeLike | None = None,
        out: Array | None = None,
    ) -> Array:
        data, parts = self.data, unpack(vectors, self.data.shape)
        target = data.contractions.mttkrp(parts, 0)
        fit = data.add_rows(0, inner(target, weights[..., None] * parts[0]))
        energy = np.vecdot(weights, (data.overlaps(vectors) @ weights[..., None])[..., 0])
        return self.roots(weights, vectors, (not data.is_zero) - 2 * fit + energy)

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        return self._gradient_from_grams(weights, vectors)

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        """The model's own squares, put right where there are entries."""
        y, parts = self.data.block, unpack(vectors, self.data.shape)
        tiles = self.model_tiles(weights[None], vectors[None], float)
        listed = self.data.slice_sums((box, y[box] * (y[box] - 2 * x[0])) for box, x in tiles)
        grams, factors = [p @ p.T for p in parts], [self.norm * weights[:, None] * p for p in parts]
        return [
            own + ((product_except(grams, mode) @ factor) * factor).sum(axis=0)
            for mode, (own, factor) in enumerate(zip(listed, factors, strict=True))
        ]

    def roots(self, weights: Array, vectors: Array, squares: Array) -> Array:
        # Huge weights must not pass rounding off as a good fit.
        return np.sqrt(np.maximum(squares, 1e-16 * np.vecdot(weights, weights)))


class _WithHiddenCells(_Implicit):
    """A sweep fills the hidden cells from the model."""

    data: Speckled

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        parts = unpack(vectors, self.data.shape)
        descent = self._gradient_from_grams(weights, vectors)[1]
        filling = pack([*self.data.filling(weights, parts, parts)])
        return self.errors(weights, vectors), descent + filling

    def _equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array, Array | Panels]]:
        filling = self.data.filling(weights, list(vectors), vectors)
        for target, gram in super()._equations(weights, packed, vectors):
            yield target + next(filling), gram

    def _swept_errors(self, weights: Array, vectors: Array, squares: Array) -> Array:
        return self.errors(weights, vectors)


class _ListedWithGaps(LeastSquares):
    """So few cells are observed that the rounding is far below that of the whole model."""

    def roots(self, weights: Array, vectors: Array, squares: Array) -> Array:
        data = self.data
        floor = 1e8 * data.precision * (1 + data.observed_share * np.vecdot(weights, weights))
        if data.team.largest(not (squares > floor).all())[0]:
            return self.errors(weights, vectors)
        return np.sqrt(squares)


class _DenseWithGaps(LeastSquares):
    """At high ranks a sweep fills the gaps from the model, and so needs no matrix for each index.

    That lowers the error too, but the more is missing, the more slowly.
    """

    data: Dense

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        return weighted_pair_grams(self.data, self.data.seen()[None], factors)

    def filled(self, weights: Array, vectors: Array) -> TensorData:
        if weights.any():
            return super().filled(weights, vectors)
        self.release()
        return Dense(self.data.block, self.data.grid, self.data.team, self.norm)

    def _residuals(self, weights: Array, vectors: Array) -> tuple[Array, Array]:
        """The latest are kept, since a sweep's last ones are the next one's first."""
        kept = self._kept
        known = "residuals" in kept and np.array_equal(kept["weights"], weights)
        if self.data.team.largest(not (known and np.array_equal(kept["vectors"], vectors)))[0]:
            if len(kept.get("residuals", ())) != len(weights):
                kept.clear()
                kept["residuals"] = self.data.empty_blocks(len(weights))
            kept["errors"] = self.errors(weights, vectors, out=kept["residuals"])
            kept.update(weights=weights.copy(), vectors=vectors.copy())
        return kept["errors"].copy(), kept["residuals"]

    def _equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array, Array | Panels]]:
        if self.data.solves_by_index(weights.shape[1]):
            yield from super()._equations(weights, packed, vectors)
            return
        filling, own, crossed = list(vectors), grams(vectors), grams(vectors)
        residuals = self.contract(self._residuals(weights, packed)[1])
        for mode, target in enumerate(residuals.mttkrp_sweep(vectors)):
            of_model = product_except(crossed, mode) @ (weights[..., None] * filling[mode])
            yield target + of_model, product_except(own, mode)
            own[mode] = vectors[mode] @ vectors[mode].mT
            crossed[mode] = vectors[mode] @ filling[mode].mT

    def _swept_errors(self, weights: Array, vectors: Array, squares: Array) -> Array:
        if self.data.solves_by_index(weights.shape[1]):
            return self.roots(weights, vectors, squares)
        return self._residuals(weights, vectors)[0]
