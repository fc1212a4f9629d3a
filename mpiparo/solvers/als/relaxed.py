"""ALS for high ranks: over-relaxed, and under a ridge on the weights that follows the error.

At a high rank plain ALS lets components grow against one another, and is slow from then on. The
ridge keeps them apart, so it lowers the error as well as the weights. Going past each update by
less than its length still lowers the penalised error, and needs no record of earlier sweeps.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.equations import Equations
from mpiparo.objective.objective import Objective
from mpiparo.solvers.als.sweep import Sweeps
from mpiparo.solvers.state import State


@dataclass(eq=False)
class Ridge:
    """The ridge, over the squared error."""

    strength: Array


@dataclass(frozen=True)
class RelaxedSolver(Sweeps[Ridge]):
    """The ridge's strength falls from `first` by the factor `fade`, down to `least`."""

    variables, looks_back = Ridge, True
    overshoot: float = 0.7
    first: float = 1.0
    fade: float = 0.8
    least: float = 0.02

    def begin(self, objective: Objective, state: State) -> Ridge:
        state.error = objective.errors(state.weights, state.vectors)
        return Ridge(np.full(len(state), self.first))

    def damped(
        self, objective: Objective, state: State, own: Ridge, equations: Equations, old: Array
    ) -> tuple[Equations, Array]:
        ridge = own.strength * np.minimum(state.error, 1) ** 2 * objective.observed_share
        return equations, ridge[:, None]

    def moved(
        self, objective: Objective, state: State, own: Ridge, mode: int, old: Array, best: Array
    ) -> Array:
        old -= best
        old *= -(self.overshoot * (state.steps > 0))[:, None, None]
        return objective.constraints[mode].project(np.add(old, best, out=old))

    def keep(self, state: State, own: Ridge, weights: Array, vectors: Array, errors: Array) -> None:
        own.strength = np.maximum(self.fade * own.strength, self.least)
        super().keep(state, own, weights, vectors, errors)

    def settled(self, state: State, own: Ridge) -> Array:
        return (state.idle >= 5) & (own.strength <= self.least)
