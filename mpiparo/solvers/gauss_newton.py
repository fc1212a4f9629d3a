"""Damped Gauss-Newton (Levenberg-Marquardt) on ½‖Y − X‖² + ½ ridge Σ_r w_r².

The ridge begins in proportion to the error left, and decays to nothing. It keeps terms from
diverging early and, unlike a ridge on the factors' entries, never drives one to zero.

Under constraints, entries that press against their bound are held there, and so are those that a
first step would carry across it. With missing entries a direct solve has the exact JᵀJ. Conjugate
gradients use that of a full tensor, scaled by the observed share of each slice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.factor_team import SOLO, is_high_rank
from mpiparo.kernels.hessian import Hessian, direct_size
from mpiparo.kernels.masked_hessian import MaskedHessian
from mpiparo.kernels.packing import balance, inner, pack, split_weights, unpack
from mpiparo.objective.constraints import restricted
from mpiparo.objective.objective import Objective
from mpiparo.solvers.directions import projected
from mpiparo.solvers.solver import Solver
from mpiparo.solvers.state import State

_Operator: TypeAlias = Callable[..., Array]

# The less of the objective a step gains, the more surely it has done with the present ridge.
_CALM = 3e-4
_STILL = 1e-6
_CG_TOLERANCE = 1e-2
_PATIENCE = 5
# A step that is predicted to gain less than this share shows that the point is stationary.
_STATIONARY = 1e-7
_MOST_RESOLVES = 2
# Below this error, rounding alone can make steps fail.
_NEARLY_EXACT = 1e-5


@dataclass(eq=False)
class Trust:
    """`slope` is the negative gradient; `growth` is the damping's factor after a failure."""

    slope: Array
    ridge: Array
    damping: Array
    growth: Array
    stationary: Array

    def adapt_damping(self, accepted: Array, ratio: Array) -> None:
        """Nielsen's rule, from the ratio of the actual gain to the predicted one."""
        relief = np.maximum(1 / 3, 1 - (2 * ratio.clip(0, 1) - 1) ** 3)
        self.damping = (self.damping * np.where(accepted, relief, self.growth)).clip(1e-30, 1e30)
        self.growth = np.where(accepted, 2.0, np.minimum(2 * self.growth, 1e3))


@dataclass(frozen=True)
class GaussNewtonSolver(Solver[Trust]):
    """`ridge` and `damping` are multiples of the error at the beginning.

    Once steps gain little, the ridge is dropped at once if it adds less than the share `negligible`
    to the squared error. Conjugate gradients get `cg_steps` steps at first, and one more each
    iteration up to `most_cg_steps`: late iterations follow narrow valleys, which rough steps leave.
    """

    variables = Trust
    direct: bool
    ridge: float = 0.0
    decay: float = 0.98
    negligible: float = 0.0
    damping: float = 1.0
    cg_steps: int = 15
    most_cg_steps: int = 80

    def begin(self, objective: Objective, state: State) -> Trust:
        rank = state.weights.shape[1]
        if not state.weights.all():
            # A term of zero weight has no gradient in any mode, and would never come back.
            small = 0.1 * objective.errors(state.weights, state.vectors) / rank
            state.weights = np.where(state.weights == 0, small[:, None], state.weights)
        state.error, slope = objective.negative_gradient(
            state.weights, state.vectors, state.best_error
        )
        if objective.constraints[-1].signed:
            _face_the_data(objective, state, slope)
        return Trust(
            slope,
            ridge=self.ridge * np.minimum(state.error, 1),
            damping=self.damping * state.error * rank ** (1 / len(objective.shape) - 1),
            growth=np.full(len(state), 2.0),
            stationary=np.zeros(len(state), bool),
        )

    def step(self, objective: Objective, state: State, own: Trust) -> None:
        factors, predicted = self._trial(objective, state, own)
        weights, vectors = split_weights(factors, objective.shape)
        error, slope = objective.negative_gradient(weights, vectors, state.error)
        objective = state.error**2 + own.ridge * np.vecdot(state.weights, state.weights)
        gain = objective - error**2 - own.ridge * np.vecdot(weights, weights)
        accepted = gain > 0
        np.copyto(state.weights, weights, where=accepted[:, None])
        np.copyto(state.vectors, vectors, where=accepted[:, None, None])
        np.copyto(own.slope, slope, where=accepted[:, None, None])
        state.error = np.where(accepted, error, state.error)
        own.adapt_damping(accepted, gain / np.maximum(predicted, 1e-200))
        own.stationary = np.abs(predicted) < _STATIONARY * objective
        # Repeated failures of a step that promises a gain show too little damping, not a minimum.
        is_underdamped = (own.growth > 4) & ~own.stationary & (state.error > _NEARLY_EXACT)
        state.idle = state.idle - is_underdamped
        share = np.where(accepted, gain / (objective + 1e-200), np.where(own.growth > 8, 0, np.inf))
        added = own.ridge**2 * np.vecdot(state.weights, state.weights)
        slight = added < self.negligible * state.error**2
        calm = share < _CALM
        own.ridge *= np.select([calm & slight, share < _STILL, calm], [0, 0.1, 0.5], self.decay)

    def room(self, shape: Shape, rank: int) -> int:
        return rank * sum(shape) * direct_size(shape, rank) if self.direct else 0

    def settled(self, state: State, own: Trust) -> Array:
        # The ridge's pull on the error is of second order.
        pull = own.ridge * np.vecdot(state.weights, state.weights)
        patience = np.where(own.stationary, 1, _PATIENCE)
        return (state.idle >= patience) & (pull <= 1e-3 * state.error**2)

    def _trial(self, objective: Objective, state: State, own: Trust) -> tuple[Array, Array]:
        """The factors after a step, and twice the gain that the linear model predicts."""
        shape = objective.shape
        factors = balance(state.weights, state.vectors, len(shape))
        lever = state.weights ** (1 - 1 / len(shape))
        ridge = own.ridge[:, None] * lever**2
        descent = own.slope * lever[..., None] - ridge[..., None] * factors
        # Scaling a term's vectors against one another changes nothing, so JᵀJ itself is singular.
        damping = own.damping[:, None] + 1e-14 * lever**2 + 1e-100
        shift = damping + ridge + objective.ridge * lever**2
        times, solve = self._system(objective, state, factors, shift)
        if not restricted(objective.constraints):
            step = solve(descent)
            return factors + step, inner(step, descent + damping[..., None] * step)
        step = _step_within_bounds(objective, factors, descent, times, solve, self.direct)
        return factors + step, inner(step, 2 * descent - times(step) + damping[..., None] * step)

    def _system(
        self, objective: Objective, state: State, factors: Array, shift: Array
    ) -> tuple[_Operator, _Operator]:
        """The product with JᵀJ + shift, and the solution in all unknowns or in those marked."""
        shape, coverage = objective.shape, objective.data.coverage
        uneven = coverage.min() < 1 or not objective.datafit.is_quadratic
        if self.direct and (restricted(objective.constraints) or uneven):
            exact = MaskedHessian(
                factors, shape, shift, objective.datafit.pair_grams(unpack(factors, shape))
            )
            return exact.times, exact.solve
        shared = not self.direct and is_high_rank(*factors.shape[1:])
        hessian = Hessian(factors, shape, shift, objective.data.factor_team if shared else SOLO)
        if self.direct:
            return hessian.times, hessian.solve
        scale = np.sqrt(np.where(coverage > 0, coverage, 1.0))
        steps = np.minimum(self.cg_steps + state.steps, self.most_cg_steps)

        def solve(right: Array, free: Array | None = None) -> Array:
            return hessian.conjugate_gradients(right / scale, steps, _CG_TOLERANCE, free) / scale

        return lambda step: hessian.times(step * scale) * scale, solve


def _step_within_bounds(
    objective: Objective,
    factors: Array,
    descent: Array,
    times: _Operator,
    solve: _Operator,
    direct: bool,
) -> Array:
    shape = objective.shape
    parts = zip(objective.constraints, unpack(factors, shape), unpack(descent, shape), strict=True)
    free = pack([rule.movable(factor, slope) for rule, factor, slope in parts])
    moved = factors + solve(descent, free)
    allowed = projected(moved, shape, objective.constraints)
    # A rough solution does not repay a second one.
    for _ in range(_MOST_RESOLVES if direct else 0):
        crossed = allowed != moved
        if not crossed.any():
            break
        free &= ~crossed
        held = (allowed - factors) * ~free
        moved = np.where(free, factors + solve(descent - times(held), free), allowed)
        allowed = projected(moved, shape, objective.constraints)
    return allowed - factors


def _face_the_data(objective: Objective, state: State, slope: Array) -> None:
    """Negate the models that point away from the data, and would shrink into the saddle at zero."""
    opposed = objective.agree(state.error > 1)
    if opposed.any():
        flipped = state.vectors.copy()
        unpack(flipped, objective.shape)[-1][...] *= -1
        error, other = objective.negative_gradient(state.weights, flipped, state.best_error)
        turn = opposed & (error < state.error)
        for array, new in (state.vectors, flipped), (state.error, error), (slope, other):
            array[turn] = new[turn]
