"""Sweeps that never raise the objective, for any loss and any constraint.

Each sweep begins a little beyond the model, as in Nesterov's method. One that fails is undone, and
the next begins at the model itself. If that fails too, the loss's parabolas were too flat, and are
stiffened until they serve.

Under a loss that step is taken at the end of a sweep, so that one pass over the entries both judges
a model and prepares its sweep.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import balance, pack, split_weights, unpack
from mpiparo.objective.constraints import Constraint
from mpiparo.objective.objective import Objective
from mpiparo.solvers.als.sweep import Sweeps
from mpiparo.solvers.directions import revive
from mpiparo.solvers.state import State

# Where the model must stay positive, no entry of a factor shrinks below this share in one update.
_KEPT = 0.1
_STIFFEST = 1e6
_MOST_INERTIA = 0.98
# The sweeps that set the pace.
_RECENT = 2


@dataclass(eq=False)
class Stride:
    """The factors before the last sweep; the successes in a row; the parabolas' factor; and the
    shares by which the last few sweeps changed the error."""

    previous: Array
    run: Array
    stiffness: Array
    changes: Array


@dataclass(frozen=True)
class DescentSolver(Sweeps[Stride]):
    variables: ClassVar[type] = Stride
    effort, looks_back = 2, True
    extrapolate: bool = True
    patience: int = 20

    def begin(self, objective: Objective, state: State) -> Stride:
        state.error = objective.errors_to_sweep(state.weights, state.vectors)
        ones, changes = np.ones(len(state)), np.ones((len(state), _RECENT))
        return Stride(np.zeros_like(state.vectors), 0 * ones, ones, changes)

    def step(self, objective: Objective, state: State, own: Stride) -> None:
        if not objective.datafit.judges_before_sweeps:
            super().step(objective, state, own)
            return
        revive(objective, state)
        swept = objective.swept(state.weights, state.vectors, self.update(objective, state, own))
        weights, vectors = self._beyond(objective, state, own, *swept)
        errors = objective.errors_to_sweep(weights, vectors)
        if (back := objective.agree((own.run > 0) & ~(errors <= state.error))).any():
            weights[back], vectors[back], own.run[back] = swept[0][back], swept[1][back], 0
            errors = objective.errors_to_sweep(weights, vectors)
        self.keep(state, own, weights, vectors, errors)

    def damped(
        self, objective: Objective, state: State, own: Stride, equations: Equations, old: Array
    ) -> tuple[Equations, float]:
        return equations.stiffened(own.stiffness, old), 0.0

    def moved(
        self, objective: Objective, state: State, own: Stride, mode: int, old: Array, best: Array
    ) -> Array:
        rule = objective.constraints[mode]
        return _inside(rule, best, old) if objective.needs_positive_model else best

    def keep(
        self, state: State, own: Stride, weights: Array, vectors: Array, errors: Array
    ) -> None:
        kept = errors <= state.error
        change = own.stiffness * np.abs(errors - state.error) / (state.error + 1e-300)
        own.changes = np.column_stack([own.changes[:, 1:], change])
        relaxed = np.where(kept, np.maximum(own.stiffness / 1.5, 1), own.stiffness)
        own.stiffness = np.where(kept | (own.run > 0), relaxed, np.minimum(3 * relaxed, _STIFFEST))
        own.run = np.where(kept, own.run + self.extrapolate, 0)
        state.weights = np.where(kept[:, None], weights, state.weights)
        state.vectors = np.where(kept[:, None, None], vectors, state.vectors)
        state.error = np.where(kept, errors, state.error)

    def settled(self, state: State, own: Stride) -> Array:
        return state.idle >= self.patience

    def pace(self, own: Stride) -> Array:
        return own.changes.max(axis=1)

    def origin(self, objective: Objective, state: State, own: Stride) -> tuple[Array, Array]:
        return self._beyond(objective, state, own, state.weights, state.vectors)

    def ahead(self, objective: Objective, state: State, own: Stride, factors: Array) -> Array:
        """Where to go from the factors that a sweep has given, before any constraint."""
        inertia = np.minimum(own.run / (own.run + 2), _MOST_INERTIA)[:, None, None]
        ahead, own.previous = factors + inertia * (factors - own.previous), factors
        return ahead

    def _beyond(
        self, objective: Objective, state: State, own: Stride, weights: Array, vectors: Array
    ) -> tuple[Array, Array]:
        factors = balance(weights, vectors, len(objective.shape))
        ahead = self.ahead(objective, state, own, factors)
        parts = zip(
            objective.constraints,
            *(unpack(x, objective.shape) for x in (ahead, factors)),
            strict=True,
        )
        allowed = [
            _inside(rule, new, old) if objective.needs_positive_model else rule.project(new)
            for rule, new, old in parts
        ]
        if objective.data.spread:
            sizes, units = objective.data.spread.split_weights(pack(allowed))
        else:
            sizes, units = split_weights(pack(allowed), objective.shape)
        # A component of zero weight has no factors to carry on, but must keep its directions.
        moved = (sizes > 0) & (weights > 0) & (own.run > 0)[:, None]
        return np.where(moved, sizes, weights), np.where(moved[..., None], units, vectors)


def _inside(rule: Constraint, new: Array, old: Array) -> Array:
    """A model that touched zero under a count would need many steps to come back."""
    floor = np.where(old > 1e-15, _KEPT * old, 0)
    return rule.project(np.maximum(new, floor))
