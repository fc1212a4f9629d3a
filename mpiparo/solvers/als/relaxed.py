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
from mpiparo.solvers.als.momentum import passes_for, slight_pull
from mpiparo.solvers.directions import revive
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State


@dataclass(eq=False)
class Ridge:
    """The ridge, over the squared error."""

    strength: Array


@dataclass(frozen=True)
class RelaxedSolver(Solver[Ridge]):
    """The ridge's strength falls from `first` by the factor `fade`, down to `least`."""

    variables = Ridge
    by_rows = True
    overshoot: float = 0.7
    first: float = 1.0
    fade: float = 0.8
    least: float = 0.02

    def begin(self, objective: Objective, state: State) -> Ridge:
        state.error = objective.errors(state.weights, state.vectors)
        return Ridge(np.full(len(state), self.first))

    def step(self, objective: Objective, state: State, own: Ridge) -> None:
        ridge = own.strength * np.minimum(state.error, 1) ** 2 * objective.data.coverage.mean()
        pull, overshoot = slight_pull(objective), self.overshoot * (state.steps > 0)

        def update(mode: int, equations: Equations, factor: Array) -> Array:
            rule = objective.constraints[mode]
            equations = equations.pulled(pull + ridge[:, None], pull * factor)
            best = rule.improve(equations, factor.copy(), passes_for(objective))
            factor -= best
            factor *= -overshoot[:, None, None]
            return rule.project(np.add(factor, best, out=factor))

        revive(objective, state)
        state.weights, state.vectors, state.error = objective.sweep(
            state.weights, state.vectors, update
        )
        own.strength = np.maximum(self.fade * own.strength, self.least)

    def settled(self, state: State, own: Ridge) -> Array:
        return (state.idle >= 5) & (own.strength <= self.least)
