"""RORO (Algorithm 3): rotate every vector at once, each in the plane of itself and its gradient.

With g_n the unit vector along the part of t_n orthogonal to u_n, the tensor multiplied in each mode
by [u_n, g_n]ᵀ is a 2×…×2 tensor W. The best rank-1 vectors η_n of W give the best new vectors
[u_n, g_n] η_n, and W's weight is theirs. As η_n = (1, 0) is a candidate, σ cannot fall.

A zero gradient is common: at convergence, in modes of size 1, and in two modes of a sequential
start. What is computed then is rounding noise, not orthogonal to u_n, so g_n is set to zero.
"""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.als3 import als3
from mpiparo.rank1.angles import best_22, best_222
from mpiparo.rank1.target import Target
from mpiparo.rank1.vectors import dot, unit

# A gradient shorter than this, relative to ξ, is rounding noise.
_NOISE = 1e-14
# Shorter vectors cannot be normalised by their sum of squares.
_SHORTEST = 1e-140
# W changes with every iteration, so solving it to the last digit would be wasted.
_ALS3_SWEEPS = 2
_FIRST_AXIS = np.array([1.0, 0.0])
_QUARTER_TURN = np.array([-1.0, 1.0])


def roro_step(target: Target, vectors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """One iteration of RORO, at the cost of one `sweep` and one `project`."""
    return rotate(target, vectors, list(target.mttkrp_sweep(vectors)))


def rotate(
    target: Target, vectors: Sequence[Array], towards: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """The best weights and unit vectors in the planes spanned by `vectors` and `towards`."""
    pairs = [_plane(vector, other) for vector, other in zip(vectors, towards, strict=True)]
    weights, turns = _best_turns(target.project(pairs), len(pairs))
    # Rounding can negate any two of the η_n. Keeping each vector on its own side, and leaving
    # the sign to the last, makes the iterates reproducible.
    signs = np.copysign(1.0, turns[..., :1])
    signs[-1] = np.multiply.reduce(signs[:-1])
    turns = (turns * signs)[..., None, :]
    return weights, [
        unit((turn @ pair)[..., 0, :], vector)[1]
        for turn, pair, vector in zip(turns, pairs, vectors, strict=True)
    ]


def _plane(vector: Array, other: Array) -> Array:
    """`vector` and the unit vector orthogonal to it towards `other`, or zero: (B, K, 2, I)."""
    pair = np.empty((*vector.shape[:-1], 2, vector.shape[-1]))
    pair[..., 0, :] = vector
    if vector.shape[-1] == 2:
        # There is only one plane, and using it lets RORO leave a stationary point.
        pair[..., 1, :] = vector[..., ::-1] * _QUARTER_TURN
        return pair
    along = dot(vector, other)
    across = other - along * vector
    across -= dot(vector, across) * vector
    length = np.sqrt(dot(across, across))
    significant = length > _NOISE * np.abs(along) + _SHORTEST
    pair[..., 1, :] = across / np.where(significant, length, np.inf)
    return pair


def _best_turns(projected: Array, order: int) -> tuple[Array, Array]:
    """The weights (B, K) and the η_n (N, B, K, 2) of the projected tensors."""
    if order == 2:
        weights, turns = best_22(projected)
    elif order == 3:
        weights, turns = best_222(projected)
    else:
        weights, turns = als3(projected, [_FIRST_AXIS] * order, _ALS3_SWEEPS)
    return weights, np.array(turns)
