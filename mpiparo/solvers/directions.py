"""Vectors that keep the constraints: random ones, and the nearest to given ones."""

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.model import sign_mode
from mpiparo.solvers.constraints import Constraints, restricted
from mpiparo.solvers.state import State
from mpiparo.tensors.tensor import Tensor


def random_vectors(
    rng: np.random.Generator, tensor: Tensor, count: int, constraints: Constraints
) -> Array:
    """Packed Gaussian unit vectors, folded into their constraints, and zero in empty slices."""
    parts = unpack(rng.standard_normal((count, sum(tensor.shape))), tensor.shape)
    vectors = pack([rule.fold(part) for rule, part in zip(constraints, parts, strict=True)])
    return split_weights(vectors * (tensor.coverage > 0), tensor.shape)[1]


def projected(packed: Array, shape: Shape, constraints: Constraints) -> Array:
    parts = zip(constraints, unpack(packed, shape), strict=True)
    return pack([rule.project(part) for rule, part in parts])


def made_feasible(
    weights: Array, vectors: Array, shape: Shape, constraints: Constraints
) -> tuple[Array, Array]:
    """Models with nonnegative weights and allowed vectors, near to ones of any signs."""
    vectors, signs, modes = vectors.copy(), np.where(weights < 0, -1, 1), restricted(constraints)
    parts = unpack(vectors, shape)
    for mode in modes:
        opposed = np.vecdot(parts[mode], np.abs(parts[mode])) < 0
        parts[mode][opposed] *= -1
        signs[opposed] *= -1
    if len(modes) < len(shape):
        parts[sign_mode(len(shape), modes)][signs < 0] *= -1
        signs = np.abs(signs)
    lengths, vectors = split_weights(projected(vectors, shape, constraints), shape)
    return np.abs(weights) * lengths * (signs > 0), vectors


def revive(tensor: Tensor, state: State, constraints: Constraints) -> None:
    """Give each component of zero weight new directions to try, which leaves the model as it is."""
    if not restricted(constraints):
        return
    for start in np.flatnonzero(~state.weights.all(axis=1)).tolist():
        dead = state.weights[start] == 0
        # High powers single out a few indices; broad vectors would see a fitted residual as zero.
        peaked = random_vectors(state.generator(start), tensor, int(dead.sum()), constraints) ** 5
        state.vectors[start, dead] = split_weights(peaked, tensor.shape)[1]
