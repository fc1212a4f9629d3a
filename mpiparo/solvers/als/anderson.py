"""Sweeps with Anderson's acceleration, for equations that are partly predicted.

The next model is the mixture of the last few sweeps' outcomes whose step would be shortest. That
learns what the prediction gets wrong, which inertia does not.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels import normal
from mpiparo.kernels.packing import balance
from mpiparo.objective.objective import Objective
from mpiparo.solvers.als.descent import DescentSolver, Stride
from mpiparo.solvers.state import State

_DEPTH = 6


@dataclass(eq=False)
class Memory(Stride):
    """The factors after the last sweeps, and those sweeps' steps; the newest come last."""

    outcomes: Array
    steps: Array


@dataclass(frozen=True)
class AndersonSolver(DescentSolver):
    variables, by_rows = Memory, False

    def begin(self, objective: Objective, state: State) -> Memory:
        outcomes, steps = np.zeros((2, len(state), _DEPTH, *state.vectors.shape[1:]))
        return Memory(**vars(super().begin(objective, state)), outcomes=outcomes, steps=steps)

    def ahead(self, objective: Objective, state: State, own: Stride, factors: Array) -> Array:
        assert isinstance(own, Memory)
        step = factors - balance(state.weights, state.vectors, len(objective.shape))
        for history, new in (own.outcomes, factors), (own.steps, step):
            history[:, :-1], history[:, -1] = history[:, 1:], np.nan_to_num(new)
        # Only the sweeps since the last failure count.
        counts = (np.arange(_DEPTH - 1, 0, -1) <= own.run[:, None])[..., None]
        moves, changes = (
            np.diff(history, axis=1).reshape(len(state), _DEPTH - 1, -1) * counts
            for history in (own.outcomes, own.steps)
        )
        gram, step = changes @ changes.mT, step.reshape(len(state), -1, 1)
        ridge = 1e-8 * np.trace(gram, axis1=1, axis2=2)[:, None] + 1e-200
        leap = -moves.mT @ normal.solve(normal.shifted(gram, ridge), changes @ step)
        # A mixture that points back against the sweep is on its way to a saddle.
        is_backwards = ~((leap + step).mT @ step >= 0)
        inertia = (own.run / (own.run + 2))[:, None, None] * moves[:, -1, :, None]
        return factors + np.where(is_backwards, inertia, leap).reshape(factors.shape)
