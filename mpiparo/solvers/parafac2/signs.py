"""The signs of the scores. No sweep changes one, since on the way its component would vanish.

Negating all of a slice's scores and profiles changes nothing. Negating one score changes only how
its profile correlates with the others.
"""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.ragged import Ragged
from mpiparo.solvers.parafac2.models import Models, Nonneg
from mpiparo.solvers.parafac2.sweep import filled, times

# A score is negative only if that lowers the squared error by this many variances of the noise.
SURELY_NEGATIVE = 9.0
# Smaller gains are lost in the rounding of the eigenvalues.
ROUNDING = 1e-12
# The share of a component's squared scores that must be negative for it to count as inverted.
_INVERTED = 0.02


def flip_gains(data: Ragged, models: Models) -> Array:
    """Like the scores: by how much negating each would lower the squared error. Not collective."""
    a, b, c = models.loadings, models.blueprint, models.scores
    rank, small = b.shape[2], data.in_basis(a)
    grams = np.empty((*c.shape, rank))
    for group, values in zip(data.groups, filled(data, models), strict=True):
        images = times(values, small)
        grams[:, group.places] = images.mT @ images
    overlaps, explained = (a.mT @ a) * (b.mT @ b), []
    for signs in np.vstack([np.ones(rank), 1 - 2 * np.eye(rank)]):
        cores = b[:, None] * (scores := c * signs)[:, :, None]
        values = np.linalg.eigvalsh(cores @ grams @ cores.mT)
        fit = np.sqrt(np.maximum(values, 0)).sum(axis=2)
        explained.append(fit**2 / (np.vecdot(scores @ overlaps, scores) + 1e-300))
    return np.stack(explained[1:], axis=2) - explained[0][..., None]


def upright(data: Ragged, models: Models, nonneg: Nonneg, fixed: bool = False) -> Models:
    """The same single model, with as many scores and peaks of loadings positive as may be.

    If `fixed`, A and B stay as they are.
    """
    a, c, places = models.loadings, models.scores, [group.places for group in data.groups]
    if fixed:
        votes = np.sign(c).sum(axis=2) + c.sum(axis=2) / (np.abs(c).sum(axis=2) + 1e-300)
        return models.turned(_signs(votes)[..., None] * np.ones(c.shape), places)
    if nonneg.scores and nonneg.profiles:
        return models
    peaks = _signs(a.max(axis=1) + a.min(axis=1))[:, None]
    turns, rows = peaks if nonneg.scores else np.ones_like(peaks), np.ones(c.shape)
    if nonneg.leaves_signs_open:
        turns, rows = _most_positive(data, c * peaks)
    moved = Models(a * peaks, models.blueprint * turns, c * peaks, models.profiles)
    return moved.turned(turns * rows, places)


def are_inverted(data: Ragged, models: Models, variance: float) -> bool:
    """Whether a component of a single model has scores that are surely negative, and matter."""
    (c,) = upright(data, models.without_profiles(), Nonneg()).scores
    is_sure = (c < 0) & (flip_gains(data, models)[0] < -SURELY_NEGATIVE * variance)
    negative, total = data.team.add(np.square([c * is_sure, c]).sum(axis=1))
    return bool((negative > _INVERTED * total).any())


def _most_positive(data: Ragged, scores: Array) -> tuple[Array, Array]:
    """Signs for the components and for the slices. Large scores count a little more than small."""
    (c,), team = scores, data.team
    shares = c / (np.sqrt(team.add((c * c).sum(axis=0)) / data.count) + 1e-300)
    votes = np.tanh(3 * shares) + 0.01 * shares
    turns = team.broadcast(_signs(np.linalg.eigh(team.add(votes.T @ votes))[1][:, -1]))
    return turns[None, None], _signs(votes @ turns)[None, :, None]


def _signs(values: Array) -> Array:
    return np.where(values < 0, -1.0, 1.0)
