"""Problems with known answers, and what every result must satisfy."""

import numpy as np
import pytest

METHODS = ["auto", "paro", "als", "gn"]
# One shape of each order, with unequal sizes.
SHAPES = [(6, 5), (4, 6, 5), (3, 2, 5, 4), (2, 4, 3, 2, 3)]


def full(weights, factors):
    modes = [part for mode, factor in enumerate(factors) for part in (factor, [mode + 1, 0])]
    return np.einsum(weights, [0], *modes, list(range(1, len(factors) + 1)))


def random_model(shape, rank, seed=0, nonneg=False):
    rng = np.random.default_rng(seed)
    draw = rng.random if nonneg else rng.standard_normal
    return np.ones(rank), [draw((size, rank)) for size in shape]


def planted(shape, rank, noise=0.0, seed=0, nonneg=False):
    """A tensor of that rank, plus about that share of noise."""
    exact = full(*random_model(shape, rank, seed, nonneg))
    return exact + noise * np.sqrt(np.mean(exact**2)) * gaussian(shape, seed + 1000)


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def random_mask(shape, hidden, seed=0):
    """True where observed. The diagonal always is, so that no slice is empty."""
    observed = np.random.default_rng(seed + 2000).random(shape) >= hidden
    observed[tuple(np.arange(max(shape)) % size for size in shape)] = True
    return observed


def error_of(model, data, observed=True):
    data = np.where(observed, np.asarray(data, float), 0)
    peak = np.abs(data).max() or 1.0
    weights, factors = model
    misfit = observed * (data / peak - full(weights / peak, factors))
    return np.linalg.norm(misfit) / (np.linalg.norm(data / peak) or 1.0)


def assert_sound(result, data, observed=True, nonneg=(), rounding=1e-12):
    """The promises on the form of a model, and on its error."""
    weights, factors = result
    assert [factor.shape for factor in factors] == [(n, len(weights)) for n in np.shape(data)]
    assert all(part.dtype == np.float64 and np.isfinite(part).all() for part in (weights, *factors))
    assert (weights >= 0).all()
    assert (np.diff(weights) <= 0).all()
    modes = range(len(factors))
    nonneg = modes if nonneg is True else nonneg or ()
    signed = max(set(modes) - set(nonneg), default=None)
    for mode, factor in enumerate(factors):
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1, rtol=1e-13)
        assert mode == signed or (factor.max(axis=0) >= -factor.min(axis=0) - 1e-15).all()
        assert mode not in nonneg or (factor >= 0).all()
    expected = error_of(result, data, observed)
    assert result.relative_error == pytest.approx(expected, rel=1e-9, abs=rounding)


def assert_same_run(result, expected, tolerance=1e-9):
    errors = result.history.relative_error, expected.history.relative_error
    np.testing.assert_allclose(*errors, rtol=0, atol=tolerance)
    assert error_of(result, full(*expected)) <= tolerance + 1e-15
