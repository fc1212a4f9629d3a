"""PARO (Phan, Tichavský and Cichocki, Algorithm 1): all rank-1 terms are updated at once.

With ȳ = y/R, x̄ the mean of the terms and μ = γR/(1 + γR), an iteration is

    x_r ← the best rank-1 approximation of e + x_r, for every r,
    e   ← μ (ȳ − 2 x̄ + x̄_old + e),

from e = μ (ȳ − x̄). Missing entries of e are zero, which is the exact ADMM step.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.shifted import Shifted
from mpiparo.rank1.steps import STEPS, Step, als_step
from mpiparo.solvers.constraints import Constraints, restricted
from mpiparo.solvers.directions import revive
from mpiparo.solvers.losses import Loss
from mpiparo.solvers.options import Paro
from mpiparo.solvers.schedules import adjust
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State
from mpiparo.tensors.contractions import Contractions
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.residue import Residue, new_residue
from mpiparo.tensors.tensor import Tensor

# γ needs many periods to grow large enough to leave a local minimum.
_PATIENCE = 200


@dataclass(eq=False)
class Schedule:
    """γR, and the count of falling steps since it last changed."""

    gamma_r: Array
    falling: Array


@dataclass(frozen=True)
class ParoSolver(Solver[Schedule]):
    variables = Schedule
    options: Paro
    constraints: Constraints
    loss: Loss

    def begin(self, tensor: Tensor, state: State) -> Schedule:
        state.residue = _residue_of(tensor, len(state))
        state.error = state.residue.advance(state.weights, state.vectors, None, self.loss.total)
        state.residue.restart(np.ones(len(state), bool))
        gamma_r = np.full(len(state), float(self.options.gamma_r))
        return Schedule(gamma_r, np.zeros(len(state), np.int64))

    def restore(self, tensor: Tensor, state: State, residue: Array | None) -> None:
        assert residue is not None
        state.residue = _residue_of(tensor, 1)
        state.residue.load(residue)
        state.residue.advance(state.weights, state.vectors, None, self.loss.total)

    def step(self, tensor: Tensor, state: State, own: Schedule) -> None:
        residue, mu = state.residue, self.loss.slope(own.gamma_r)
        assert residue is not None
        if change := self.loss.bend(own.gamma_r):
            residue.bend(change)
        revive(tensor, state, self.constraints)

        def update(f: Contractions, weights: Array, old: list[Array]) -> tuple[Array, list[Array]]:
            return self._rank1_step(Shifted(f, mu / state.weights.shape[1], weights, old), old)

        residue.solve(update, state.weights, state.vectors)
        before = state.error
        state.error = residue.advance(state.weights, state.vectors, mu, self.loss.total)
        own.gamma_r, own.falling, restart = adjust(
            self.options, own.gamma_r, own.falling, state.error < before, state.steps + 1
        )
        if restart.any():
            residue.restart(restart)

    def settled(self, state: State, own: Schedule) -> Array:
        # The error is not monotone: away from its best, a start is still on its way somewhere.
        return (state.idle >= _PATIENCE) & (state.error <= 1.001 * state.best_error + 1e-5)

    @functools.cached_property
    def _rank1_step(self) -> Step:
        if restricted(self.constraints):
            return functools.partial(als_step, units=[rule.unit for rule in self.constraints])
        return STEPS[self.options.rank1]


def _residue_of(tensor: Tensor, starts: int) -> Residue:
    # The residue has an entry for each of the tensor's.
    assert isinstance(tensor, Dense)
    return new_residue(tensor, starts)
