"""A ridge on the weights and the constraints' roughness, added to the squared error.

The penalty is Σ_r w_r² (ridge + Σ_n roughness of vector r in mode n). It does not depend on how a
component's size is shared among its vectors, and to the other modes it is just a ridge.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import unpack
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.datafit import Datafit, FactorUpdate, Remarks
from mpiparo.rank1.vectors import unit


@dataclass(frozen=True, eq=False)
class Penalty:
    datafit: Datafit
    constraints: Constraints
    ridge: float
    shrinks: ClassVar[bool] = False

    def added(self, weights: Array, vectors: Array, errors: Array) -> Array:
        """The datafit's errors, with the penalty."""
        return np.sqrt(errors**2 + np.vecdot(self.rates(vectors) * weights, weights))

    def removed(self, weights: Array, vectors: Array, errors: Array) -> Array:
        """The inverse of `added`."""
        return np.sqrt(np.maximum(errors**2 - self.added(weights, vectors, 0 * errors) ** 2, 0))

    def rates(self, vectors: Array) -> Array:
        """What each component's squared weight is multiplied by."""
        return self.ridge + np.sum(self._roughness(vectors), axis=0)

    def within(self, update: FactorUpdate, weights: Array, vectors: Array) -> FactorUpdate:
        """An update that sees the penalty, for one sweep from these models."""
        rough, parts = self._roughness(vectors), unpack(vectors, self.datafit.data.shape)

        def with_penalty(mode: int, equations: Equations, factor: Array) -> Array:
            rates = self.ridge + sum(rough[:mode] + rough[mode + 1 :])
            factor = update(mode, equations.pulled(rates, np.zeros(1)), factor)
            if self.constraints[mode].penalised:
                rough[mode] = self.constraints[mode].roughness(unit(factor, parts[mode])[1])
            return factor

        return with_penalty

    def remark(self, weights: Array, vectors: Array, remarks: Remarks, curvature: float) -> None:
        """Add remarks on one model, under a loss of this curvature."""
        remarks.options["penalty_rates"] = (curvature * self.rates(vectors[None])[0]).tolist()

    def _roughness(self, vectors: Array) -> list[Array]:
        parts = zip(self.constraints, unpack(vectors, self.datafit.data.shape), strict=True)
        return [rule.roughness(part) for rule, part in parts]
