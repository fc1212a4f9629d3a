"""Positive, skewed data, whose noise is in proportion to its mean."""

import math
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.dispersed import Dispersed
from mpiparo.objective.losses.poisson import FLOOR


@dataclass(frozen=True)
class Gamma(Dispersed):
    """y/x − log(y/x) − 1, the Itakura-Saito divergence. The variance is φx²."""

    name, degree = "gamma", 0
    outlying_level = 1.7
    lowest, takes = math.ulp(0), "only numbers above zero"

    def variance(self, x: Array) -> Array:
        return x * x

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        ratio = y / np.maximum(x, FLOOR * scale)
        return ratio - 1 - np.log(np.maximum(ratio, 1e-30))

    def beyond_floor(self, y: Array, x: Array, scale: Array) -> Array:
        floor = FLOOR * scale.item()
        low, x = (x < floor) & (y > 0), np.clip(x, 1e-100 * floor, floor)
        return np.where(low, y / x - y / floor + np.log(x / floor), 0)

    def residuals(self, y: Array, x: Array, scale: Array) -> Array:
        return (y - x) / self.variance(np.maximum(x, scale))

    def dispersion_score(self, y: Array, x: Array, dispersion: float, leverage: float) -> Array:
        from scipy.special import digamma

        shape = 1 / dispersion
        return leverage / 2 + shape * (
            self.values(y, x, np.zeros(1)) + digamma(shape) - np.log(shape)
        )


LOSS = Gamma()
