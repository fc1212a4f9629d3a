"""Vectors that keep the constraints: random ones, and the nearest to given ones."""

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.model import Model, normalized, sign_mode
from mpiparo.objective.constraints import Constraints, are_bounds, one_signed, restricted
from mpiparo.objective.objective import Objective
from mpiparo.solvers.state import State


def random_vectors(
    rng: np.random.Generator, tensor: TensorData, count: int, constraints: Constraints
) -> Array:
    """Packed Gaussian unit vectors that are zero in empty slices, folded into their constraints."""
    return _drawn(rng, tensor.shape, tensor.coverage, count, constraints)


def _drawn(
    rng: np.random.Generator, shape: Shape, coverage: Array, count: int, constraints: Constraints
) -> Array:
    noise = rng.standard_normal((count, sum(shape))) * (coverage > 0)
    parts = zip(constraints, unpack(noise, shape), strict=True)
    return split_weights(pack([rule.fold(part) for rule, part in parts]), shape)[1]


def projected(packed: Array, shape: Shape, constraints: Constraints) -> Array:
    parts = zip(constraints, unpack(packed, shape), strict=True)
    return pack([rule.project(part) for rule, part in parts])


def made_feasible(
    weights: Array, vectors: Array, shape: Shape, constraints: Constraints
) -> tuple[Array, Array]:
    """Models with nonnegative weights and allowed vectors, near to ones of any signs and order."""
    weights, vectors = _in_their_places(weights, vectors, shape, constraints)
    signs, modes, parts = (
        np.where(weights < 0, -1, 1),
        one_signed(constraints),
        unpack(vectors, shape),
    )
    for mode in modes:
        kept, negated = (constraints[mode].project(sign * parts[mode]) for sign in (1, -1))
        opposed = np.vecdot(kept, kept) < np.vecdot(negated, negated)
        parts[mode][opposed] *= -1
        signs[opposed] *= -1
    if len(modes) < len(shape):
        parts[sign_mode(len(shape), modes)][signs < 0] *= -1
        signs = np.abs(signs)
    lengths, vectors = split_weights(projected(vectors, shape, constraints), shape)
    if not (are_bounds(constraints) or lengths.all()):
        vectors = split_weights(projected(vectors, shape, constraints), shape)[1]
    return np.abs(weights) * lengths * (signs > 0), vectors


def _in_their_places(
    weights: Array, vectors: Array, shape: Shape, constraints: Constraints
) -> tuple[Array, Array]:
    """Copies, with each model's components where the constraints suit them best."""
    weights, vectors = weights.copy(), vectors.copy()
    for own_weights, own in zip(weights, vectors, strict=True):
        parts = zip(constraints, unpack(np.nan_to_num(own), shape), strict=True)
        affinity = sum(rule.affinity(part) for rule, part in parts)
        if np.ndim(affinity):
            from scipy.optimize import linear_sum_assignment

            order = linear_sum_assignment(affinity, maximize=True)[1]
            own_weights[...], own[...] = own_weights[order], own[order]
    return weights, vectors


def presented(model: Model, constraints: Constraints) -> Model:
    """A fitted model as `normalized` gives it, but for the signs and places that must stay."""
    kept = one_signed(constraints)
    if are_bounds(constraints):
        return Model(*normalized(model.weights, model.factors, kept))
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in model.factors]
    # The last of these takes each component's sign. Tied modes stay equal wherever they can.
    ties = [rule.tied_to for rule in constraints]
    modes = sorted(
        {*range(len(ties))} - {*kept}, key=lambda n: (ties[n] is None, ties.count(ties[n]) % 2, n)
    )
    for mode in modes[:-1]:
        signs = np.where(factors[mode].max(axis=0) >= -factors[mode].min(axis=0), 1, -1)
        factors[mode] *= signs
        factors[modes[-1]] *= signs
    if modes and (first := ties[modes[-1]]) is not None and ties.count(first) % 2:
        factors = [
            factors[modes[-1]] if own == first else f for f, own in zip(factors, ties, strict=True)
        ]
    pinned = sum(rule.affinity(f.T) for rule, f in zip(constraints, factors, strict=True))
    order = np.arange(model.rank)
    free = order[~np.any(pinned, axis=1)] if np.ndim(pinned) else order.copy()
    order[free] = free[np.argsort(-model.weights[free], kind="stable")]
    return Model(model.weights[order], [np.ascontiguousarray(f[:, order]) for f in factors])


def with_typical_rows(
    counts: list[Array], weights: Array, vectors: Array, constraints: Constraints
) -> tuple[Array, Array]:
    """One model, with the mean row for each index that has no readings and no constraint binds."""
    if all(own.all() for own in counts):
        return weights, vectors
    vectors, shape = vectors.copy(), tuple(map(len, counts))
    for rule, part, own in zip(constraints, unpack(vectors, shape), counts, strict=True):
        if rule.bounds_only:
            part[:, own == 0] = part[:, own > 0].mean(axis=1, keepdims=True)
    lengths, vectors = split_weights(vectors, shape)
    return weights * lengths, vectors


def redraw(
    vectors: Array, which: Array, fresh: Array, shape: Shape, constraints: Constraints
) -> None:
    """Give some components of one model `fresh` vectors, in the modes that let them."""
    for rule, old, new in zip(
        constraints, unpack(vectors, shape), unpack(fresh, shape), strict=True
    ):
        old[which] = np.where(rule.locked(len(old))[which, None], old[which], new)


def loose(constraints: Constraints) -> Constraints:
    return tuple(rule.loose for rule in constraints)


def revive(objective: Objective, state: State) -> None:
    """Give each component of zero weight new directions to try, which leaves the model as it is."""
    tensor, constraints = objective.data, objective.constraints
    if not restricted(constraints):
        return
    for start in np.flatnonzero(~state.weights.all(axis=1)).tolist():
        dead, rng, spread = state.weights[start] == 0, state.generator(start), tensor.spread
        shape = tensor.full_shape if spread else tensor.shape
        # High powers single out a few indices; broad vectors would see a fitted residual as zero.
        peaked = _drawn(rng, shape, tensor.coverage, int(dead.sum()), loose(constraints)) ** 5
        fresh = split_weights(peaked, shape)[1]
        fresh = spread.own(fresh) if spread else fresh
        redraw(state.vectors[start], dead, fresh, tensor.shape, constraints)
