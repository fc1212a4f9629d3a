"""A ridge on the weights and the constraints' roughness, added to any tensor's squared error.

The penalty is Σ_r w_r² (ridge + Σ_n roughness of vector r in mode n). It does not depend on how a
component's size is shared among its vectors, and to the other modes it is just a ridge.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.data.dense import Dense
from mpiparo.data.rows import Spread
from mpiparo.data.tensor import FactorUpdate, Tensor
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import unpack
from mpiparo.objective.constraints import Constraints
from mpiparo.parallel.team import Team
from mpiparo.rank1.target import Contractible
from mpiparo.rank1.vectors import unit

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Penalised:
    """A `Tensor`. Its slopes know only the ridge, since Gauss-Newton takes no rough vectors."""

    inner: Tensor
    ridge: float
    constraints: Constraints

    def charged(self, weights: Array, vectors: Array, errors: Array) -> Array:
        """The inner tensor's errors, with the penalty."""
        return np.sqrt(errors**2 + np.vecdot(self.rates(vectors) * weights, weights))

    def rates(self, vectors: Array) -> Array:
        """What each component's squared weight is multiplied by."""
        return self.ridge + np.sum(self._roughness(vectors), axis=0)

    def errors(self, weights: Array, vectors: Array) -> Array:
        return self.charged(weights, vectors, self.inner.errors(weights, vectors))

    def plain_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        squares = errors**2 - self.charged(weights, vectors, 0 * errors) ** 2
        return self.inner.plain_errors(weights, vectors, np.sqrt(np.maximum(squares, 0)))

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        errors, slopes = self.inner.negative_gradient(weights, vectors, expected)
        slopes -= self.ridge * weights[..., None] * vectors
        return self.charged(weights, vectors, errors), slopes

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        rough, parts = self._roughness(vectors), unpack(vectors, self.shape)

        def with_penalty(mode: int, equations: Equations, factor: Array) -> Array:
            rates = self.ridge + sum(rough[:mode] + rough[mode + 1 :])
            factor = update(mode, equations.pulled(rates, np.zeros(1)), factor)
            if self.constraints[mode].penalised:
                rough[mode] = self.constraints[mode].roughness(unit(factor, parts[mode])[1])
            return factor

        weights, vectors, errors = self.inner.sweep(weights, vectors, with_penalty)
        return weights, vectors, self.charged(weights, vectors, errors)

    def _roughness(self, vectors: Array) -> list[Array]:
        parts = zip(self.constraints, unpack(vectors, self.shape), strict=True)
        return [rule.roughness(part) for rule, part in parts]

    @property
    def shape(self) -> Shape:
        return self.inner.shape

    @property
    def precision(self) -> float:
        return self.inner.precision

    @property
    def coverage(self) -> Array:
        return self.inner.coverage

    @property
    def data_shape(self) -> Shape:
        return self.inner.data_shape

    @property
    def factor_team(self) -> Team:
        return self.inner.factor_team

    @property
    def spread(self) -> Spread | None:
        return self.inner.spread

    def agree(self, value: T) -> T:
        return self.inner.agree(value)

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        return self.inner.residual(weights, vectors)

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        return self.inner.shares_seen(vectors)

    def overlaps(self, vectors: Array) -> Array:
        return self.inner.overlaps(vectors)

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        return self.inner.pair_grams(factors)

    def filled(self, weights: Array, vectors: Array) -> Dense:
        return self.inner.filled(weights, vectors)

    def release(self) -> None:
        self.inner.release()


def penalised(tensor: Tensor, ridge: float, constraints: Constraints) -> Tensor:
    """The tensor, with the penalty if there is any."""
    if ridge or any(rule.penalised for rule in constraints):
        return Penalised(tensor, ridge, constraints)
    return tensor


def unpenalised(tensor: Tensor) -> Tensor:
    return tensor.inner if isinstance(tensor, Penalised) else tensor


def ridge_of(tensor: Tensor) -> float:
    return tensor.ridge if isinstance(tensor, Penalised) else 0.0


def charged(tensor: Tensor, weights: Array, vectors: Array, errors: Array) -> Array:
    """Errors on the unpenalised tensor, as errors on this one."""
    return tensor.charged(weights, vectors, errors) if isinstance(tensor, Penalised) else errors
