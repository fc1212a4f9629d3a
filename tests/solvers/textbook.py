"""The methods as they are printed, with every tensor formed in full."""

import functools

import numpy as np

from tests.api.common import error_of, full


def outer(vectors):
    return functools.reduce(np.multiply.outer, vectors)


def contracted(tensor, vectors, kept):
    others = [x for mode, vector in enumerate(vectors) if mode != kept for x in (vector, [mode])]
    return np.einsum(tensor, list(range(tensor.ndim)), *others, [kept])


def rank1_sweep(tensor, vectors, nonneg=()):
    """Update the unit vectors in place, and return the new term."""
    for mode in range(tensor.ndim):
        best = contracted(tensor, vectors, mode)
        best = np.maximum(best, 0) if mode in nonneg else best
        weight = np.linalg.norm(best)
        vectors[mode] = best / weight
    return weight * outer(vectors)


def admm(data, start, options, iterations, observed=True, nonneg=()):
    """The paper's Z, X, T iteration: each iterate's error and γR, and the best tensor."""
    weights, factors = start
    rank, gamma_r, falling = len(weights), options.gamma_r, 0
    vectors = [[f[:, r] / np.linalg.norm(f[:, r]) for f in factors] for r in range(rank)]
    x = np.stack([weights[r] * outer([f[:, r] for f in factors]) for r in range(rank)], axis=-1)
    t, seen = np.zeros_like(x), np.broadcast_to(observed, data.shape)[..., None]
    y = seen * data[..., None]

    def error():
        return np.linalg.norm(y - seen * x.sum(axis=-1, keepdims=True)) / np.linalg.norm(y)

    errors, gammas, models = [error()], [gamma_r], [x.sum(axis=-1)]
    for step in range(1, iterations + 1):
        # Entry by entry, z minimises ½ seen (y − Σ z_r)² + ‖z − x − t‖² / 2γ.
        gamma = gamma_r / rank
        matrix = seen[..., None] * np.ones((rank, rank)) + np.eye(rank) / gamma
        z = np.linalg.solve(matrix, (y + (x + t) / gamma)[..., None])[..., 0]
        x = np.stack([rank1_sweep((z - t)[..., r], vectors[r], nonneg) for r in range(rank)], -1)
        t += x - z
        fell = error() < errors[-1]
        falling += fell
        if options.schedule != "fixed" and falling == options.period:
            gamma_r, falling = gamma_r * options.eta, 0
        elif options.schedule == "adaptive" and not fell:
            gamma_r, falling, t = max(1, gamma_r / options.eta), 0, np.zeros_like(t)
        elif options.schedule == "regular" and step % options.period == 0:
            gamma_r, falling = max(1, gamma_r / options.eta), 0
        errors.append(error())
        gammas.append(gamma_r)
        models.append(x.sum(axis=-1))
    return np.array(errors), np.array(gammas), models[np.argmin(errors)]


def als(data, start, iterations):
    """Each sweep's error, and the last tensor."""
    weights, factors = start
    factors, ones = [factors[0] * weights, *factors[1:]], np.ones(len(weights))
    errors = [error_of(start, data)]
    for _ in range(iterations):
        for mode in range(data.ndim):
            others = factors[:mode] + factors[mode + 1 :]
            design = np.array([outer([f[:, r] for f in others]).ravel() for r in range(len(ones))])
            unfolded = np.moveaxis(data, mode, 0).reshape(data.shape[mode], -1)
            factors[mode] = np.linalg.lstsq(design.T, unfolded.T)[0].T
        errors.append(error_of((ones, factors), data))
    return np.array(errors), full(ones, factors)
