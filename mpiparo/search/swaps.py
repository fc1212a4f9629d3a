"""Leaving a local minimum by swapping a component for the residual's best rank-1 term. Collective.

The common local minimum has two components on one true term, and none on another. So one is
dropped, the others get some sweeps to take over from it, and only then does the new term join
them: sooner, it would be drawn into the hole that was left.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import unpack
from mpiparo.objective.objective import Objective
from mpiparo.rank1.vectors import unit
from mpiparo.search.candidates import best_after_sweeps, swept
from mpiparo.search.components import Components, diverging
from mpiparo.search.leftover import Leftover, leftover
from mpiparo.solvers.directions import loose, made_feasible, redraw
from mpiparo.solvers.state import State

# A start is slow when an iteration lowers its error by less than this share.
_SLOW = 1e-3
# Two components are worth merging if their cosines exceed this in all modes but one.
_TWINS = 0.8
_OUTGROWN = 2


@dataclass(frozen=True)
class Swaps:
    """Swaps within a stage. A step that is undone says nothing of the pace.

    A start that is slow before the step `first` may simply be about to converge.
    """

    first: int = 0

    def due(self, objective: Objective, state: State, before: Array, pace: Array | None) -> Array:
        """The slow starts whose turn has come. `before` has the errors of one step earlier."""
        slow = (state.error < before) & (state.error > (1 - _SLOW) * before)
        slow = (slow if pace is None else pace < _SLOW) & (state.steps >= self.first)
        # Components that have run away would end the stage before it slowed down.
        outgrown = diverging(objective, state.weights, _OUTGROWN)
        return (slow | outgrown) & (state.steps >= state.next_swap)

    def make(self, objective: Objective, state: State, due: Array) -> Array:
        """Try a swap for those starts, and say where one lowered the error."""
        changed, rules = np.zeros(len(state), bool), objective.constraints
        for start in np.flatnonzero(due).tolist():
            model, error = (state.weights[start], state.vectors[start]), state.error[start]
            state.next_swap[start] = 2 * state.steps[start] + 4
            found = leftover(objective, model, error, state.generator(start), loose(rules))
            if not found.is_strong:
                continue
            if (
                found.is_dominant
                or Components.of(objective, *model).wasted(4 * found.gain, _TWINS).any()
            ):
                weights, vectors, lower = swapped(objective, model, found, sweeps=2)
                # The sweeps alone would gain a little.
                if lower**2 < error**2 - 0.05 * found.gain:
                    state.weights[start], state.vectors[start] = weights, vectors
                    state.next_swap[start], changed[start] = state.steps[start] + 2, True
        return changed


def swapped(
    objective: Objective, model: tuple[Array, Array], found: Leftover, sweeps: int
) -> tuple[Array, Array, float]:
    """The best of the swaps for each dispensable component of one model, and its error."""
    (weights, vectors), components = model, Components.of(objective, *model)
    rules = objective.constraints
    dropped, inverse = components.dispensable(), components.inverse
    if any(rule.locked(len(weights)).any() for rule in rules):
        return best_after_sweeps(objective, *_in_place(objective, model, dropped, found))
    others = np.arange(len(weights) - 1)
    kept = others + (others >= dropped[:, None])
    refitted = weights - (weights / inverse.diagonal())[dropped, None] * inverse[dropped]
    candidates = np.repeat(vectors[None], len(dropped), axis=0)
    for k, spare in enumerate(dropped.tolist()):
        twin = int(components.likeness[spare].argmax())
        if components.likeness[spare, twin] > _TWINS:
            refitted[k] = weights
            refitted[k, twin], candidates[k, twin] = _merged(model, twin, spare, objective.shape)
    weights = np.take_along_axis(refitted, kept, axis=1)
    vectors = np.take_along_axis(candidates, kept[..., None], axis=1)
    if len(others):
        rest = made_feasible(weights, vectors, objective.shape, rules)
        weights, vectors, _ = swept(objective, *rest, sweeps)
    weights = np.insert(weights, 0, found.weight, axis=1)
    return best_after_sweeps(objective, weights, np.insert(vectors, 0, found.vectors, axis=1))


def _merged(model: tuple[Array, Array], kept: int, spare: int, shape: Shape) -> tuple[float, Array]:
    """One term for two that are alike in all modes but one, where they may share out the rows."""
    weights, merged = model[0], model[1][kept].copy()
    own, other = unpack(merged, shape), unpack(model[1][spare], shape)
    cosines = np.array([a @ b for a, b in zip(own, other, strict=True)])
    mode = int(np.abs(cosines).argmin())
    total = (
        weights[kept] * own[mode] + weights[spare] * np.delete(cosines, mode).prod() * other[mode]
    )
    weight, own[mode][...] = unit(total, own[mode])
    return float(weight), merged


def _in_place(
    objective: Objective, model: tuple[Array, Array], dropped: Array, found: Leftover
) -> tuple[Array, Array]:
    """Where columns are fixed or depend on one another, no component can leave for a while."""
    weights, vectors = (np.repeat(array[None], len(dropped), axis=0) for array in model)
    for k in range(len(dropped)):
        which, fresh = dropped[k : k + 1], found.vectors[None]
        redraw(vectors[k], which, fresh, objective.shape, objective.constraints)
        weights[k, dropped[k]] = np.clip(found.weight, 1e-6 * model[0].max(), model[0].max())
    return weights, vectors
