"""Small labelled data, densely and as lists."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.api.common import full, gaussian, random_model


def positive(shape, rank, seed=0):
    return [0.1 + factor for factor in random_model(shape, rank, seed, nonneg=True)[1]]


def exact(factors):
    return full(np.ones(factors[0].shape[1]), factors)


def noisy(shape=(12, 8, 7), rank=2):
    return exact(positive(shape, rank)) + 0.02 * gaussian(shape, 1)


def named(values, **labels):
    return xr.DataArray(values, dims=list("abc"), coords=labels)


def counts(seed=0, shape=0.5, size=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(size * exact([rng.gamma(shape, 1, (n, 3)) for n in (20, 15, 12)])) * 1.0


def table_of(values):
    """A row for each entry that is not zero."""
    places = np.nonzero(values)
    modes = {name: [f"{name}{i:02d}" for i in own] for name, own in zip("abc", places, strict=True)}
    return pd.DataFrame(modes | {"n": values[places]})


def log_of(values):
    """A row for each event."""
    table = table_of(values)
    return table.loc[table.index.repeat(table.pop("n").astype(int))].reset_index(drop=True)


def own_scores(result, labels=None):
    scores, known = result.weights * result.factors[0], result.axes[0].values if result.axes else []
    return scores if labels is None else scores[[list(known).index(label) for label in labels]]


def off(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)
