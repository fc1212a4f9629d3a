"""Counts."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.losses.squares import Expansion, Loss

# A model is taken to be at least this share of the mean count, so that the loss stays finite.
FLOOR = 1e-10
# Residuals are relative to the model, or to this many mean counts, lest lone counts rule them.
RESIDUAL_FLOOR = 10.0


class Poisson(Loss):
    """Half the deviance: y log(y/x) − y + x."""

    name, degree, needs_positive_model = "poisson", 1, True
    outlying_level = 1.7
    lowest, takes = 0.0, "counts, which cannot be negative"

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return 1 / magnitude

    def noise(self, magnitude: float, square: float, norm: float, count: float) -> Noise:
        # Large counts are the least certain.
        return Noise(square / magnitude**2)

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        x = np.maximum(x, FLOOR * scale)
        terms = np.log(np.maximum(y / x, 1e-30))
        terms *= y
        x -= y
        terms += x
        return terms

    def beyond_floor(self, y: Array, x: Array, scale: Array) -> Array:
        low, excess = (x < FLOOR * scale) & (y > 0), np.zeros(x.shape)
        with np.errstate(divide="ignore"):
            logs = np.log(FLOOR * scale.item() / np.maximum(x[low], 0))
        excess[low] = np.broadcast_to(y, x.shape)[low] * logs
        return excess

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        x = np.maximum(x, FLOOR * scale)
        ratio = y / x
        np.divide(ratio, x, out=x)
        ratio -= 1
        return ratio, x

    def expansion(self, y: Array, x: Array, scale: Array, rough: bool) -> Expansion:
        x = np.maximum(x, FLOOR * scale)
        ratio, residual = y / x, y - x
        terms = np.maximum(ratio, 1e-30)
        if rough:
            # The loss cancels where a ratio is near 1, so that ratio's own rounding is put right.
            near = terms.astype(np.float32)
            terms /= near
            terms -= 1
            terms += np.log(near, out=near)
        else:
            np.log(terms, out=terms)
        terms *= y
        terms -= residual
        np.divide(ratio, x, out=x)
        ratio -= 1
        return terms, ratio, x, residual

    def residuals(self, y: Array, x: Array, scale: Array) -> Array:
        return (y - x) / np.maximum(x, RESIDUAL_FLOOR * scale)

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        half = (v - step) / 2
        # A gap has no step, and must not hold the model to positive values either.
        return np.where(step > 0, half + np.sqrt(half * half + step * y), v)


LOSS = Poisson()
