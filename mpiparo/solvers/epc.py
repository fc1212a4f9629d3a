"""Error preserving correction: lower Σ w_r² while the error stays within a bound δ.

For one mode, with Γ = V diag(s) Vᵀ and F = VᵀM, the factor V diag(1/(s + t)) F has the least norm
for its error, and its squared error exceeds the least possible by Σ_r q_r (t/(s_r + t))², where
q_r = ‖F_r‖²/s_r. That sum grows with t, so bisection finds the t that uses up the bound.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.solvers.alternating import Alternating, proximal
from mpiparo.solvers.state import State
from mpiparo.tensors.dense import Dense

_LOG_RANGE = (-60.0, 20.0)
_BISECTIONS = 40


@dataclass(frozen=True)
class EpcSolver(Alternating):
    """δ is `slack` times the error at the beginning, but stays below ‖Y‖, where X = 0 would do."""

    slack: float = 1.05

    def begin(self, tensor: Dense, state: State) -> None:
        super().begin(tensor, state)
        bound = np.minimum(self.slack * state.error, (1 + state.error) / 2)
        state.own["bound"] = np.minimum(bound, 0.999)

    def step(self, tensor: Dense, state: State) -> None:
        # Tracking the room left, not ‖Y‖² − Σ q_r, avoids cancellation at small errors.
        room = state.own["bound"] ** 2 - state.error**2

        def update(_: int, gram: Array, target: Array, factor: Array) -> Array:
            s, basis = np.linalg.eigh(proximal(tensor, gram))
            s = np.maximum(s, tensor.precision)
            slope = basis.mT @ (target - gram @ factor)
            room[...] += (np.vecdot(slope, slope) / s).sum(axis=1)
            best = basis.mT @ factor + slope / s[..., None]
            shrink, used = _shrinkage(s, s * np.vecdot(best, best), room)
            room[...] -= used
            return basis @ (best * shrink[..., None])

        self.sweep(tensor, state, update)


def _shrinkage(s: Array, q: Array, room: Array) -> tuple[Array, Array]:
    """s/(s + t) for the largest t that fits the room, and the room that it takes."""

    def excess(log_t: Array) -> Array:
        return np.vecdot(q, (1 + s * np.exp(-log_t)[:, None]) ** -2.0)

    low, width = np.full(len(s), _LOG_RANGE[0]), _LOG_RANGE[1] - _LOG_RANGE[0]
    for _ in range(_BISECTIONS):
        width /= 2
        low += width * (excess(low + width) <= room)
    return s / (s + np.exp(low)[:, None]), excess(low)
