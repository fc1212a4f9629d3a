import os

import numpy as np

# Any other must pass too.
SEED = int(os.environ.get("MPIPARO_TEST_SEED", "0"))


def planted(lengths=(9, 14, 6, 11, 20, 8), columns=8, rank=2, noise=0.02, seed=0, signs=1):
    """The slices, and their scores, profiles and loadings."""
    rng = np.random.default_rng([SEED, seed])
    blueprint = np.linalg.cholesky(0.5 + 0.5 * np.eye(rank)).T
    profiles = [np.linalg.qr(rng.normal(size=(rows, rank)))[0] @ blueprint for rows in lengths]
    scores = rng.uniform(1, 3, (len(lengths), rank)) * signs
    loadings = np.linalg.qr(rng.normal(size=(columns, rank)))[0] @ blueprint
    exact = [f * c @ loadings.T for f, c in zip(profiles, scores, strict=True)]
    size = noise * np.sqrt(np.mean(np.vstack(exact) ** 2))
    return [x + size * rng.normal(size=x.shape) for x in exact], scores, profiles, loadings


def peaks(count=6, noise=0.02):
    """Nonnegative throughout, with two peaks that move together."""
    rng = np.random.default_rng([SEED, 1])
    shapes = np.exp(-(((np.arange(16)[:, None] - [6, 9]) / 2) ** 2))
    loadings = np.array([[3, 2, 0, 0, 1, 0, 1], [0, 1, 2, 3, 0, 1, 1]]).T
    moved = [np.pad(shapes, ((k % 4, k % 3), (0, 0))) for k in range(count)]
    exact = [f * rng.uniform(0.5, 2, 2) @ loadings.T for f in moved]
    return [x + noise * rng.normal(size=x.shape) for x in exact], loadings


def with_gaps(slices, share=0.15):
    """The first two columns stay, so that no row is empty."""
    rng = np.random.default_rng([SEED, 2])
    hidden = ((rng.random(x.shape) < share) & (np.arange(x.shape[1]) > 1) for x in slices)
    return [np.where(own, np.nan, x) for own, x in zip(hidden, slices, strict=True)]


def error_of(slices, models):
    data = np.vstack(list(slices))
    return np.sqrt(np.nansum((data - np.vstack(models)) ** 2) / np.nansum(data**2))


def cosines(found, truth):
    """Of each true column with its nearest."""
    products = found.T @ truth / np.linalg.norm(truth, axis=0)
    return np.abs(products).max(axis=0)
