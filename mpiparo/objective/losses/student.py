"""Student's t, which screens for outliers. Users cannot choose it."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.squares import Expansion, Loss

# Student's t with two degrees of freedom withstands a third of outliers, as Huber's scale does.
FREEDOM = 2.0


class StudentT(Loss):
    """The negative log-likelihood, but for the logarithm of the scale. `HeavyTailed` adds that."""

    name, follows_residual = "student", True

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return (FREEDOM + 1) / 2 * np.log1p(((y - x) / scale) ** 2 / FREEDOM)

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        residual = y - x
        curvature = (FREEDOM + 1) / (FREEDOM + (residual / scale) ** 2)
        return curvature * residual, curvature

    def expansion(self, y: Array, x: Array, scale: Array, rough: bool) -> Expansion:
        spread = np.square((residual := y - x) * (FREEDOM**-0.5 / scale))
        spread += 1
        terms = (FREEDOM + 1) / 2 * np.log(spread.astype(np.float32) if rough else spread)
        curvature = np.divide((FREEDOM + 1) / FREEDOM, spread, out=spread)
        return terms, curvature * residual, curvature, residual
