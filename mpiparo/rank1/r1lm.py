"""R1LM (Algorithm 2): Levenberg-Marquardt for the best rank-1 term, with the best damping.

When the term has its best weight ξ and vectors of equal norms, a damped Gauss-Newton step moves
every vector along its gradient. In terms of unit vectors, and for either sign of ξ, it is

    u_n + s d_n,    d_n = t_n/ξ − u_n,    0 ≤ s ≤ 1,

where s is the paper's step η times α^(N−1), α being a vector's squared norm. Up to a constant the
squared error, over ξ², is then

    f(s) = ∏_n (1 + |d_n|² s²) − 2 Σ_k q_k s^k / ξ,

with q_k the sum of the entries that have k indices equal to 1 in W, the tensor multiplied in each
mode by [u_n, d_n]ᵀ. The best s is 1 or a root of f′.

The step is undefined at ξ = 0, so a weight ω larger than |ξ| stands in for a ξ that is tiny beside
the gradient. σ still cannot fall: with P the product above, f(s) ≤ f(0) gives
σ ≥ (|ξ| + ω (P − 1)/2) / √P ≥ |ξ|.
"""

import functools
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.polynomials import monic_roots
from mpiparo.rank1.target import Target
from mpiparo.rank1.vectors import dot

# The bound on |d| and the floor under divisors keep the coefficients of f finite.
_LONGEST_STEP = 1e4
_FLOOR = 1e-100


def r1lm_step(target: Target, vectors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """One iteration of R1LM, at the cost of one `sweep` and one `project`."""
    order = len(vectors)
    omega, pairs, squares = _directions(vectors, list(target.mttkrp_sweep(vectors)))
    sums = target.project(pairs).reshape(*omega.shape[:2], 2**order) @ _degree_matrix(order)
    step = _best_step(_error_polynomial(squares, sums / omega))
    weights = dot(sums, step ** np.arange(order + 1))
    moved = []
    for pair in pairs:
        vector = pair[..., 0, :] + step * pair[..., 1, :]
        length = np.sqrt(dot(vector, vector))
        moved.append(vector / length)
        weights /= length
    moved[-1] *= np.where(weights < 0, -1.0, 1.0)
    return np.abs(weights[..., 0]), moved


def _directions(
    vectors: Sequence[Array], contracted: Sequence[Array]
) -> tuple[Array, list[Array], Array]:
    """ω with the sign of ξ (B, K, 1), the pairs [u_n, d_n], and the |d_n|² (N, B, K, 1)."""
    xi = dot(vectors[0], contracted[0])
    gradients = [t - xi * u for t, u in zip(contracted, vectors, strict=True)]
    squares = np.array([dot(g, g) for g in gradients])
    least = np.sqrt(squares.sum(axis=0)) / _LONGEST_STEP + _FLOOR
    omega = np.copysign(np.maximum(np.abs(xi), least), xi)
    pairs = [
        np.concatenate([u[..., None, :], (g / omega)[..., None, :]], axis=-2)
        for u, g in zip(vectors, gradients, strict=True)
    ]
    return omega, pairs, squares / omega**2


@functools.cache
def _degree_matrix(order: int) -> Array:
    """The map from a flattened W to q_0, …, q_N."""
    return np.eye(order + 1)[np.bitwise_count(np.arange(2**order))]


def _error_polynomial(squares: Array, sums: Array) -> Array:
    """The coefficients of s, …, s^2N in f. The constant would drown small gains, so is left out."""
    order = len(squares)
    coefficients = np.zeros((*sums.shape[:-1], 2 * order + 1))
    coefficients[..., 0] = 1.0
    for square in squares:
        coefficients[..., 2:] += square * coefficients[..., :-2]
    # q_1/ξ = Σ |d_n|², which unlike the entries of W keeps its digits near convergence.
    coefficients[..., 1] = -2 * coefficients[..., 2]
    coefficients[..., 2 : order + 1] -= 2 * sums[..., 2:]
    return coefficients[..., 1:]


def _best_step(coefficients: Array) -> Array:
    """The s in [0, 1] that minimises f, with shape (B, K, 1)."""
    powers = np.arange(1, coefficients.shape[-1] + 1)
    derivative = coefficients * powers
    # The leading coefficient of f′ may vanish, but its constant is negative: solve for 1/s.
    inverses = monic_roots(derivative[..., 1:] / (derivative[..., :1] - _FLOOR)).real
    steps = np.ones(coefficients.shape)
    steps[..., 1:] /= np.maximum(inverses, 1.0)
    values = np.vecdot(steps[..., None] ** powers, coefficients[..., None, :])
    best = values.argmin(axis=-1, keepdims=True) == powers - 1
    return dot(steps, best & (values < 0))
