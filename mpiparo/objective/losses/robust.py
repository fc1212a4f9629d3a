"""Losses that outliers cannot dominate, and the robust scale of a residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.losses.squares import Loss

# At this many standard deviations, Huber's estimate keeps 95% of the efficiency of least squares.
TUNING = 1.345
# The mean of min(z², TUNING²) for Gaussian z, which makes the scale a standard deviation.
_CLIPPED_SQUARE = 0.7102
# Steps take the absolute loss for a parabola within this share of the scale.
_ROUNDED = 0.03
_MOST_NEWTON_STEPS = 60
_LARGEST_THRESHOLD = 1e30
# Student's t with two degrees of freedom withstands a third of outliers, as Huber's scale does.
FREEDOM = 2.0


def _huber(residual: Array, threshold: Array | float) -> Array:
    within = np.clip(residual, -threshold, threshold)
    return within * (residual - within / 2)


def _reweighted(residual: Array, width: Array | float, slope: float) -> tuple[Array, Array]:
    """For a loss that is a parabola within `width`, and has this slope beyond."""
    curvature = slope / np.maximum(np.abs(residual), width)
    return curvature * residual, curvature


def _prox(y: Array, v: Array, step: Array, width: Array | float, slope: float) -> Array:
    reach = step * slope
    return v + np.clip((y - v) * (reach / (width + reach)), -reach, reach)


@dataclass(frozen=True)
class FixedHuber(Loss):
    """½r² for a residual r within the threshold δ, and δ(|r| − ½δ) beyond."""

    threshold: float
    name, is_robust = "huber", True

    def __str__(self) -> str:
        return f"huber:{self.threshold!r}"

    def for_data_over(self, power_of_two: int) -> Self:
        # No residual comes near the cap, which float32 can hold.
        return type(self)(min(math.ldexp(self.threshold, -power_of_two), _LARGEST_THRESHOLD))

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return min(1, self.threshold * magnitude / square)

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return _huber(y - x, self.threshold)

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        return _reweighted(y - x, self.threshold, self.threshold)

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        return _prox(y, v, step, self.threshold, self.threshold)


class _Proportional(Loss):
    """A loss in proportion to the residual, whose mean is near 0.8σ for Gaussian noise."""

    degree, follows_residual, is_robust = 1, True, True

    def noise(self, magnitude: float, square: float, norm: float, count: float) -> Noise:
        return Noise(self.typical_curvature(magnitude, square) * norm / (1.6 * count**0.5), 2)


class ScaledHuber(_Proportional):
    """Huber's "proposal 2": H(r)/σ + 0.3551σ, with the threshold 1.345σ, at the best σ.

    That is one convex function of the residual, so that fits with different scales can be compared.
    """

    name = "huber"

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return TUNING * magnitude / square

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return _huber(y - x, TUNING * scale) / scale + _CLIPPED_SQUARE / 2 * scale

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        return _reweighted(y - x, TUNING * scale, TUNING)

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        return _prox(y, v, step, TUNING * scale, TUNING)


class Absolute(_Proportional):
    """|y − x|."""

    name = "absolute"

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return magnitude / square

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return np.abs(y - x)

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        return _reweighted(y - x, _ROUNDED * scale, 1.0)

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        return v + np.clip(y - v, -step, step)


class StudentT(Loss):
    """The negative log-likelihood, but for the logarithm of the scale. `HeavyTailed` adds that."""

    name, follows_residual = "student", True

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return (FREEDOM + 1) / 2 * np.log1p(((y - x) / scale) ** 2 / FREEDOM)

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array]:
        residual = y - x
        curvature = (FREEDOM + 1) / (FREEDOM + (residual / scale) ** 2)
        return curvature * residual, curvature


def robust_scales(sums: Callable[[Array], Array], count: int, least: float) -> Array:
    """For each of a batch of residuals r, the σ at which min(r², 1.345²σ²) has the mean 0.7102σ².

    Given a bound for each, `sums` gives the mean of r² with zeros for those above the bound, and
    the share of those. This is Newton's method in 1/σ², which approaches from one side.
    """
    variances, going = np.full(count, np.inf), np.ones(count, bool)
    for _ in range(_MOST_NEWTON_STEPS):
        within, beyond = sums(TUNING**2 * variances)
        new = np.fmax(within / np.maximum(_CLIPPED_SQUARE - TUNING**2 * beyond, 1e-9), least**2)
        gained = new < (1 - 1e-4) * variances
        variances = np.where(going, np.fmin(new, variances), variances)
        if not (going := going & gained).any():
            break
    return np.sqrt(variances)
