"""The sweep of ALS: each factor in turn is improved, as its constraint allows.

A step rule says where a sweep begins, what it adds to each mode's equations, how far it moves each
factor, and whether its outcome is kept.
"""

import math
from typing import ClassVar, TypeVar

from mpiparo.arrays import Array
from mpiparo.kernels.equations import Equations
from mpiparo.objective.datafit import FactorUpdate
from mpiparo.objective.objective import Objective
from mpiparo.solvers.directions import revive
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State

Own = TypeVar("Own")
_MOST_PASSES = 8


class Sweeps(Solver[Own]):
    """By itself, plain ALS."""

    by_rows = True
    # The multiple of the usual passes over a factor; and whether `moved` needs the old factor.
    effort: ClassVar[int] = 1
    looks_back: ClassVar[bool] = False

    def step(self, objective: Objective, state: State, own: Own) -> None:
        revive(objective, state)
        update = self.update(objective, state, own)
        self.keep(state, own, *objective.sweep(*self.origin(objective, state, own), update))

    def update(self, objective: Objective, state: State, own: Own) -> FactorUpdate:
        data = objective.data
        # A pull towards the old factor makes Γ invertible, and biases nothing.
        pull = 100 * data.precision * min(1, 100 * data.observed_share)
        # Passes over a factor are cheap; these cost about a third of its MTTKRP.
        shape = data.full_shape if data.spread else data.shape
        passes = math.prod(shape) // 250_000
        if data.block.ndim == 1:
            passes = min(passes, data.grid.shape[0] // (8 * sum(shape)))
        passes = self.effort * min(max(passes, 2), _MOST_PASSES)

        def update(mode: int, equations: Equations, old: Array) -> Array:
            equations, ridge = self.damped(objective, state, own, equations, old)
            equations, rule = (
                equations.pulled(pull + ridge, pull * old),
                objective.constraints[mode],
            )
            best = rule.improve(equations, old.copy() if self.looks_back else old, passes)
            return self.moved(objective, state, own, mode, old, best)

        return update

    def origin(self, objective: Objective, state: State, own: Own) -> tuple[Array, Array]:
        return state.weights, state.vectors

    def damped(
        self, objective: Objective, state: State, own: Own, equations: Equations, old: Array
    ) -> tuple[Equations, Array | float]:
        """A mode's equations, and a ridge for them."""
        return equations, 0.0

    def moved(
        self, objective: Objective, state: State, own: Own, mode: int, old: Array, best: Array
    ) -> Array:
        return best

    def keep(self, state: State, own: Own, weights: Array, vectors: Array, errors: Array) -> None:
        state.weights, state.vectors, state.error = weights, vectors, errors
