"""The best rows of one factor, with the other factors as they are. Collective.

Each row is a convex problem of its own. It takes Newton steps, which are shortened until its loss
falls; under least squares the first step is the answer.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import pack
from mpiparo.objective.evaluation import entry_by_entry
from mpiparo.objective.general import GeneralLoss
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.objective.screening import Bounds, without_outliers
from mpiparo.parallel.resources import keep_thread_limits

_MOST_STEPS, _MOST_HALVINGS = 300, 20
_ROUGH_STEPS = 15
_BLOCK_PIVOTS = 5
_SETTLED = 1e-11


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores are (R, samples), in units of the tensor's norm. A penalty draws them to `centre`."""

    datafit: GeneralLoss
    parts: list[Array]
    mode: int
    rates: Array
    centre: Array
    nonneg: bool

    def best(self, start: Array | None = None, steps: int = _MOST_STEPS) -> Array:
        scores: Array = np.zeros(self.parts[self.mode].shape[1:]) if start is None else start
        if self.datafit.loss.needs_positive_model:
            scores += 1 / (len(scores) * np.sqrt(scores.shape[1]))
        settled = np.zeros(scores.shape[1], bool)
        for _ in range(steps):
            step = self._newton(scores) - scores
            if self.datafit.loss == SQUARES:
                return scores + step
            before, step[:, settled] = self._objectives(scores), 0
            # A model that touched zero under a count would come back slowly.
            step *= 0.95 if self.datafit.loss.needs_positive_model else 1
            for _ in range(_MOST_HALVINGS):
                after = self._objectives(scores + step)
                worse = self.datafit.data.agree(~(after <= before * (1 + _SETTLED)))
                if not worse.any():
                    break
                step[:, worse] /= 2
            scores = np.where(worse, scores, scores + step)
            settled = self.datafit.data.agree(worse | (after >= before * (1 - _SETTLED)))
            if settled.all():
                break
        if self.datafit.loss.needs_positive_model:
            # Shortened steps never quite reach zero.
            scores[scores < _SETTLED * scores.max(axis=0)] = 0
        return scores

    def screened(self, bounds: Bounds, usual: Array) -> Array:
        """The best without outliers: those of a fit to all entries, or of the `usual` scores where
        that leaves fewer. A convex loss can follow outliers that lie where one component does."""
        data, found, first = self.datafit.data, [], self.best(steps=_ROUGH_STEPS)
        for own in first, np.repeat(usual[:, None], first.shape[1], axis=1):
            own = self._without_outliers(bounds, own).best(own, _ROUGH_STEPS)
            far = self._far(bounds, own)
            found.append((data.slice_sums((b, far[b]) for b in data.tiles())[self.mode], own))
        (count, scores), (other_count, others) = found
        scores = np.where(data.agree(other_count < count), others, scores)
        return self._without_outliers(bounds, scores).best(scores)

    def _without_outliers(self, bounds: Bounds, scores: Array) -> "Scorer":
        kept = without_outliers(self.datafit, self._far(bounds, scores), self.datafit.loss)
        return dataclasses.replace(self, datafit=kept)

    def _far(self, bounds: Bounds, scores: Array) -> Array:
        return bounds.exceeded(self.datafit, np.ones(len(scores)), self.packed(scores))

    def squared_errors(self, scores: Array) -> Array:
        datafit, ones = self.datafit, np.ones((1, len(scores)))
        if datafit.data.has_implicit_cells:
            plain = entry_by_entry(datafit.data.reweighted(None), SQUARES)
            return np.maximum(2 * plain.slice_losses(ones[0], self.packed(scores))[self.mode], 0)
        tiles = datafit.model_tiles(ones, pack(self._with(scores)), float)
        residuals = (
            (box, datafit.data.subtract(box, datafit.loss.expected(x), x)[0] ** 2)
            for box, x in tiles
        )
        return datafit.data.slice_sums(residuals)[self.mode]

    def packed(self, scores: Array) -> Array:
        return pack(self._with(scores))[0]

    def _with(self, scores: Array) -> list[Array]:
        return [*self.parts[: self.mode], scores[None], *self.parts[self.mode + 1 :]]

    @property
    def _shift(self) -> Array:
        datafit = self.datafit
        return (
            np.ldexp(self.rates, (2 - datafit.loss.degree) * datafit.data.exponent)
            / datafit.typical_curvature
        )

    def _objectives(self, scores: Array) -> Array:
        datafit = self.datafit
        losses = datafit.slice_losses(np.ones(len(scores)), self.packed(scores))[self.mode]
        return (
            2 * losses / (datafit.typical_curvature * datafit.norm**2)
            + self._shift @ (scores - self.centre[:, None]) ** 2
        )

    def _newton(self, scores: Array) -> Array:
        ones, parts = np.ones((1, len(scores))), self._with(scores)
        plain = self.datafit.equations(
            ones, parts, self.mode, self.datafit.scales(ones, pack(parts))
        )
        # Each sample's own trace of a pull makes its matrix invertible, whatever its weights.
        pull = 1e-14 * plain.diagonal.max(axis=1, keepdims=True) + 1e-100
        gram = plain.gram + np.eye(len(scores))[..., None] * pull[:, None]
        equations = Equations(
            gram,
            plain.target + pull * scores + (self._shift * self.centre)[:, None],
            plain.factor_team,
            self._shift[None],
        )
        return equations.by_index(_nonnegative if self.nonneg else normal.solve, 2**22)[0]


def _nonnegative(gram: Array, target: Array) -> Array:
    """By block principal pivoting, for all samples at once. The few that cycle go one by one."""
    found, rank = normal.solve(gram, target), target.shape[1]
    left, free = np.flatnonzero((found[0] < 0).any(axis=0)), found > 0
    for step in range(_BLOCK_PIVOTS + 2 * rank):
        if not len(left):
            return found
        own, right, chosen = gram[..., left], target[..., left], free[..., left]
        matrix = own * (chosen[:, None] & chosen[:, :, None] | np.eye(rank, dtype=bool)[..., None])
        found[..., left] = x = normal.solve(matrix, right * chosen) * chosen
        rounding = 1e-13 * (normal.times(np.abs(own), np.abs(x)) + np.abs(right))
        wrong = np.where(chosen, x < 0, right - normal.times(own, x) > rounding)
        # One exchange at a time cannot cycle, but for rounding.
        free[..., left] ^= wrong if step < _BLOCK_PIVOTS else wrong & (wrong.cumsum(axis=1) == 1)
        left = left[wrong[0].any(axis=0)]
    for sample in left:
        found[0, :, sample] = _one_by_nnls(gram[0, :, :, sample], target[0, :, sample])
    return found


def _one_by_nnls(gram: Array, target: Array) -> Array:
    from scipy.optimize import nnls

    keep_thread_limits()
    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(values, 1e-16 * values[-1]))
    return nnls((vectors * roots).T, target @ vectors / roots, maxiter=100 * len(roots))[0]
