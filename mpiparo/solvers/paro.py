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
from mpiparo.solvers.options import Paro
from mpiparo.solvers.schedules import adjust
from mpiparo.solvers.starts import revive
from mpiparo.solvers.state import Solver, State
from mpiparo.tensors.dense import Contractions, Dense
from mpiparo.tensors.residue import new_residue

# γ needs many periods to grow large enough to leave a local minimum.
_PATIENCE = 200


@dataclass(frozen=True)
class ParoSolver(Solver):
    options: Paro
    nonneg: tuple[int, ...] = ()

    def begin(self, tensor: Dense, state: State) -> None:
        state.residue = new_residue(tensor, len(state))
        state.error = state.residue.advance(state.weights, state.vectors, None)
        state.residue.restart(np.ones(len(state), bool))
        state.own["gamma_r"] = np.full(len(state), float(self.options.gamma_r))
        state.own["falling"] = np.zeros(len(state), np.int64)

    def restore(self, tensor: Dense, state: State) -> None:
        assert state.residue is not None
        state.residue.advance(state.weights, state.vectors, None)

    def step(self, tensor: Dense, state: State) -> None:
        residue, own = state.residue, state.own
        assert residue is not None
        mu = own["gamma_r"] / (1 + own["gamma_r"])
        if self.nonneg:
            revive(tensor, state, self.nonneg)

        def update(f: Contractions, weights: Array, old: list[Array]) -> tuple[Array, list[Array]]:
            return self._rank1_step(Shifted(f, mu / state.weights.shape[1], weights, old), old)

        residue.solve(update, state.weights, state.vectors)
        before, state.error = state.error, residue.advance(state.weights, state.vectors, mu)
        own["gamma_r"], own["falling"], restart = adjust(
            self.options, own["gamma_r"], own["falling"], state.error < before, state.steps + 1
        )
        if restart.any():
            residue.restart(restart)

    def settled(self, state: State) -> Array:
        # The error is not monotone: away from its best, a start is still on its way somewhere.
        return (state.idle >= _PATIENCE) & (state.error <= 1.001 * state.best_error + 1e-5)

    @functools.cached_property
    def _rank1_step(self) -> Step:
        if self.nonneg:
            return functools.partial(als_step, nonneg=self.nonneg)
        return STEPS[self.options.rank1]
