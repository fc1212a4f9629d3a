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
from mpiparo.data.contractions import Contractions
from mpiparo.data.dense import Dense
from mpiparo.data.tensor import Tensor
from mpiparo.kernels.packing import unpack
from mpiparo.objective.constraints import Constraint, Constraints, restricted
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.penalty import charged, ridge_of, unpenalised
from mpiparo.rank1.shifted import Shifted
from mpiparo.rank1.steps import STEPS, als_step
from mpiparo.rank1.vectors import unit
from mpiparo.solvers.directions import revive
from mpiparo.solvers.options import Paro
from mpiparo.solvers.paro.dense import Residue, new_residue
from mpiparo.solvers.paro.schedules import adjust, adjust_under_loss
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State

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
        self._advance(tensor, state, None)
        gamma_r = np.full(len(state), float(self.options.gamma_r))
        state.residue.restart(np.ones(len(state), bool), _mu(gamma_r))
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
        undone = self._move(tensor, state, own, _mu(own.gamma_r))
        fell = (state.error < before) & ~undone
        rule = adjust_under_loss if isinstance(unpenalised(tensor), Lossy) else adjust
        own.gamma_r, own.falling, restart = rule(
            self.options, own.gamma_r, own.falling, fell, state.steps + 1
        )
        if (restart | undone).any():
            state.residue.restart(restart | undone, _mu(own.gamma_r))

    def settled(self, state: State, own: Schedule) -> Array:
        # The error is not monotone: away from its best, a start is still on its way somewhere.
        return (state.idle >= _PATIENCE) & (state.error <= 1.001 * state.best_error + 1e-5)

    def _move(self, tensor: Tensor, state: State, own: Schedule, mu: Array) -> Array:
        """Update the terms and the residue. Returns where the step had to be undone."""
        assert state.residue is not None
        weights, vectors = state.weights, state.vectors

        def update(f: Contractions, part: slice) -> None:
            old, divisor = (weights[:, part], vectors[:, part]), np.array(weights.shape[1])
            weights[:, part], new = self._rank1_step(tensor, f, part, mu, divisor, old)
            np.concatenate(new, axis=-1, out=vectors[:, part])

        state.residue.solve(update, [weights, vectors])
        self._advance(tensor, state, mu)
        return np.zeros(len(state), bool)

    def _advance(
        self, tensor: Tensor, state: State, mu: Array | None, measure: bool = False
    ) -> Array:
        """`Residue.advance`, which sets the state's errors and returns what it measured."""
        assert state.residue is not None
        errors, moved = state.residue.advance(state.weights, state.vectors, mu, measure)
        state.error = charged(tensor, state.weights, state.vectors, errors)
        return moved

    def _rank1_step(
        self,
        tensor: Tensor,
        f: Contractions,
        part: slice,
        mu: Array,
        divisors: Array,
        terms: tuple[Array, Array],
    ) -> tuple[Array, list[Array]]:
        """One step towards the best rank-1 approximation of μ f / L + x_r, for some components."""
        old, scale = unpack(terms[1], f.shape), mu[:, None] / divisors
        target, rules = Shifted(f, scale, terms[0], old), [c.among(part) for c in self.constraints]
        # The penalty counts γR/L times, as the loss does.
        step = scale / (1 - mu[:, None])
        if any(rule.penalised for rule in rules):
            return _penalised_step(target, terms[0], old, rules, 1 / step, ridge_of(tensor))
        if restricted(self.constraints):
            weights, new = als_step(target, old, [rule.unit for rule in rules])
        else:
            weights, new = STEPS[self.options.rank1](target, old)
        return weights / (1 + step * ridge_of(tensor)), new


def _mu(gamma_r: Array) -> Array:
    return gamma_r / (1 + gamma_r)


def _penalised_step(
    target: Shifted,
    weights: Array,
    vectors: list[Array],
    rules: list[Constraint],
    nearness: Array,
    ridge: float,
) -> tuple[Array, list[Array]]:
    """A sweep on nearness · ‖target − x‖² plus the penalty on x."""
    vectors = list(vectors)
    rough = [rule.roughness(vector) for rule, vector in zip(rules, vectors, strict=True)]
    for mode, contracted in enumerate(target.mttkrp_sweep(vectors)):
        curvature = nearness + ridge + sum(rough[:mode] + rough[mode + 1 :])
        old = weights[..., None] * vectors[mode]
        best = rules[mode].columns(nearness[..., None] * contracted, curvature[..., None], old)
        weights, vectors[mode] = unit(best, vectors[mode])
        rough[mode] = rules[mode].roughness(vectors[mode])
    return weights, vectors


def _residue_of(tensor: Tensor, starts: int) -> Residue:
    data = unpenalised(tensor)
    # The residue has an entry for each of the tensor's.
    assert isinstance(data, Dense)
    return new_residue(data, starts)
