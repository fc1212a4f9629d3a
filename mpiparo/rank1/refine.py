"""Iterating many starts on one tensor, and polishing the best.

Under MPI every process runs these loops. `agree` takes an object and returns process 0's copy;
each decision that shapes later calls of the target goes through it, so that rounding cannot set
the processes on different paths.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.roro import rotate
from mpiparo.rank1.steps import Step
from mpiparo.rank1.target import Target

Agree: TypeAlias = Callable[[Any], Any]

# A start is hopeless if this many more gains like its last would leave it behind the leader.
_HORIZON = 100
# A relative gain this small is rounding.
_ROUNDING = 2e-15
_STEPS_PER_ROUND = 4
_IDLE_ROUNDS = 3


def _alone(decision: Any) -> Any:
    return decision


def refine(
    target: Target,
    vectors: Sequence[Array],
    step: Step,
    *,
    max_iter: int,
    tol: float,
    agree: Agree = _alone,
    prune: bool = False,
) -> tuple[Array, list[Array], int]:
    """Iterate starts (1, K, I_n), each until a step raises its weight by at most `tol` times it.

    With `prune`, starts that are too slow to catch the leader stop too. Returns the weights (1, K),
    the vectors, and the number of iterations of the slowest start, between 1 and `max_iter`.
    """
    weights, vectors = step(target, vectors)
    active = np.arange(weights.shape[1])
    iterations = 1
    while active.size and iterations < max_iter:
        new, moved = step(target, [vector[:, active] for vector in vectors])
        iterations += 1
        gains = new - weights[:, active]
        weights[:, active] = new
        for vector, update in zip(vectors, moved, strict=True):
            vector[:, active] = update
        going = gains > tol * new
        if prune:
            going &= new + _HORIZON * gains >= weights.max()
        active = active[agree(going[0])]
    return weights, vectors, iterations


def best_of(
    target: Target,
    starts: Sequence[Array],
    step: Step,
    *,
    max_iter: int,
    tol: float,
    agree: Agree = _alone,
) -> tuple[float, list[Array], int]:
    """The weight and the vectors (I_n,) of the best of the starts (1, K, I_n), and the iterations.

    The starts race to `tol`, then the winner is polished until its weight stops rising. Each stage
    may take `max_iter` iterations.
    """
    weights, vectors, racing = refine(
        target, starts, step, max_iter=max_iter, tol=tol, agree=agree, prune=True
    )
    best = [agree(int(weights.argmax()))]
    weights, vectors, polishing = _polish(
        target, weights[:, best], [vector[:, best] for vector in vectors], step, max_iter, agree
    )
    return weights.item(), [vector[0, 0] for vector in vectors], racing + polishing


def _polish(
    target: Target, weights: Array, vectors: list[Array], step: Step, max_iter: int, agree: Agree
) -> tuple[Array, list[Array], int]:
    """Converge one start, even along a nearly flat ridge, by the method of parallel tangents.

    A round takes a few steps, then the best point in the planes through the vectors that the round
    before began with. That follows the ridge as conjugate gradients would.
    """
    anchor = vectors
    iterations = idle = 0
    while idle < _IDLE_ROUNDS and iterations + _STEPS_PER_ROUND <= max_iter:
        before, began = weights.item(), vectors
        for _ in range(_STEPS_PER_ROUND):
            _, vectors = step(target, vectors)
        weights, vectors = rotate(target, vectors, anchor)
        anchor = began
        iterations += _STEPS_PER_ROUND
        idle = idle + 1 if agree(weights.item() <= before * (1 + _ROUNDING)) else 0
    return weights, vectors, iterations


def random_start_count(shape: Sequence[int]) -> int:
    """How many random starts to add to the paper's, to make the global optimum very likely.

    Local optima multiply with the number of free parameters and with the order; a matrix has none.
    The rule was fitted to Gaussian tensors, and a budget of work overrides it on large ones.
    """
    free = [size - 1 for size in shape if size > 1]
    wanted = 4 * sum(free) * (len(free) - 2)
    # The second term bounds the memory that the starts take when one mode is very long.
    affordable = 2**30 // (math.prod(shape) + 256 * sum(shape))
    return max(8, min(wanted, affordable, 1024))
