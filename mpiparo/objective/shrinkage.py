"""Empirical Bayes shrinkage, for data that says little about each row of a factor.

The entries of each column are taken to be drawn from one normal distribution, whose mean and
variance are learnt with the model. So a row with few readings is drawn towards the mean row, and a
component that the data does not support fades away. What is minimised is the variational free
energy. Every entry of a factor has a variance of its own in it, which is taken to depend only on
the count of its row's readings. That makes it a function of the model alone, and so a penalty that
any sweep can lower. docs/methods.md has the formulas.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.dense import Dense
from mpiparo.data.slices import weighted_readings
from mpiparo.data.tensor import FactorUpdate
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import pack, unpack
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.penalty import Penalised

_ROUNDS = 5
# Keeps the variances of a component that has faded away, or of a constant column, in range.
_TINY = 1e-40
_MOST_RESCALED = 2.0
# A component's square as a share of its posterior variance, and in variances of a reading.
_FADED, _LEAST = 0.05, 25.0


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """What the penalty needs to know of the data.

    `counts` has each slice's readings, packed. `tallies` has, for each mode, the counts that occur
    and how often.
    """

    counts: Array
    tallies: list[tuple[Array, Array]]
    total: float
    noise: Noise

    @classmethod
    def of(cls, tensor: Dense) -> Self:
        """Collective."""
        counts = weighted_readings(tensor)
        tallies = [np.unique(own[own > 0], return_counts=True) for own in counts]
        noise = tensor.noise if isinstance(tensor, Lossy) else Noise()
        return cls(pack(counts), list(tallies), float(counts[0].sum()), noise)


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the data and a batch of models imply. Lists have a (B, R) array for each mode.

    Attributes
    ----------
    means, variances
        Those of the distribution of a unit vector's entries.
    squares, doubts
        The mean, over the readings, of those entries' squares and of their posterior variances.
    noise
        (B,): the variance of a reading.
    faded
        (B, R): the components that are nearly all posterior variance, or that explain nothing.
    fitted_share
        (B,): the model's degrees of freedom, over the readings.
    slope
        (B,): the derivative of the sum of squared residuals by the squared error.
    errors
        (B,): the free energy, on the scale of an error.
    """

    means: list[Array]
    variances: list[Array]
    squares: list[Array]
    doubts: list[Array]
    noise: Array
    faded: Array
    fitted_share: Array
    slope: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Shrunk(Penalised):
    """A `Tensor` for sweeps. It has no slopes, and so none of Gauss-Newton's steps."""

    shrinkage: Shrinkage

    def charged(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return self.posterior(weights, vectors, errors).errors

    def plain_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        own = errors if isinstance(self.inner, Lossy) else self.inner.errors(weights, vectors)
        return self.inner.plain_errors(weights, vectors, own)

    def posterior(self, weights: Array, vectors: Array, errors: Array) -> Posterior:
        """Of models that have these errors on the inner tensor."""
        law, total = self.shrinkage.noise, self.shrinkage.total
        sums, slope = law.squares(super().charged(weights, vectors, errors))
        sums, sizes = sums + self.precision**2, weights**2 + _TINY
        parts = list(enumerate(unpack(vectors, self.shape)))
        means, spreads = zip(*(self._mean_and_spread(*part) for part in parts), strict=True)
        squares = [self._mean_square(*part) for part in parts]
        doubts, variances, divergences = ([0 * sizes] * len(parts) for _ in range(3))
        noise = np.full(len(sums), law.variance) if law.variance else sums / total
        for _ in range(_ROUNDS):
            for mode, tally in enumerate(self.shrinkage.tallies):
                precision = sizes * _moment(squares, doubts, mode) / noise[:, None]
                ratio, freedom, divergences[mode] = _prior(precision * spreads[mode], *tally)
                variances[mode], doubts[mode] = ratio / precision, freedom / (precision * total)
            blur = total * (sizes * (excess := _excess(squares, doubts))).sum(axis=1)
            expected = sums + blur
            noise = noise if law.variance else expected / total
        cost = 2 * np.sum(divergences, axis=(0, 2))
        energy = expected + noise * cost if law.variance else expected * np.exp(cost / total)
        known = np.prod(squares, axis=0)
        faded = (known < _FADED * excess) | (total * sizes * known < _LEAST * noise[:, None])
        support = faded, blur / (total * noise)
        return Posterior(
            list(means), variances, squares, doubts, noise, *support, slope, law.errors(energy)
        )

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        found = self.posterior(weights, vectors, self.inner.errors(weights, vectors))
        squares, doubts = list(found.squares), list(found.doubts)
        slope, total = found.slope[:, None], self.shrinkage.total

        def with_prior(mode: int, equations: Equations, factor: Array) -> Array:
            sizes = self._sum(mode, factor**2) + _TINY
            if mode == 0:
                costs = total * sizes * _excess(squares, doubts) / slope
                scales = self._best_scales(equations, factor, costs)
                factor, sizes = factor * scales[..., None], sizes * scales**2
            pull = found.noise[:, None] / (slope * sizes * found.variances[mode])
            blur = (_excess(squares, doubts, mode) / slope)[..., None] * self._counts(mode)
            centre = pull * np.sqrt(sizes) * found.means[mode]
            equations = equations.pulled_by_index(blur).pulled(pull, centre[..., None])
            factor = update(mode, equations, factor)
            new_sizes = self._sum(mode, factor**2) + _TINY
            squares[mode] = self._mean_square(mode, factor / np.sqrt(new_sizes)[..., None])
            doubts[mode] = doubts[mode] * sizes / new_sizes
            return factor

        return super().sweep(weights, vectors, with_prior)

    def _best_scales(self, equations: Equations, factor: Array, costs: Array) -> Array:
        """A factor for each component and its prior together.

        A nearly constant column is held to its mean so firmly that the rows could not move it.
        """
        matrix = self._sum(0, normal.between(equations.gram, factor)[..., None])
        matrix = normal.shifted(matrix, costs + self.constraints[0].roughness(factor) + _TINY)
        target, scales = self._sum(0, equations.target * factor), np.ones(costs.shape)
        for r in list(range(costs.shape[1])) * 2:
            step = (target[:, r] - np.vecdot(matrix[:, r], scales)) / matrix[:, r, r]
            scales[:, r] = (scales[:, r] + step).clip(1 / _MOST_RESCALED, _MOST_RESCALED)
        return scales

    def _counts(self, mode: int) -> Array:
        counts = unpack(self.shrinkage.counts, self.data_shape)[mode]
        return counts[self.spread.rows[mode].own] if self.spread else counts

    def _sum(self, mode: int, values: Array) -> Array:
        sums = values.sum(axis=-1)
        return self.spread.rows[mode].holders.add(sums) if self.spread else sums

    def _mean_and_spread(self, mode: int, part: Array) -> tuple[Array, Array]:
        """Over the rows that have readings: the mean, and the sum of squared deviations."""
        used = self._counts(mode) > 0
        mean = self._sum(mode, part * used) / self.shrinkage.tallies[mode][1].sum()
        return mean, self._sum(mode, (part - mean[..., None]) ** 2 * used) + _TINY

    def _mean_square(self, mode: int, part: Array) -> Array:
        return self._sum(mode, part**2 * self._counts(mode)) / self.shrinkage.total + _TINY


def _moment(squares: list[Array], doubts: list[Array], skipped: int) -> Array:
    """The expected square of a unit term's entry, but for one mode."""
    return np.prod(
        [s + d for n, (s, d) in enumerate(zip(squares, doubts, strict=True)) if n != skipped],
        axis=0,
    )


def _excess(squares: list[Array], doubts: list[Array], skipped: int = -1) -> Array:
    """What the doubts add to that square. A difference would lose it where the fit is exact."""
    product, excess = np.ones_like(squares[0]), np.zeros_like(squares[0])
    for mode, (square, doubt) in enumerate(zip(squares, doubts, strict=True)):
        if mode != skipped:
            product, excess = product * square, excess * (square + doubt) + product * doubt
    return excess


def _prior(spread: Array, counts: Array, rows: Array) -> tuple[Array, Array, Array]:
    """For columns with this sum of squared deviations, in units of one reading's variance: the best
    prior variance z, the degrees of freedom Σγ, and the divergence of the posterior from the prior.

    A row with n readings keeps the share γ = nz/(1 + nz) of its deviation, and zΣγ is the spread.
    """
    ratio = spread / rows.sum() + np.sqrt(spread / (counts @ rows))
    for is_last in False, False, True:
        information = ratio[..., None] * counts
        kept = information / (1 + information)
        freedom = kept @ rows
        if not is_last:
            # Newton's method, between logarithms.
            ratio = ratio * (spread / (ratio * freedom)) ** (1 / (2 - kept**2 @ rows / freedom))
    return ratio, freedom, (spread / ratio - freedom + np.log1p(information) @ rows) / 2
