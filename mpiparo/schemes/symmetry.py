"""Moving a solution, without error, to an equivalent one with more zeros.

A tensor T stays the same under matrices exp(E₀), exp(E₁), exp(E₂) on its three modes exactly if
Σₙ T ×ₙ Eₙ = 0, which is linear in the Eₙ. For the product of matrices these changes are
A → PAQ⁻¹, B → QBS⁻¹, C → PCS⁻¹. A numerical solution is a sparse one seen in such random bases.
"""

import numpy as np
import scipy.linalg

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import spans
from mpiparo.schemes.newton import null_space
from mpiparo.schemes.terms import Steps, balanced, slices

_STEPS = 60
_SMOOTHING = 0.3, 0.01
_STRETCH = 1.5


def generators(tensor: Array) -> Array:
    """A basis (D, ΣI, ΣI) of those E, as block diagonal matrices that multiply terms' rows."""
    width = sum(tensor.shape)
    null = np.linalg.qr(null_space(_normal_matrix(tensor)))[0].T
    basis = np.zeros((len(null), width, width))
    blocks = np.split(null, np.cumsum(np.square(tensor.shape))[:-1], axis=1)
    for span, size, block in zip(spans(tensor.shape), tensor.shape, blocks, strict=True):
        basis[:, span, span] = block.reshape(-1, size, size).mT
    return basis


def _normal_matrix(tensor: Array) -> Array:
    """LᵀL for the map L from the entries of the Eₙ to Σₙ T ×ₙ Eₙ."""

    def block(m: int, n: int) -> Array:
        if m == n:
            rows = slices(tensor, m)
            same, unused = np.eye(len(rows)), scipy.linalg.null_space(rows @ rows.T, 1e-12)
            # Directions that the tensor lacks would add thousands of idle symmetries.
            idle = unused @ unused.T
            return np.kron(same, rows @ rows.T + idle) + np.kron(idle, same)
        turned = np.moveaxis(tensor, (m, n), (0, 1))
        return np.einsum("bck,adk->abcd", turned, turned).reshape(len(turned) ** 2, -1)

    return np.block([[block(m, n) for n in range(3)] for m in range(3)])


def sparsest(terms: Array, shape: Shape, basis: Array) -> Steps[Array]:
    """Minimise Σ(x² + ε²)^¼ over the symmetries, by reweighted Gauss-Newton steps, as ε falls."""
    flat = basis.reshape(len(basis), -1)
    for smoothing in np.geomspace(*_SMOOTHING, _STEPS):
        slopes = (terms @ basis).reshape(len(basis), -1)
        weighted = slopes * (terms.ravel() ** 2 + smoothing**2) ** -0.75
        matrix = weighted @ slopes.T
        # Some symmetries move nothing, as one that only rescales the three modes.
        matrix += 1e-3 * matrix.diagonal().mean() * np.eye(len(basis))
        amounts = -_STRETCH * np.linalg.solve(matrix, weighted @ terms.ravel())
        change = scipy.linalg.expm((amounts @ flat).reshape(basis.shape[1:]))
        terms = balanced(terms @ change, shape)
        yield
    return terms
