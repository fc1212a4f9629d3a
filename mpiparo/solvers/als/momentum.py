"""ALS with extrapolation, and with a ridge that fades.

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
from mpiparo.solvers.als.sweep import Sweeps
from mpiparo.solvers.state import State

_FIRST_MOMENTUM = 0.5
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
class AlsSolver(Sweeps[Momentum]):
    """`initial_ridge` is the strength of a ridge at the first sweep, from which it fades.

    At a strength of 1 the ridge is the one that is best if the residual is noise. It keeps an index
    with few readings from taking wild values while the other factors are still wrong.
    """

    variables = Momentum
    extrapolate: bool = False
    initial_ridge: float = 0.0
    patience: int = 20

    def begin(self, objective: Objective, state: State) -> Momentum:
        state.error, ones = objective.errors(state.weights, state.vectors), np.ones(len(state))
        previous = np.zeros_like(state.vectors if self.extrapolate else ones)
        return Momentum(previous, _FIRST_MOMENTUM * ones, ones, np.zeros(len(state), bool))

    def damped(
        self, objective: Objective, state: State, own: Momentum, equations: Equations, old: Array
    ) -> tuple[Equations, Array | float]:
        """The ridge is the noise's variance over that of each component's entries."""
        if not self.initial_ridge:
            return equations, 0.0
        share, strength = objective.observed_share, self.initial_ridge * _FADE**state.steps
        noise = strength * state.error**2 * old.shape[-1] / math.prod(objective.shape)
        # A component is judged by what it explains, so that hiding in the gaps gains nothing.
        seen = np.vecdot(equations.diagonal * old, old)
        return equations, np.minimum(noise[:, None] / (seen + 1e-200), _STRONGEST_RIDGE * share)

    def moved(
        self, objective: Objective, state: State, own: Momentum, mode: int, old: Array, best: Array
    ) -> Array:
        if not self.extrapolate:
            return best
        previous = unpack(own.previous, objective.shape)[mode]
        ahead = best + (own.share * own.fell)[:, None, None] * (best - previous)
        previous[...] = best
        return objective.constraints[mode].project(ahead)

    def keep(
        self, state: State, own: Momentum, weights: Array, vectors: Array, errors: Array
    ) -> None:
        if self.extrapolate:
            own.adapt(errors <= state.error)
        super().keep(state, own, weights, vectors, errors)

    def settled(self, state: State, own: Momentum) -> Array:
        return state.idle >= self.patience
