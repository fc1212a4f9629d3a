"""PARO (Phan, Tichavský and Cichocki, Algorithm 1): all rank-1 terms are updated at once.

With ȳ = y/R, x̄ the mean of the terms and μ = γR/(1 + γR), an iteration is

    x_r ← the best rank-1 approximation of e + x_r, for every r,
    e   ← μ (ȳ − 2 x̄ + x̄_old + e),

from e = μ (ȳ − x̄). Missing entries of e are zero, which is the exact ADMM step.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import unpack
from mpiparo.rank1.shifted import Shifted
from mpiparo.rank1.steps import STEPS, als_step
from mpiparo.solvers.constraints import Constraints, restricted
from mpiparo.solvers.directions import revive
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
    variables: ClassVar[type] = Schedule
    options: Paro
    constraints: Constraints

    def begin(self, tensor: Tensor, state: State) -> Schedule:
        state.residue = _residue_of(tensor, len(state))
        state.error = state.residue.advance(state.weights, state.vectors, None)[0]
        state.residue.restart(np.ones(len(state), bool))
        gamma_r = np.full(len(state), float(self.options.gamma_r))
        return Schedule(gamma_r, np.zeros(len(state), np.int64))

    def restore(self, tensor: Tensor, state: State, residue: Array | None) -> None:
        assert residue is not None
        state.residue = _residue_of(tensor, 1)
        state.residue.load(residue)
        state.residue.advance(state.weights, state.vectors, None)

    def step(self, tensor: Tensor, state: State, own: Schedule) -> None:
        assert state.residue is not None
        revive(tensor, state, self.constraints)
        before = state.error
        undone = self._move(tensor, state, own, own.gamma_r / (1 + own.gamma_r))
        fell = (state.error < before) & ~undone
        own.gamma_r, own.falling, restart = adjust(
            self.options, own.gamma_r, own.falling, fell, state.steps + 1
        )
        if (restart | undone).any():
            state.residue.restart(restart | undone)

    def settled(self, state: State, own: Schedule) -> Array:
        # The error is not monotone: away from its best, a start is still on its way somewhere.
        return (state.idle >= _PATIENCE) & (state.error <= 1.001 * state.best_error + 1e-5)

    def _move(self, tensor: Tensor, state: State, own: Schedule, mu: Array) -> Array:
        """Update the terms and the residue. Returns where the step had to be undone."""
        assert state.residue is not None
        weights, vectors = state.weights, state.vectors

        def update(f: Contractions, part: slice) -> None:
            scale = mu[:, None] / weights.shape[1]
            weights[:, part], new = self._rank1_step(f, scale, weights[:, part], vectors[:, part])
            np.concatenate(new, axis=-1, out=vectors[:, part])

        state.residue.solve(update, [weights, vectors])
        state.error = state.residue.advance(weights, vectors, mu)[0]
        return np.zeros(len(state), bool)

    def _rank1_step(
        self, f: Contractions, scale: Array, weights: Array, vectors: Array
    ) -> tuple[Array, list[Array]]:
        """One step towards the best rank-1 approximation of scale · f + x_r."""
        old = unpack(vectors, f.shape)
        target = Shifted(f, scale, weights, old)
        if restricted(self.constraints):
            return als_step(target, old, [rule.unit for rule in self.constraints])
        return STEPS[self.options.rank1](target, old)


def _residue_of(tensor: Tensor, starts: int) -> Residue:
    # The residue has an entry for each of the tensor's.
    assert isinstance(tensor, Dense)
    return new_residue(tensor, starts)
