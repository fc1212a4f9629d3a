"""The 2×2×2 closed form through a polynomial of degree 6 (Algorithm 4, Appendices A to C).

For the matrix W_0 cos α + W_1 sin α, the squared norm a and twice the determinant b are linear in
(cos 2α, sin 2α, 1), and 2σ² = a + √(a² − b²). Where that is stationary,

    b (a′² + b′²) − 2 a a′ b′ = 0,

a polynomial equation in x = tan α. Appendix C's coefficients hold only for orthogonal slices, so
the last mode is first rotated to its singular vectors, which Algorithm 4 leaves out.

The polynomial can vanish, lose its degree or be all noise, and rounding makes double roots complex.
So the candidates are the real parts of all roots, with α = 0 and π/2, ranked by their true σ.
"""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.angles import best_22, on_circle
from mpiparo.rank1.polynomials import root_angles
from mpiparo.rank1.vectors import unit_peak, winner

_ENDS = np.array([0.0, np.pi / 2])


def best_222_sextic(tensors: Array) -> tuple[Array, list[Array]]:
    """The globally best weight (…) and three unit vectors (…, 2) of tensors (…, 2, 2, 2)."""
    peaks, scaled = unit_peak(tensors, 3)
    gram = np.einsum("...ijk,...ijl->...kl", scaled, scaled)
    rotation = np.arctan2(2 * gram[..., 0, 1], gram[..., 0, 0] - gram[..., 1, 1]) / 2
    ends = rotation[..., None] + _ENDS
    roots = root_angles(_coefficients(_slices(scaled, on_circle(ends))))
    last = on_circle(np.concatenate([ends, ends[..., :1] + roots], axis=-1))
    sigma, vectors = best_22(_slices(scaled, last))
    sigma, vectors = winner(sigma, [*vectors, last])
    return peaks * sigma, vectors


def _slices(tensors: Array, vectors: Array) -> Array:
    """The matrices (…, K, 2, 2) left by contracting the last mode with vectors (…, K, 2)."""
    return np.einsum("...ijl,...kl->...kij", tensors, vectors)


def _coefficients(slices: Array) -> Array:
    """Appendix C's c_6, …, c_0 for two orthogonal slices (…, 2, 2, 2), the slice index first."""
    w1, w2, w3, w4, w5, w6, w7, w8 = np.moveaxis(slices.reshape(*slices.shape[:-3], 8), -1, 0)
    first, second = w1**2 + w2**2 + w3**2 + w4**2, w5**2 + w6**2 + w7**2 + w8**2
    a1, a3 = (first - second) / 2, (first + second) / 2
    b1 = w1 * w4 - w2 * w3 - w5 * w8 + w6 * w7
    b2 = w1 * w8 - w2 * w7 - w3 * w6 + w4 * w5
    b3 = w1 * w4 - w2 * w3 + w5 * w8 - w6 * w7
    c6 = b2**2 * (b3 - b1)
    c5 = 2 * b2 * (2 * a1 * (a1 - a3) + 2 * b1 * (b3 - b1) + b2**2)
    c4 = 4 * a1**2 * (b3 + b1) - 8 * a1 * a3 * b1 + 4 * b1**2 * (b3 - b1) + b2**2 * (11 * b1 - b3)
    c3 = 4 * b2 * (4 * b1**2 - b2**2)
    c2 = 4 * a1**2 * (b3 - b1) - 8 * a1 * a3 * b1 + 4 * b1**2 * (b3 + b1) - b2**2 * (11 * b1 + b3)
    c1 = 2 * b2 * (2 * a1 * (a1 + a3) - 2 * b1 * (b3 + b1) + b2**2)
    c0 = b2**2 * (b3 + b1)
    return np.stack([c6, c5, c4, c3, c2, c1, c0], axis=-1)
