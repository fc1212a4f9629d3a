"""The global 2×2×2×2 solution through two bivariate polynomials (Appendices D and E).

Contracting the last two modes with unit vectors at angles α and β leaves a matrix whose squared
norm and doubled determinant are bilinear forms, A and B, in (cos 2α, sin 2α, 1) and
(cos 2β, sin 2β, 1). Its largest singular value is stationary only at common roots of two
polynomials, C_1 and C_2, of degree 6 in each of x = tan α and z = tan β. They have a common x where
their 12×12 Sylvester matrix, a polynomial in z, is singular: at the eigenvalues of a 72×72 pencil.
Each β so found leaves a 2×2×2 problem, which is solved exactly.

For sparse or symmetric tensors the polynomials can share a factor, and the eigenvalues then mean
nothing. So a grid of β is tried too, which by convexity comes within cos(π/64) of the optimum, and
ALS3 refines every candidate.
"""

import functools
import itertools

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.als3 import als3
from mpiparo.rank1.angles import best_222, on_circle
from mpiparo.rank1.vectors import unit_peak, winner

_GRID = np.arange(32) * np.pi / 32
# Enough for each candidate to near its own peak before they are compared.
_TRIAL_SWEEPS = 6

# The matrices Q, R, F and K of the appendices. K multiplies out three of the polynomials
# (1 + x²)(cos 2α, sin 2α, 1).
_Q = np.array([[1, 0, 0, -1], [0, 1, 1, 0], [1, 0, 0, 1]]).reshape(3, 2, 2)
_R = np.fliplr(np.diag([1, -1, -1, 1]))
_F = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]])
_K = np.transpose(
    [
        functools.reduce(np.convolve, factors)
        for factors in itertools.product(np.array([[-1, 0, 1], [0, 2, 0], [1, 0, 1]]), repeat=3)
    ]
)


def best_2222(tensors: Array) -> tuple[Array, list[Array]]:
    """The globally best weight (…) and four unit vectors (…, 2) of tensors (…, 2, 2, 2, 2)."""
    peaks, scaled = unit_peak(tensors, 4)
    angles = np.empty((*peaks.shape, 72 + len(_GRID)))
    for index in np.ndindex(peaks.shape):
        angles[index] = np.concatenate([stationary_angles(scaled[index]), _GRID])
    last = on_circle(angles)
    _, vectors = best_222(np.einsum("...ijkl,...cl->...cijk", scaled, last))
    _, vectors = winner(*als3(np.expand_dims(scaled, -5), [*vectors, last], _TRIAL_SWEEPS))
    sigma, vectors = als3(scaled, vectors)
    return peaks * sigma, vectors


def stationary_angles(tensor: Array) -> Array:
    """72 angles that, for one generic tensor of moderate scale, include every stationary β."""
    from scipy.linalg import eigvals

    sylvester = np.zeros((12, 12, 7))
    for block, polynomial in enumerate(_polynomials(tensor)):
        for shift in range(6):
            sylvester[6 * block + shift, shift : shift + 7] = polynomial
    left, right = np.eye(72, k=-12), np.eye(72)
    left[:12] = -sylvester[..., 1:].mT.reshape(12, 72)
    right[:12, :12] = sylvester[..., 0]
    # As ratios, infinite eigenvalues are simply β = π/2.
    numerators, denominators = eigvals(left, right, homogeneous_eigvals=True)
    return np.arctan2(numerators.real, denominators.real)


def _polynomials(tensor: Array) -> list[Array]:
    """C_1 and C_2: rows for descending powers of x, columns for those of z."""
    slices = tensor.reshape(4, 2, 2)
    a, b = (
        np.einsum("mn,mik,njl,pij,qkl->pq", form, slices, slices, _Q, _Q) / 4
        for form in (np.eye(4), _R)
    )
    return [
        _K
        @ (np.kron(b, np.kron(da, da) + np.kron(db, db)) - 2 * np.kron(a, np.kron(da, db)))
        @ _K.T
        for da, db in ((_F.T @ a, _F.T @ b), (a @ _F, b @ _F))
    ]
