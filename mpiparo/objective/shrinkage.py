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
from mpiparo.errors import in_words
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import unpack
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.datafit import Datafit, FactorUpdate, Remarks
from mpiparo.objective.penalty import Penalty

_ROUNDS = 5
# Keeps the variances of a component that has faded away, or of a constant column, in range.
_TINY = 1e-40
_MOST_RESCALED = 2.0
# A component's square as a share of its posterior variance, and in variances of a reading.
_FADED, _LEAST = 0.05, 25.0
# From this share of fitted degrees of freedom, unseen entries have 1.6 times the fitted error.
_OVERFITTED, _NEARLY_EXACT = 0.375, 0.02
_NOTE = (
    "The data says little about each row of the factors, so rows were shrunk towards their mean, "
    "by as much as the data calls for. --ridge 0 turns that off."
)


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
class Shrinkage(Penalty):
    """`counts` has each slice's observed entries. `tallies` has, for each mode, the counts that
    occur and how often."""

    counts: list[Array]
    tallies: list[tuple[Array, Array]]
    total: float
    shrinks = True

    @classmethod
    def of(cls, datafit: Datafit, constraints: Constraints, ridge: float) -> Self:
        """Collective."""
        counts = datafit.counts()
        tallies = [np.unique(own[own > 0], return_counts=True) for own in counts]
        return cls(datafit, constraints, ridge, counts, list(tallies), float(counts[0].sum()))

    def added(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return self.posterior(weights, vectors, errors).errors

    def removed(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return self.datafit.errors_after_sweep(weights, vectors)

    def posterior(self, weights: Array, vectors: Array, errors: Array) -> Posterior:
        """Of models that have these errors under the datafit."""
        data, law, total = self.datafit.data, self.datafit.noise, self.total
        sums, slope = law.squares(super().added(weights, vectors, errors))
        sums, sizes = sums + data.precision**2, weights**2 + _TINY
        parts = list(enumerate(unpack(vectors, data.shape)))
        means, spreads = zip(*(self._mean_and_spread(*part) for part in parts), strict=True)
        squares = [self._mean_square(*part) for part in parts]
        doubts, variances, divergences = ([0 * sizes] * len(parts) for _ in range(3))
        noise = np.full(len(sums), law.variance) if law.variance else sums / total
        for _ in range(_ROUNDS):
            for mode, tally in enumerate(self.tallies):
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

    def within(self, update: FactorUpdate, weights: Array, vectors: Array) -> FactorUpdate:
        found = self.posterior(weights, vectors, self.datafit.errors(weights, vectors))
        squares, doubts = list(found.squares), list(found.doubts)
        slope, total = found.slope[:, None], self.total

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

        return super().within(with_prior, weights, vectors)

    def remark(self, weights: Array, vectors: Array, remarks: Remarks, curvature: float) -> None:
        super().remark(weights, vectors, remarks, curvature)
        model = weights[None], vectors[None]
        found = self.posterior(*model, self.datafit.errors(*model))
        sizes, pull = np.maximum(weights**2, _TINY), curvature * found.noise / found.slope
        rates = [(pull / (sizes * own[0])).tolist() for own in found.variances]
        remarks.options["shrinkage_rates"] = rates
        remarks.notes.append(_NOTE)
        remarks.warnings += _warnings(found)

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
        spread = self.datafit.data.spread
        return self.counts[mode][spread.rows[mode].own] if spread else self.counts[mode]

    def _sum(self, mode: int, values: Array) -> Array:
        return self.datafit.data.add_rows(mode, values.sum(axis=-1))

    def _mean_and_spread(self, mode: int, part: Array) -> tuple[Array, Array]:
        """Over the rows that have readings: the mean, and the sum of squared deviations."""
        used = self._counts(mode) > 0
        mean = self._sum(mode, part * used) / self.tallies[mode][1].sum()
        return mean, self._sum(mode, (part - mean[..., None]) ** 2 * used) + _TINY

    def _mean_square(self, mode: int, part: Array) -> Array:
        return self._sum(mode, part**2 * self._counts(mode)) / self.total + _TINY


def _warnings(posterior: Posterior) -> list[str]:
    """What shrinkage shows of how far the data determines the model."""
    found = []
    if faded := np.flatnonzero(posterior.faded[0]).tolist():
        found.append(
            f"shrinkage has removed component {in_words(faded)} (counted from 0). Either the data "
            "has a lower rank, or there are too few entries to find more. Try a lower rank, or "
            "more starts (--starts 4)."
        )
    if posterior.fitted_share[0] > _OVERFITTED and posterior.errors[0] > _NEARLY_EXACT:
        found.append(
            f"the model has used up {posterior.fitted_share[0]:.0%} of the data's degrees of "
            "freedom. There may be too few entries for this rank, so distrust the imputed "
            "values. Try a lower rank."
        )
    return found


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
