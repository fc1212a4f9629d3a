"""The paper's rank-1 starts and iterations, on many tensors of one shape at once."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array, whole
from mpiparo.data.grid import balanced_grid
from mpiparo.data.subspaces import Projection
from mpiparo.kernels.unfolding import Unfolding
from mpiparo.parallel.team import ALONE
from mpiparo.rank1.starts import mode_orders, sequential_starts, svd_start
from mpiparo.rank1.steps import Step

# Example 5 stops when the error changes by less than this.
_TOLERANCE = 1e-12


def svd_starts(tensors: Array) -> list[Array]:
    """Vectors (B, 1, I_n) for tensors (B, …)."""
    return _stacked([svd_start(_projection(tensor)) for tensor in tensors])


def all_sequential_starts(tensors: Array) -> list[Array]:
    """Vectors (B, N!, I_n) for tensors (B, …)."""
    orders = mode_orders(tensors.ndim - 1)
    return _stacked([sequential_starts(_projection(tensor), orders) for tensor in tensors])


def best_start(tensors: Array, starts: Sequence[Array]) -> list[Array]:
    """Each tensor's start of largest weight, as vectors (B, 1, I_n)."""
    weights = np.vecdot(next(_target(tensors, starts[0].shape[1]).mttkrp_sweep(starts)), starts[0])
    best = np.abs(weights).argmax(axis=1)[:, None, None]
    return [np.take_along_axis(start, best, axis=1) for start in starts]


def converged_weights(tensors: Array, starts: Sequence[Array], step: Step, limit: int) -> Array:
    """The weights (B, K) at which starts (B, K, I_n) stop, on tensors of unit norm."""
    vectors = [start.copy() for start in starts]
    weights = np.zeros(vectors[0].shape[:2])
    going = np.ones(weights.shape, bool)
    alive = np.arange(len(tensors))
    for _ in range(limit):
        counts = going[alive].sum(axis=1)
        if not counts.any():
            break
        if not counts.all():
            alive, tensors = alive[counts > 0], tensors[counts > 0]
        # A batch is rectangular, so tensors with few starts left carry some finished ones along.
        chosen = alive[:, None], np.argsort(~going[alive], axis=1)[:, : counts.max()]
        new, moved = step(_target(tensors, counts.max()), [vector[chosen] for vector in vectors])
        for vector, update in zip(vectors, moved, strict=True):
            vector[chosen] = update
        old = weights[chosen]
        weights[chosen] = np.where(going[chosen], new, old)
        going[chosen] &= np.abs(relative_errors(new) - relative_errors(old)) >= _TOLERANCE
    return weights


def relative_errors(weights: Array) -> Array:
    """The errors that terms of these weights leave in a tensor of unit norm."""
    return np.sqrt(np.maximum(1 - weights**2, 0))


def _target(tensors: Array, starts: int) -> Unfolding:
    return Unfolding(tensors, whole(tensors.shape[1:]), starts * 2**tensors.ndim)


def _projection(tensor: Array) -> Projection:
    return Projection(tensor, balanced_grid(tensor.shape, 1), ALONE)


def _stacked(starts: Sequence[Sequence[Array]]) -> list[Array]:
    return [np.concatenate(mode) for mode in zip(*starts, strict=True)]
