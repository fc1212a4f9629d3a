"""Huber's loss, with a given threshold or an estimated one."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.checks import real_number
from mpiparo.objective.losses.robust import CLIPPED_SQUARE, TUNING, Proportional, reweighted
from mpiparo.objective.losses.squares import Expansion, Loss

_LARGEST_THRESHOLD = 1e30


@dataclass(frozen=True)
class Huber:
    """Half the squared residual up to a threshold, and in proportion to the residual beyond it.

    Attributes
    ----------
    threshold
        In the data's units. By default it is 1.345 times the residual's robust scale, which is
        estimated together with the model.
    """

    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            real_number("Huber's threshold", self.threshold, 0, strict=True)


def _huber(residual: Array, threshold: Array | float) -> Array:
    within = np.clip(residual, -threshold, threshold)
    return within * (residual - within / 2)


def _prox(y: Array, v: Array, step: Array, width: Array | float, slope: float) -> Array:
    reach = step * slope
    return v + np.clip((y - v) * (reach / (width + reach)), -reach, reach)


@dataclass(frozen=True)
class FixedHuber(Loss):
    """½r² for a residual r within the threshold δ, and δ(|r| − ½δ) beyond."""

    threshold: float
    name, is_robust, outlying_level = "huber", True, 2.5

    def __str__(self) -> str:
        return f"huber:{self.threshold!r}"

    @property
    def least_outlier(self) -> float:
        return self.threshold

    def for_data_over(self, power_of_two: int) -> Self:
        # No residual comes near the cap, which float32 can hold.
        return type(self)(min(math.ldexp(self.threshold, -power_of_two), _LARGEST_THRESHOLD))

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return min(1, self.threshold * magnitude / square)

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return _huber(y - x, self.threshold)

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        return reweighted(y - x, self.threshold, self.threshold)

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        return _prox(y, v, step, self.threshold, self.threshold)


class ScaledHuber(Proportional):
    """Huber's "proposal 2": H(r)/σ + 0.3551σ, with the threshold 1.345σ, at the best σ.

    That is one convex function of the residual, so that fits with different scales can be compared.
    """

    name, threshold_in_scales = "huber", TUNING

    def given(self, setting: float) -> Loss:
        return FixedHuber(real_number("Huber's threshold", setting, 0, strict=True))

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return TUNING * magnitude / square

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return _huber(y - x, TUNING * scale) / scale + CLIPPED_SQUARE / 2 * scale

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        return reweighted(y - x, TUNING * scale, TUNING)

    def expansion(self, y: Array, x: Array, scale: Array, rough: bool) -> Expansion:
        descent, curvature = reweighted(residual := y - x, TUNING * scale, TUNING)
        terms = descent * (-scale / 2)
        terms += residual
        terms *= descent
        terms += CLIPPED_SQUARE / 2 * scale
        return terms, descent, curvature, residual

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        return _prox(y, v, step, TUNING * scale, TUNING)


LOSS = ScaledHuber()
