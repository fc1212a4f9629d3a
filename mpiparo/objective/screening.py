"""Telling outliers from the data. Everything here is collective.

A convex loss charges for an outlier in proportion to its size, so a component gains more from one
huge outlier than from a small true term. Student's t charges only the logarithm. A fit under it
finds the clean model, and the entries that lie far from that are then set aside.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.data.dense import Dense
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.packing import pack
from mpiparo.objective.entrywise import Expanded
from mpiparo.objective.general import GeneralLoss
from mpiparo.objective.losses.squares import Loss
from mpiparo.objective.losses.student import FREEDOM, StudentT

# An outlier lies this many standard deviations from the model.
_FAR = 6.0
# For Gaussian noise: its deviation over the scale of the t, and over its geometric mean magnitude.
_BY_SCALE, _BY_GEOMETRIC_MEAN = 1.36, 1.89
# σ exp(mean ℓ) for Gaussian noise of unit deviation.
_LIKELIHOOD_OF_GAUSSIAN = 1.57
# The least scale, as a share of the data's root mean square.
_FLOOR = 1e-6
_NEWTON_STEPS = 4
_MOSTLY = 0.75
# A start is made from data that lies within this many scales of a model.
_CLIPPED = 5.0
# Powers of two, by which values that do not count towards the norm exceed the upper quartile.
_ABSURD = 10


@dataclass(frozen=True)
class Bounds:
    """An outlier's residual exceeds `distance`, in the data's units, and a `share` of the model.

    An entry weight below `usual_weight` says that the noise is larger there.
    """

    distance: float
    share: float
    usual_weight: float

    def exceeded(self, datafit: GeneralLoss, weights: Array, vectors: Array) -> Array:
        """Where this process's entries are outliers of one model."""
        far = np.empty(datafit.data.block.shape, bool)
        distance = np.ldexp(self.distance, -datafit.data.exponent)
        for box, x, residual in _magnitudes(datafit, weights, vectors):
            if datafit.data.is_weighted:
                weighed = datafit.data.weighed(box, 1.0)
                residual *= np.sqrt(np.minimum(weighed / self.usual_weight, 1))
            far[box] = residual > np.maximum(distance, self.share * x)
        return far


def without_outliers(datafit: GeneralLoss, far: Array, loss: Loss) -> GeneralLoss:
    """The other entries under a loss. Models have the same weights there as under `datafit`."""
    kept = GeneralLoss.of(datafit.data.without(far), loss, datafit.norm)
    return dataclasses.replace(kept, tol=datafit.tol)


@dataclass(frozen=True, eq=False, kw_only=True)
class HeavyTailed(GeneralLoss):
    """Data under Student's t, at the scale that suits each model best.

    Its error is σ exp(mean ℓ), in relation to the data, and so falls with the likelihood's rise.
    `rate` turns a typical residual into units of the user's loss; `least` is the least outlier.
    """

    rate: float
    least: float

    @classmethod
    def replacing(cls, datafit: GeneralLoss) -> Self:
        """For the data of a robust loss."""
        data, least = datafit.data, datafit.loss.least_outlier
        count, norm = data.observed_share * data.size, _sane_norm(datafit)
        return cls(
            data,
            norm,
            loss=StudentT(),
            typical_curvature=datafit.total_weight / count,
            magnitude=norm / math.sqrt(count),
            total_weight=datafit.total_weight,
            rate=math.ldexp(least, data.exponent) or 1.0,
            least=least,
            tol=datafit.tol,
        )

    def value(self, errors: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            return self.rate * np.ldexp(
                self.total_weight * self.magnitude * errors, self.data.exponent
            )

    def _as_errors(self, losses: Array, scales: Array) -> Array:
        return scales.ravel() * np.exp(losses / self.total_weight) / self.magnitude

    def mean_in_data_units(self, mean_loss: float, scales: Array) -> float:
        """The variance of Gaussian noise that would be as likely."""
        deviation = scales.item() * float(np.exp(mean_loss)) / _LIKELIHOOD_OF_GAUSSIAN
        return float(np.ldexp(deviation, self.data.exponent) ** 2)

    def filled(self, weights: Array, vectors: Array) -> TensorData:
        model = weights[None], vectors[None]
        reach, block = _CLIPPED * self.scales(*model).item(), np.empty_like(self.data.block)
        for box, (x,) in self.model_tiles(*model):
            block[box] = x + np.clip(self.data.block[box] - x, -reach, reach) * self.data.seen(box)
        self.release()
        return Dense(block, self.data.grid, self.data.team, self.norm)

    def outliers(self, weights: Array, vectors: Array) -> tuple[Bounds, Array]:
        """The bounds for one model, and where this process's entries are outliers of it."""
        noise = _BY_SCALE * self.scales(weights[None], vectors[None]).item()
        distance = math.ldexp(max(_FAR * noise, self.least), self.data.exponent)
        lost = self._in_lost_slices(Bounds(distance, 1, self.typical_curvature), weights, vectors)
        # Noise often grows with the signal, so peaks are allowed more.
        sums, floor = np.zeros(2), _FLOOR * self.magnitude
        for box, x, residual in _magnitudes(self, weights, vectors):
            logs = np.log((residual + floor) / (x + floor))
            x *= ~lost[box]
            sums += self.data.weighed(box, x * logs).sum(), self.data.weighed(box, x).sum()
        logs, total = self.data.team.add(sums)
        share = _BY_GEOMETRIC_MEAN * math.exp(logs / (total or 1.0))
        bounds = self.data.agree(Bounds(distance, _FAR * share, self.typical_curvature))
        return bounds, bounds.exceeded(self, weights, vectors) | lost

    def _in_lost_slices(self, bounds: Bounds, weights: Array, vectors: Array) -> Array:
        """The entries of slices that the model says nothing of. A few of them fit it by chance."""
        lost = bounds.exceeded(self, weights, vectors)
        counts = self.data.slice_sums((box, lost[box]) for box in self._tiles)
        sound = pack(counts) <= _MOSTLY * pack(self.data.counts())
        for box, term in self.model_tiles(np.ones((1, 1)), 1.0 * sound[None, None], float):
            lost[box] = (term[0] == 0) & self.data.seen(box)
        return lost

    def _strength(self, found: Expanded) -> Array:
        """exp(2 mean ℓ), which matters only beside a penalty."""
        return (found.errors * self.magnitude / found.scales.ravel()) ** 2

    def scales_of(self, residuals: Array) -> Array:
        """By Newton's method, from the geometric mean."""
        floor, sums = (_FLOOR * self.magnitude) ** 2, np.zeros(len(residuals))
        for box in self._tiles:
            sums += self._sums(box, np.log(np.square(residuals[:, *box], dtype=float) + floor))
        variances = np.exp(self.data.team.add(sums) / self.total_weight)
        for _ in range(_NEWTON_STEPS):
            sums, widths = np.zeros((2, len(residuals))), FREEDOM * self._per_start(variances)
            for box in self._tiles:
                near = widths / (widths + np.square(residuals[:, *box]))
                sums += self._sums(box, near), self._sums(box, near * (1 - near))
            nearness, slope = self.data.team.add(sums) / self.total_weight
            step = (FREEDOM / (FREEDOM + 1) - nearness) / (slope + 1e-9)
            variances = np.maximum(variances * np.exp(step.clip(-3, 3)), floor)
        return self._per_start(np.sqrt(variances))


def _magnitudes(
    datafit: GeneralLoss, weights: Array, vectors: Array
) -> Iterator[tuple[Box, Array, Array]]:
    """Those of one model and of its residual, tile by tile."""
    for box, x in datafit.model_tiles(weights[None], vectors[None], float):
        yield box, np.abs(x[0]), np.abs(datafit.data.subtract(box, x, np.empty_like(x))[0])


def _sane_norm(datafit: GeneralLoss) -> float:
    """The norm without absurd values, such as 9.99e37 for a failed reading."""
    lowest = np.finfo(float).minexp - 53
    counts, squares = sums = np.zeros((2, 2200))
    for box in datafit.data.tiles():
        values = datafit.data.block[box][datafit.data.block[box] != 0].astype(float)
        powers = np.frexp(values)[1] - lowest
        sums += (
            np.bincount(powers, minlength=len(counts)),
            np.bincount(powers, values**2, len(counts)),
        )
    datafit.data.team.add(sums)
    quartile = int(np.searchsorted(np.cumsum(counts), 0.75 * counts.sum()))
    return math.sqrt(squares[: quartile + _ABSURD + 1].sum()) or datafit.norm
