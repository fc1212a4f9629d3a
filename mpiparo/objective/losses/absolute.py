"""The absolute loss, whose best constant is the median."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.robust import Proportional, reweighted
from mpiparo.objective.losses.squares import Expansion

# Steps take the absolute loss for a parabola within this share of the scale.
_ROUNDED = 0.03


class Absolute(Proportional):
    """|y − x|."""

    name = "absolute"

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return magnitude / square

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return np.abs(y - x)

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        return reweighted(y - x, _ROUNDED * scale, 1.0)

    def expansion(self, y: Array, x: Array, scale: Array, rough: bool) -> Expansion:
        size = np.abs(residual := y - x)
        curvature = np.reciprocal(np.maximum(size, _ROUNDED * scale))
        return size, curvature * residual, curvature, residual

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        return v + np.clip(y - v, -step, step)


LOSS = Absolute()
