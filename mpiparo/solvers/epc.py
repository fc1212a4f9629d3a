"""Error preserving correction: lower Σ w_r² while the error stays within a bound δ.

For one mode, with Γ = V diag(s) Vᵀ and F = VᵀM, the factor V diag(1/(s + t)) F has the least norm
for its error, and its squared error exceeds the least possible by Σ_r q_r (t/(s_r + t))², where
q_r = ‖F_r‖²/s_r. That sum grows with t, so bisection finds the t that uses up the bound.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.objective.objective import Objective
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State

_LOG_RANGE = (-60.0, 20.0)
_BISECTIONS = 40


@dataclass(eq=False)
class Bound:
    error: Array


@dataclass(frozen=True)
class EpcSolver(Solver[Bound]):
    """δ is `slack` times the error at the beginning, but stays below ‖Y‖, where X = 0 would do."""

    variables = Bound
    slack: float = 1.05

    def begin(self, objective: Objective, state: State) -> Bound:
        state.error = objective.errors(state.weights, state.vectors)
        return Bound(np.minimum(self.slack * state.error, (1 + state.error) / 2).clip(None, 0.999))

    def step(self, objective: Objective, state: State, own: Bound) -> None:
        # Tracking the room left, not ‖Y‖² − Σ q_r, avoids cancellation at small errors.
        room, starts = own.error**2 - state.error**2, len(state)

        def update(_: int, equations: Equations, factor: Array) -> Array:
            gram, target = equations.gram, equations.target
            residual, shared = target - normal.times(gram, factor), gram.ndim == 3
            gram = normal.shifted(gram, 100 * objective.precision)
            if not shared:
                # Each index is then a system of its own, with one column.
                gram = gram.transpose(0, 3, 1, 2)
                residual, factor = residual.mT[..., None], factor.mT[..., None]
            s, basis = np.linalg.eigh(gram)
            s = np.maximum(s, objective.precision)
            slope = basis.mT @ residual
            room[...] += (np.vecdot(slope, slope) / s).reshape(starts, -1).sum(axis=1)
            best = basis.mT @ factor + slope / s[..., None]
            q = s * np.vecdot(best, best)
            shrink, used = _shrinkage(s.reshape(starts, -1), q.reshape(starts, -1), room)
            room[...] -= used
            factor = basis @ (best * shrink.reshape(*s.shape, 1))
            return factor if shared else factor[..., 0].mT

        state.weights, state.vectors, state.error = objective.sweep(
            state.weights, state.vectors, update
        )


def _shrinkage(s: Array, q: Array, room: Array) -> tuple[Array, Array]:
    """s/(s + t) for the largest t that fits the room, and the room that it takes."""

    def excess(log_t: Array) -> Array:
        return np.vecdot(q, (1 + s * np.exp(-log_t)[:, None]) ** -2.0)

    low, width = np.full(len(s), _LOG_RANGE[0]), _LOG_RANGE[1] - _LOG_RANGE[0]
    for _ in range(_BISECTIONS):
        width /= 2
        low += width * (excess(low + width) <= room)
    return s / (s + np.exp(low)[:, None]), excess(low)
