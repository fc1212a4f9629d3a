"""What the robust losses share: their reweighting, and the robust scale of a residual."""

from collections.abc import Callable

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.losses.squares import Loss

# At this many standard deviations, Huber's estimate keeps 95% of the efficiency of least squares.
TUNING = 1.345
# The mean of min(z², TUNING²) for Gaussian z, which makes the scale a standard deviation.
CLIPPED_SQUARE = 0.7102
_MOST_NEWTON_STEPS = 60


def reweighted(residual: Array, width: Array | float, slope: float) -> tuple[Array, Array]:
    """For a loss that is a parabola within `width`, and has this slope beyond."""
    curvature = slope / np.maximum(np.abs(residual), width)
    return curvature * residual, curvature


class Proportional(Loss):
    """A loss in proportion to the residual, whose mean is near 0.8σ for Gaussian noise."""

    degree, follows_residual, is_robust = 1, True, True
    outlying_level = 1.8

    def noise(self, magnitude: float, square: float, norm: float, count: float) -> Noise:
        return Noise(self.typical_curvature(magnitude, square) * norm / (1.6 * count**0.5), 2)


def robust_scales(sums: Callable[[Array], Array], count: int, least: float) -> Array:
    """For each of a batch of residuals r, the σ at which min(r², 1.345²σ²) has the mean 0.7102σ².

    Given a bound for each, `sums` gives the mean of r² with zeros for those above the bound, and
    the share of those. This is Newton's method in 1/σ², which approaches from one side.
    """
    variances, going = np.full(count, np.inf), np.ones(count, bool)
    for _ in range(_MOST_NEWTON_STEPS):
        within, beyond = sums(TUNING**2 * variances)
        new = np.fmax(within / np.maximum(CLIPPED_SQUARE - TUNING**2 * beyond, 1e-9), least**2)
        gained = new < (1 - 1e-4) * variances
        variances = np.where(going, np.fmin(new, variances), variances)
        if not (going := going & gained).any():
            break
    return np.sqrt(variances)
