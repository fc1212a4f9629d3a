"""Leaving a local minimum by swapping a component for the misfit's best rank-1 term. Collective.

The common local minimum has two components on one true term, and none on another. So one is
dropped, the others get some sweeps to take over from it, and only then does the new term join
them: sooner, it would be drawn into the hole that was left.
"""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.search.components import Components
from mpiparo.search.misfit import Leftover, leftover
from mpiparo.solvers.als import best_after_sweeps, swept
from mpiparo.solvers.constraints import Constraints
from mpiparo.solvers.directions import made_feasible
from mpiparo.solvers.state import State
from mpiparo.tensors.tensor import Tensor

# A start is slow when an iteration lowers its error by less than this share.
_SLOW = 1e-3


def swap_if_slow(tensor: Tensor, state: State, before: Array, constraints: Constraints) -> Array:
    """Try a swap for the slow starts whose turn has come, and say where one lowered the error.

    `before` has the errors before the last iteration.
    """
    changed = np.zeros(len(state), bool)
    slow = (state.error < before) & (state.error > (1 - _SLOW) * before)
    for start in np.flatnonzero(slow & (state.steps >= state.next_swap)).tolist():
        model, error = (state.weights[start], state.vectors[start]), state.error[start]
        state.next_swap[start] = 2 * state.steps[start] + 4
        found = leftover(tensor, model, error, state.generator(start), constraints)
        if not found.is_strong:
            continue
        if found.is_dominant or Components.of(tensor, *model).losses.min() < 2 * found.gain:
            weights, vectors, lower = swapped(tensor, model, found, constraints, sweeps=2)
            # The sweeps alone would gain a little.
            if lower**2 < error**2 - 0.05 * found.gain:
                state.weights[start], state.vectors[start], changed[start] = weights, vectors, True
                state.next_swap[start] = state.steps[start] + 2
    return changed


def swapped(
    tensor: Tensor, model: tuple[Array, Array], found: Leftover, rules: Constraints, sweeps: int
) -> tuple[Array, Array, float]:
    """The best of the swaps for each dispensable component of one model, and its error."""
    (weights, vectors), components = model, Components.of(tensor, *model)
    dropped, inverse, others = (
        components.dispensable(),
        components.inverse,
        np.arange(len(weights) - 1),
    )
    kept = others + (others >= dropped[:, None])
    refitted = weights - (weights / inverse.diagonal())[dropped, None] * inverse[dropped]
    weights, vectors = np.take_along_axis(refitted, kept, axis=1), vectors[kept]
    if len(others):
        rest = made_feasible(weights, vectors, tensor.shape, rules)
        weights, vectors, _ = swept(tensor, *rest, rules, sweeps)
    weights = np.insert(weights, 0, found.weight, axis=1)
    return best_after_sweeps(tensor, weights, np.insert(vectors, 0, found.vectors, axis=1), rules)
