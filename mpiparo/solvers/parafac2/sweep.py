"""One sweep of ALS for PARAFAC2 (Kiers, ten Berge and Bro, 1999). Collective.

Gaps take the values of the model that the sweep begins with. Only sums of the size of A or of B
pass between processes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.ragged import Group, Ragged
from mpiparo.solvers.parafac2.models import Models, Nonneg, polar

_PULL = 1e-13
_PASSES = 2
# Below this squared error, Gram matrices leave too few of its digits.
_LEAST_BY_GRAMS = 1e-6


@dataclass(frozen=True, eq=False)
class Pull:
    """Adds Σ rates · (profiles − goals)² to the squared error. `rates` are like the scores."""

    rates: Array
    goals: Sequence[Array]


def sweep(
    data: Ragged, models: Models, nonneg: Nonneg, pull: Pull | None = None, fixed: bool = False
) -> tuple[Models, Array]:
    """The new models, and their squared errors. If `fixed`, A and B stay as they are."""
    a, b, c, team = models.loadings, models.blueprint, models.scores, data.team
    blocks = filled(data, models)
    small = data.in_basis(a)
    bases, cores, pulled = [], np.empty((*c.shape, b.shape[2])), np.zeros(b.shape)
    for k, (group, x) in enumerate(zip(data.groups, blocks, strict=True)):
        images = times(x, small)
        target = images * c[:, group.places, None]
        if pull:
            target += (drawn := pull.goals[k] * pull.rates[:, group.places, None])
        bases.append(polar(times(target, b.mT)))
        cores[:, group.places] = bases[k].mT @ images
        if pull:
            pulled += _rows(bases[k]).mT @ _rows(drawn)
    gram, rates = a.mT @ a, pull.rates.sum(axis=1)[:, None] if pull else 0.0
    for _ in range(_PASSES):
        if not fixed:
            matrix = (c.mT @ c) * gram + rates * np.eye(b.shape[2])
            target = np.einsum("bkir,bkr->bir", cores, c) + pulled
            matrix, target = team.add(np.array([matrix, target]))
            b, lengths = _unit(improved(matrix, target, b, False), b)
            c = c * lengths
        c = improved(gram * (b.mT @ b), np.einsum("bkir,bir->bkr", cores, b), c, nonneg.scores)
    found = Models(a, b, c, tuple(times(own, b) for own in bases))
    if not fixed:
        found, squares = _with_loadings(data, blocks, found, nonneg.loadings)
    if fixed or data.has_gaps or (data.basis is None and not squares.min() > _LEAST_BY_GRAMS):
        squares = team.add(slice_squares(data, found).sum(axis=1))
    return found, np.maximum(squares, 0)


def _with_loadings(
    data: Ragged, blocks: list[Array], models: Models, nonneg: bool
) -> tuple[Models, Array]:
    a, b, c, rank = models.loadings, models.blueprint, models.scores, models.scores.shape[2]
    sums = np.zeros((len(a), rank, rank + data.width))
    sums[..., :rank] = c.mT @ c
    for group, x, own in zip(data.groups, blocks, models.profiles or (), strict=True):
        sums[..., rank:] += _rows(own * c[:, group.places, None]).mT @ _rows(x)
    matrix, target = data.team.add(sums)[..., :rank], sums[..., rank:].mT
    matrix, target = matrix * (b.mT @ b), target if data.basis is None else data.basis @ target
    a = improved(matrix, target, a, nonneg)
    squares = data.team.broadcast(data.square + np.sum(a * (a @ matrix - 2 * target), axis=(1, 2)))
    a, lengths = _unit(a, models.loadings)
    return Models(a, b, c * lengths, models.profiles), squares


def slice_squares(data: Ragged, models: Models) -> Array:
    """The squared residuals of each of this process's slices, by subtraction. Not collective."""
    found = np.zeros(models.scores.shape[:2])
    for k, group in enumerate(data.groups):
        residuals = modelled(group, models, k)
        residuals -= group.values
        if group.gaps is not None:
            residuals *= ~group.gaps
        flat = residuals.reshape(*residuals.shape[:2], -1)
        found[:, group.places] = np.vecdot(flat, flat)
    return found


def modelled(group: Group, models: Models, index: int) -> Array:
    return times(
        models.profiles_of(index) * models.scores[:, group.places, None], models.loadings.mT
    )


def times(blocks: Array, matrices: Array) -> Array:
    """Slices (B or none, k, n, m) times each model's matrix, in one product a model."""
    return (_rows(blocks) @ matrices).reshape(len(matrices), *blocks.shape[-3:-1], -1)


def improved(matrix: Array, target: Array, old: Array, nonneg: bool) -> Array:
    """A factor F with a lower ⟨F, F · matrix⟩ − 2⟨F, target⟩. Not collective."""
    rank = matrix.shape[2]
    # A pull towards the old factor makes the matrix invertible, and biases nothing.
    pull = _PULL * matrix.diagonal(axis1=1, axis2=2)[:, None] + 1e-60
    matrix, target = matrix + pull * np.eye(rank), target + pull * old
    if not nonneg:
        return np.linalg.solve(matrix, target.mT).mT
    found, diagonal = np.maximum(old.mT, 0, order="C"), matrix.diagonal(axis1=1, axis2=2)[..., None]
    coupling, target = matrix / diagonal - np.eye(rank), np.divide(target.mT, diagonal, order="C")
    for r in [*range(rank)] * _PASSES:
        found[:, r] = np.maximum(target[:, r] - (coupling[:, r, None] @ found)[:, 0], 0)
    return found.mT


def _rows(blocks: Array) -> Array:
    return blocks.reshape(*blocks.shape[:-3], -1, blocks.shape[-1])


def filled(data: Ragged, models: Models) -> list[Array]:
    """Each group's values, with each model's in any gaps. Not collective."""
    blocks = [group.values for group in data.groups]
    for k, group in enumerate(data.groups):
        if group.gaps is not None:
            blocks[k] = modelled(group, models, k)
            blocks[k] *= group.gaps
            blocks[k] += group.values
    return blocks


def _unit(factor: Array, old: Array) -> tuple[Array, Array]:
    """A column of zeros keeps its old direction."""
    lengths = np.sqrt(np.einsum("bir,bir->br", factor, factor))[:, None]
    if lengths.all():
        return factor / lengths, lengths
    return np.where(lengths > 0, factor / (lengths + (lengths == 0)), old), lengths
