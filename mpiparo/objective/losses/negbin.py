"""Counts that vary more than Poisson's, as those of sequencing do: the negative binomial."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.dispersed import Dispersed
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.losses.poisson import FLOOR, RESIDUAL_FLOOR
from mpiparo.objective.losses.poisson import LOSS as POISSON

# Fits of such counts change little with the dispersion, so any will do to estimate it from.
_FIRST_DISPERSION = 0.25


@dataclass(frozen=True)
class NegativeBinomial(Dispersed):
    """y log(y/x) − (y + r) log((y + r)/(x + r)) for the size r = 1/φ. The variance is x + φx²."""

    name, degree, follows_dispersion = "negbin", 1, True
    outlying_level = POISSON.outlying_level
    lowest, takes = POISSON.lowest, POISSON.takes

    def for_data_over(self, power_of_two: int) -> Self:
        return dataclasses.replace(self, dispersion=math.ldexp(self._phi, power_of_two))

    def variance(self, x: Array) -> Array:
        return x * (1 + self._phi * x)

    def noise(self, magnitude: float, square: float, norm: float, count: float) -> Noise:
        return Noise(square / magnitude**2)

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        x, size = np.maximum(x, FLOOR * scale), 1 / self._phi
        # Near 1 the logarithm of the ratio would lose its digits, and near 0 its difference would.
        ratio, change = (y + size) / (x + size), np.maximum((y - x) / (x + size), -0.5)
        logs = np.where(ratio < 0.5, np.log(ratio), np.log1p(change))
        return y * np.log(np.maximum(y / x, 1e-30)) - (y + size) * logs

    def beyond_floor(self, y: Array, x: Array, scale: Array) -> Array:
        return POISSON.beyond_floor(y, x, scale)

    def residuals(self, y: Array, x: Array, scale: Array) -> Array:
        return (y - x) / self.variance(np.maximum(x, RESIDUAL_FLOOR * scale))

    def dispersion_score(self, y: Array, x: Array, dispersion: float, leverage: float) -> Array:
        from scipy.special import digamma

        size = 1 / dispersion
        by_size = digamma(y + size) - digamma(size) - np.log1p(x / size) + (x - y) / (x + size)
        return leverage / 2 * x / (x + size) - size * by_size

    @property
    def _phi(self) -> float:
        return self.dispersion or _FIRST_DISPERSION


LOSS = NegativeBinomial()
