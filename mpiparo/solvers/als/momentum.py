"""Alternating least squares: each factor in turn is improved, as its constraint allows.

Extrapolation follows Ang, Cohen, Gillis and Hien, "Accelerating block coordinate descent for
nonnegative tensor factorization": each factor moves on past its update, by a share of its last
change that grows while the error falls.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import unpack
from mpiparo.objective.objective import Objective
from mpiparo.solvers.directions import revive
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State

_FIRST_MOMENTUM = 0.5
_MOST_PASSES = 8
# The ridge's factor after each sweep, and its limit as a share of Γ's diagonal.
_FADE = 0.8
_STRONGEST_RIDGE = 0.3


@dataclass(eq=False)
class Momentum:
    """The last sweep's factors before they were carried on, and whether it lowered the error."""

    previous: Array
    share: Array
    ceiling: Array
    fell: Array

    def adapt(self, fell: Array) -> None:
        grown = np.minimum(self.ceiling, 1.05 * self.share)
        self.ceiling = np.where(fell, np.minimum(1, 1.01 * self.ceiling), self.share)
        self.share, self.fell = np.maximum(np.where(fell, grown, self.share / 1.5), 0.05), fell


@dataclass(frozen=True)
class AlsSolver(Solver[Momentum]):
    """`initial_ridge` is the strength of a ridge at the first sweep, from which it fades.

    At a strength of 1 the ridge is the one that is best if the residual is noise. It keeps an index
    with few readings from taking wild values while the other factors are still wrong.
    """

    variables = Momentum
    by_rows = True
    extrapolate: bool = False
    initial_ridge: float = 0.0
    patience: int = 20

    def begin(self, objective: Objective, state: State) -> Momentum:
        state.error, ones = objective.errors(state.weights, state.vectors), np.ones(len(state))
        previous = np.zeros_like(state.vectors if self.extrapolate else ones)
        return Momentum(previous, _FIRST_MOMENTUM * ones, ones, np.zeros(len(state), bool))

    def step(self, objective: Objective, state: State, own: Momentum) -> None:
        def update(mode: int, equations: Equations, factor: Array) -> Array:
            ridge = self._ridge(objective, state, equations, factor)
            equations = equations.pulled(pull + ridge, pull * factor)
            factor = objective.constraints[mode].improve(equations, factor, passes)
            if not self.extrapolate:
                return factor
            previous = unpack(own.previous, objective.shape)[mode]
            ahead = factor + (own.share * own.fell)[:, None, None] * (factor - previous)
            previous[...] = factor
            return objective.constraints[mode].project(ahead)

        revive(objective, state)
        pull, before, passes = slight_pull(objective), state.error, passes_for(objective)
        state.weights, state.vectors, state.error = objective.sweep(
            state.weights, state.vectors, update
        )
        if self.extrapolate:
            own.adapt(state.error <= before)

    def settled(self, state: State, own: Momentum) -> Array:
        return state.idle >= self.patience

    def _ridge(
        self, objective: Objective, state: State, equations: Equations, factor: Array
    ) -> Array | float:
        """The noise's variance over that of each component's entries, times the strength."""
        if not self.initial_ridge:
            return 0.0
        share, strength = objective.data.coverage.mean(), self.initial_ridge * _FADE**state.steps
        noise = strength * state.error**2 * factor.shape[-1] / math.prod(objective.shape)
        # A component is judged by what it explains, so that hiding in the gaps gains nothing.
        seen = np.vecdot(equations.diagonal * factor, factor)
        return np.minimum(noise[:, None] / (seen + 1e-200), _STRONGEST_RIDGE * share)


def slight_pull(objective: Objective) -> float:
    """A pull towards the old factor that makes Γ invertible, and biases nothing."""
    return 100 * objective.data.precision * min(1, 100 * float(objective.data.coverage.mean()))


def passes_for(objective: Objective) -> int:
    """Passes over a factor are cheap; these cost about a third of its contraction."""
    return min(
        max(
            math.prod(
                objective.data.spread.whole_shape if objective.data.spread else objective.shape
            )
            // 250_000,
            2,
        ),
        _MOST_PASSES,
    )
