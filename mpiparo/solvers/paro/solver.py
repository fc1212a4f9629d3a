"""PARO (Phan, Tichavský and Cichocki, Algorithm 1): all rank-1 terms are updated at once.

With ȳ = y/R, x̄ the mean of the terms and μ = γR/(1 + γR), an iteration is

    x_r ← the best rank-1 approximation of e + x_r, for every r,
    e   ← μ (ȳ − 2 x̄ + x̄_old + e),

from e = μ (ȳ − x̄). Missing entries of e are zero, which is the exact ADMM step.
"""

from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import unpack
from mpiparo.objective.constraints import Constraint, restricted
from mpiparo.objective.least_squares import LeastSquares
from mpiparo.objective.objective import Objective
from mpiparo.rank1.shifted import Shifted
from mpiparo.rank1.steps import STEPS, als_step
from mpiparo.rank1.target import Contractible, Target
from mpiparo.rank1.vectors import unit
from mpiparo.solvers.directions import revive
from mpiparo.solvers.options import Paro
from mpiparo.solvers.paro.dense import dense_residue
from mpiparo.solvers.paro.factored import FactoredResidue
from mpiparo.solvers.paro.residue import Residue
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

    def begin(self, objective: Objective, state: State) -> Schedule:
        state.residue = self._new_residue(objective, state)
        self._advance(objective, state, None)
        gamma_r = np.full(len(state), float(self.options.gamma_r))
        state.residue.restart(np.ones(len(state), bool), _mu(gamma_r))
        return Schedule(gamma_r, np.zeros(len(state), np.int64))

    def restore(self, objective: Objective, state: State, residue: Array | None) -> None:
        assert residue is not None
        state.residue = self._new_residue(objective, state)
        state.residue.load(residue)
        state.residue.advance(state.weights, state.vectors, None)

    def step(self, objective: Objective, state: State, own: Schedule) -> None:
        assert state.residue is not None
        revive(objective, state)
        before = state.error
        undone = self._move(objective, state, own, _mu(own.gamma_r))
        fell = (state.error < before) & ~undone
        rule = adjust if objective.datafit.is_quadratic else adjust_under_loss
        own.gamma_r, own.falling, restart = rule(
            self.options, own.gamma_r, own.falling, fell, state.steps + 1
        )
        if (restart | undone).any():
            state.residue.restart(restart | undone, _mu(own.gamma_r))

    def settled(self, state: State, own: Schedule) -> Array:
        # The error is not monotone: away from its best, a start is still on its way somewhere.
        return (state.idle >= _PATIENCE) & (state.error <= 1.001 * state.best_error + 1e-5)

    def _new_residue(self, objective: Objective, state: State) -> Residue:
        if self.options.residue == "factored":
            return FactoredResidue.new(cast(LeastSquares, objective.datafit), *state.weights.shape)
        return dense_residue(objective.datafit, len(state))

    def _move(self, objective: Objective, state: State, own: Schedule, mu: Array) -> Array:
        """Update the terms and the residue. Returns where the step had to be undone."""
        assert state.residue is not None
        weights, vectors = state.weights, state.vectors

        def update(f: Contractible, part: slice) -> None:
            old, divisor = (weights[:, part], vectors[:, part]), np.array(weights.shape[1])
            weights[:, part], new = self._rank1_step(objective, f, part, mu, divisor, old)
            np.concatenate(new, axis=-1, out=vectors[:, part])

        state.residue.solve(update, [weights, vectors])
        self._advance(objective, state, mu)
        return np.zeros(len(state), bool)

    def _advance(
        self, objective: Objective, state: State, mu: Array | None, measure: bool = False
    ) -> Array:
        """`Residue.advance`, which sets the state's errors and returns what it measured."""
        assert state.residue is not None
        errors, moved = state.residue.advance(state.weights, state.vectors, mu, measure)
        state.error = objective.penalised(state.weights, state.vectors, errors)
        return moved

    def _rank1_step(
        self,
        objective: Objective,
        f: Contractible,
        part: slice,
        mu: Array,
        divisors: Array,
        terms: tuple[Array, Array],
    ) -> tuple[Array, list[Array]]:
        """One step towards the best rank-1 approximation of μ f / L + x_r, for some components."""
        old, scale = unpack(terms[1], objective.shape), mu[:, None] / divisors
        target, rules = (
            Shifted(cast(Target, f), scale, terms[0], old),
            [c.among(part) for c in objective.constraints],
        )
        # The penalty counts γR/L times, as the loss does.
        step = scale / (1 - mu[:, None])
        if any(rule.penalised for rule in rules):
            return _penalised_step(target, terms[0], old, rules, 1 / step, objective.ridge)
        if restricted(objective.constraints):
            weights, new = als_step(target, old, [rule.unit for rule in rules])
        else:
            weights, new = STEPS[self.options.rank1](target, old)
        return weights / (1 + step * objective.ridge), new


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
