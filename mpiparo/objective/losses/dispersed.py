"""What the losses share whose noise has a dispersion φ, and grows with a positive mean."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.checks import real_number
from mpiparo.errors import InputError
from mpiparo.objective.losses.poisson import FLOOR
from mpiparo.objective.losses.squares import Loss

LEAST_DISPERSION, MOST_DISPERSION = 1e-6, 1e3
_BISECTIONS = 20


@dataclass(frozen=True)
class Dispersed(Loss):
    """Half a deviance, so that ℓ′ is (x − y)/V(x). A `dispersion` of None is to be estimated."""

    dispersion: float | None = None
    needs_positive_model = is_lenient = True

    def __str__(self) -> str:
        return self.name if self.dispersion is None else f"{self.name}:{self.dispersion!r}"

    def given(self, setting: float) -> Self:
        dispersion = real_number(f"the dispersion of {self.name}", setting, LEAST_DISPERSION)
        if dispersion > MOST_DISPERSION:
            raise InputError(
                f"the dispersion of {self.name} is {setting:g}. Give at most {MOST_DISPERSION:g}. "
                "It is the squared coefficient of variation, or 1 over the size or shape."
            )
        return dataclasses.replace(self, dispersion=dispersion)

    @property
    def is_open(self) -> bool:
        return self.dispersion is None

    def described(self) -> dict[str, Any]:
        return super().described() | ({} if self.is_open else {"dispersion": self.dispersion})

    def variance(self, x: Array) -> Array:
        raise NotImplementedError

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return 1 / float(self.variance(np.array(magnitude)))

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        """The curvature is the expected one, since the true one can be negative."""
        x = np.maximum(x, FLOOR * scale)
        information = 1 / self.variance(x)
        return (y - x) * information, information

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        # A minimum lies between the data and v.
        floor = FLOOR * scale
        low, high = np.maximum(np.minimum(y, v), floor), np.maximum(np.maximum(y, v), floor)

        def slope(x: Array) -> Array:
            return x - v + step * (x - y) / self.variance(x)

        for _ in range(_BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            rises = slope(middle) > 0
            low, high = np.where(rises, low, middle), np.where(rises, middle, high)
        below, above = np.abs(slope(low)), np.abs(slope(high))
        share = np.divide(below, below + above, out=np.zeros_like(below), where=below > 0)
        return np.where(step > 0, low + share * (high - low), v)
