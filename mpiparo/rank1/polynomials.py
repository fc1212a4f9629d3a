"""Roots of batches of polynomials, with coefficients in descending order along the last axis."""

import numpy as np

from mpiparo.arrays import Array

# Coefficients this far below the largest are rounding noise.
_NOISE = 1e-14


def monic_roots(tail: Array) -> Array:
    """The roots of x^n + tail[0] x^(n−1) + … + tail[n−1]."""
    degree = tail.shape[-1]
    companion = np.empty((*tail.shape, degree))
    companion[...] = np.eye(degree, k=-1)
    companion[..., 0, :] = -tail
    return np.linalg.eigvals(companion)


def finite_roots(coefficients: Array) -> Array:
    """The roots of polynomials whose leading coefficients may be zero or noise.

    Such a coefficient would spoil the other roots, so it is dropped, and 0 is given in place of
    the root at infinity that it stood for.
    """
    sizes = np.abs(coefficients)
    kept = sizes > _NOISE * sizes.max(axis=-1, keepdims=True)
    count = coefficients.shape[-1]
    places = (kept.argmax(axis=-1, keepdims=True) + np.arange(count)) % count
    shifted = np.take_along_axis(coefficients * kept, places, axis=-1)
    leading = shifted[..., :1]
    return monic_roots(shifted[..., 1:] / np.where(leading == 0, 1.0, leading))
