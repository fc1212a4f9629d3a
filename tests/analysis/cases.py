"""Models, tensors and reference answers that the tests of the analysis share."""

import functools

import numpy as np

from mpiparo.analysis.diagnostics import diagnose
from mpiparo.analysis.survey import Survey
from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.model import Model, normalized
from mpiparo.objective.least_squares import least_squares
from mpiparo.parallel.team import ALONE


def random_model(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((size, rank)) for size in shape]
    return Model(*normalized(rng.uniform(0.5, 2, rank), factors))


def dense(model):
    weights, factors = model
    operands = [item for mode, factor in enumerate(factors, 1) for item in (factor, [mode, 0])]
    return np.einsum(weights, [0], *operands, range(1, len(factors) + 1))


def noisy(model, level=0.3, seed=1):
    clean = dense(model)
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    return clean + level * np.linalg.norm(clean) / np.linalg.norm(noise) * noise


def fitted(data, rank, iterations, init="svd", seed=0):
    from tensorly.decomposition import parafac

    found = parafac(data, rank, n_iter_max=iterations, init=init, tol=1e-12, random_state=seed)
    return Model(*normalized(*found))


def diagnosed(data, model, observed=None, *, starts=(), team=ALONE, grid=None, order="C"):
    """The diagnostics of a model in the units of `data`, of which each process takes its block."""
    seen = np.ones(data.shape, bool) if observed is None else observed
    norm = float(np.linalg.norm(data[seen].astype(float)))
    grid = grid or balanced_grid(data.shape, team.size)
    box = grid.box(team.index)
    block = np.array((data * seen)[box], order=order)
    tensor = Dense(block, grid, team, norm)
    if observed is not None:
        tensor = Dense(block, grid, team, norm, observed=np.array(observed[box], order=order))
    scaled = Model(model.weights / norm, model.factors)
    return diagnose(Survey.of(least_squares(tensor), scaled), scaled, starts)


def kronecker_consistency(data, model, observed=None):
    """Core consistency from its definition, as one least-squares problem."""
    filled = data if observed is None else np.where(observed, data, dense(model))
    design = functools.reduce(np.kron, [model.factors[0] * model.weights, *model.factors[1:]])
    core = np.linalg.lstsq(design, filled.astype(float).ravel())[0]
    ideal = dense((np.ones(model.rank), [np.eye(model.rank)] * data.ndim))
    return 100 * (1 - np.sum((core - ideal.ravel()) ** 2) / model.rank)
