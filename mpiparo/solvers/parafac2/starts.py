"""What a search for a PARAFAC2 model begins from. Collective."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.ragged import Ragged
from mpiparo.solvers.parafac2.models import Models, Nonneg

_COMPLETION_SWEEPS, _FIRST_RIDGE, _FADE = 30, 0.3, 0.7


def principal_axes(data: Ragged) -> tuple[Array, Array]:
    """The squared singular values of all slices on top of one another, and the right vectors."""
    width = data.width
    stacks = [group.values.reshape(-1, width) for group in data.groups]
    gram = data.team.add(sum((x.T @ x for x in stacks), np.zeros((width, width))))
    values, vectors = data.team.broadcast(np.linalg.eigh(gram))
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def random_models(
    data: Ragged, rank: int, count: int, nonneg: Nonneg, rng: np.random.Generator
) -> Models:
    """Loadings that make a random mixture of the slices' whitened cross-products diagonal.

    Were the profiles orthogonal, every such mixture would give the true ones.
    """
    values, vectors = principal_axes(data)
    roots, vectors = np.sqrt(values[:rank] + 1e-20), vectors[:, :rank]
    shares = rng.standard_normal((count, data.count))[:, data.places]
    mixtures = np.zeros((count, rank, rank))
    for group in data.groups:
        white = group.values @ (vectors / roots)
        grams = white.mT @ white
        grams /= np.trace(grams, axis1=1, axis2=2)[:, None, None] + 1e-300
        mixtures += np.tensordot(shares[:, group.places], grams, 1)
    # Equal slices would leave the eigenvectors to rounding.
    noise = 1e-3 * rng.standard_normal(mixtures.shape)
    turns = data.team.broadcast(np.linalg.eigh(data.team.add(mixtures) + noise + noise.mT)[1])
    loadings = (vectors * roots) @ turns
    loadings = loadings if data.basis is None else data.basis @ loadings
    loadings *= np.where(_lean(data, loadings, nonneg) < 0, -1, 1)[:, None]
    loadings = np.abs(loadings) if nonneg.loadings else loadings
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    blueprint = np.tile(np.eye(rank), (count, 1, 1))
    return Models(loadings, blueprint, np.ones((count, len(data.places), rank)))


def _lean(data: Ragged, loadings: Array, nonneg: Nonneg) -> Array:
    """Positive where a column has the sign that suits nonnegative profiles."""
    if not nonneg.profiles:
        return loadings.sum(axis=1)
    small = data.in_basis(loadings)
    total = sum((g.values.sum(axis=(0, 1)) for g in data.groups), np.zeros(small.shape[1]))
    return np.linalg.pinv(small) @ data.team.add(total)


def completed(data: Ragged, rank: int, rng: np.random.Generator) -> Ragged:
    """Without gaps. All slices on top of one another are a matrix of this rank, but for noise."""
    values, vectors = principal_axes(small := data.compressed(rank, rng))
    loadings = vectors if small.basis is None else small.basis @ vectors
    stacks = [group.values.reshape(-1, data.columns) for group in data.groups]
    seen = [
        np.ones(x.shape) if g.gaps is None else 1.0 - g.gaps.reshape(x.shape)
        for g, x in zip(data.groups, stacks, strict=True)
    ]
    for group, own in zip(data.groups, seen, strict=True):
        own[(np.arange(group.values.shape[1]) >= group.lengths[:, None]).ravel()] = 0
    loadings, ridge = loadings * values**0.25, _FIRST_RIDGE * np.sqrt(values[0])
    for _ in range(_COMPLETION_SWEEPS):
        ridge = max(_FADE * ridge, 1e-3 * np.sqrt(values[-1]) + 1e-12)
        rows = [
            _solved(_sums(x, w, loadings), rank, ridge) for x, w in zip(stacks, seen, strict=True)
        ]
        sums = np.zeros((data.columns, rank * (rank + 1)))
        sums += sum(_sums(x.T, w.T, own) for x, w, own in zip(stacks, seen, rows, strict=True))
        loadings = _solved(data.team.add(sums), rank, ridge)
    return data.filled(
        [
            (own @ loadings.T).reshape(g.values.shape)
            for g, own in zip(data.groups, rows, strict=True)
        ]
    )


def _sums(values: Array, seen: Array, factor: Array) -> Array:
    """Each row's normal equations, flat."""
    pairs = (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)
    return np.hstack([seen @ pairs, values @ factor])


def _solved(sums: Array, rank: int, ridge: float) -> Array:
    matrices = sums[:, :-rank].reshape(-1, rank, rank) + ridge * np.eye(rank)
    return np.linalg.solve(matrices, sums[:, -rank:, None])[..., 0]
