"""Roots of batches of polynomials, with coefficients in descending order along the last axis."""

import functools

import numpy as np

from mpiparo.arrays import Array


def monic_roots(tail: Array) -> Array:
    """The roots of x^n + tail[0] x^(n−1) + … + tail[n−1]."""
    degree = tail.shape[-1]
    companion = np.empty((*tail.shape, degree))
    companion[...] = np.eye(degree, k=-1)
    companion[..., 0, :] = -tail
    return np.linalg.eigvals(companion)


def root_angles(coefficients: Array) -> Array:
    """Angles α among which are those of all real roots x = tan α, infinite ones included.

    A small leading coefficient makes the root finder lose roots. So the polynomial is rewritten in
    tan(α − φ), for whichever of a few φ makes that coefficient largest. Complex roots count by
    their real parts, because rounding can turn a double real root into a complex pair.
    """
    offsets, maps = _rotations(coefficients.shape[-1] - 1)
    best = np.abs(coefficients @ maps[:, 0].T).argmax(axis=-1)
    rotated = np.vecdot(maps[best], coefficients[..., None, :])
    leading = rotated[..., :1]
    roots = monic_roots(rotated[..., 1:] / np.where(leading == 0, 1.0, leading))
    return offsets[best][..., None] + np.arctan(roots.real)


@functools.cache
def _rotations(degree: int) -> tuple[Array, Array]:
    """More angles φ than there are roots, and the matrix that rewrites coefficients for each."""
    offsets = np.arange(degree + 1) * np.pi / (degree + 1)
    maps = np.empty((degree + 1,) * 3)
    for matrix, cos, sin in zip(maps, np.cos(offsets), np.sin(offsets), strict=True):
        for k in range(degree + 1):
            # With y = tan(α − φ), x = (y cos φ + sin φ) / (cos φ − y sin φ).
            factors = [np.array([cos, sin])] * (degree - k) + [np.array([-sin, cos])] * k
            matrix[:, k] = functools.reduce(np.convolve, factors)
    return offsets, maps
