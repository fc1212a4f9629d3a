"""Damped Gauss-Newton (Levenberg-Marquardt) on ½‖Y − X‖² + ½ ridge Σ_r w_r².

The ridge begins in proportion to the error left, and decays to nothing. It keeps terms from
diverging early and, unlike a ridge on the factors' entries, never drives one to zero.

The tensor is touched only for the gradient. With missing entries the gradient is exact, and JᵀJ is
that of a full tensor, scaled by the observed share of each slice.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import (
    balance,
    grams,
    inner,
    pack,
    product_except,
    split_weights,
    unpack,
)
from mpiparo.solvers.exchange import exchange
from mpiparo.solvers.hessian import Hessian
from mpiparo.solvers.state import Solver, State
from mpiparo.tensors.dense import Dense

# The less of the objective a step gains, the more surely it has done with the present ridge.
_CALM = 3e-4
_STILL = 1e-6
_CG_TOLERANCE = 1e-2
_PATIENCE = 5
# A step that is predicted to gain less than this share shows that the point is stationary.
_STATIONARY = 1e-7


@dataclass(frozen=True)
class GaussNewtonSolver(Solver):
    """`ridge` and `damping` are multiples of the error at the beginning.

    Conjugate gradients get `cg_steps` steps at first, and one more each iteration up to
    `most_cg_steps`: the late iterations follow narrow valleys, which rough steps leave.
    """

    direct: bool
    ridge: float = 0.0
    decay: float = 0.98
    damping: float = 1.0
    cg_steps: int = 15
    most_cg_steps: int = 80
    exchanges: bool = False

    def begin(self, tensor: Dense, state: State) -> None:
        rank = state.weights.shape[1]
        if not state.weights.all():
            # A term of zero weight has no gradient in any mode, and would never come back.
            small = 0.1 * tensor.errors(state.weights, state.vectors) / rank
            state.weights = np.where(state.weights == 0, small[:, None], state.weights)
        state.error, slope = _evaluate(tensor, state.weights, state.vectors, state.best_error)
        _face_the_data(tensor, state, slope)
        state.own["slope"] = slope
        state.own["ridge"] = self.ridge * np.minimum(state.error, 1)
        state.own["damping"] = self.damping * state.error * rank ** (1 / len(tensor.shape) - 1)
        state.own["growth"] = np.full(len(state), 2.0)
        state.own["stationary"] = np.zeros(len(state), bool)
        state.own["next_exchange"] = np.zeros(len(state), np.int64)

    def step(self, tensor: Dense, state: State) -> None:
        own = state.own
        factors, predicted = self._trial(tensor, state)
        weights, vectors = split_weights(factors, tensor.shape)
        error, slope = _evaluate(tensor, weights, vectors, state.error)
        objective = state.error**2 + own["ridge"] * np.vecdot(state.weights, state.weights)
        gain = objective - error**2 - own["ridge"] * np.vecdot(weights, weights)
        accepted = gain > 0
        np.copyto(state.weights, weights, where=accepted[:, None])
        np.copyto(state.vectors, vectors, where=accepted[:, None, None])
        np.copyto(own["slope"], slope, where=accepted[:, None, None])
        before, state.error = state.error, np.where(accepted, error, state.error)
        _adapt_damping(own, accepted, gain / np.maximum(predicted, 1e-200))
        own["stationary"] = predicted < _STATIONARY * objective
        stuck = np.where(own["growth"] > 8, 0, np.inf)
        own["ridge"] *= self._decay(np.where(accepted, gain / (objective + 1e-200), stuck))
        if self.exchanges:
            changed = exchange(tensor, state, np.where(accepted, before, -1), ())
            if changed.any():
                model = state.weights[changed], state.vectors[changed], state.error[changed]
                own["slope"][changed] = _evaluate(tensor, *model)[1]

    def settled(self, state: State) -> Array:
        # The ridge's pull on the error is of second order.
        pull = state.own["ridge"] * np.vecdot(state.weights, state.weights)
        patience = np.where(state.own["stationary"], 1, _PATIENCE)
        return (state.idle >= patience) & (pull <= 1e-3 * state.error**2)

    def _decay(self, gain: Array) -> Array:
        """The ridge's factor after a step that gained this share of the objective."""
        return np.select([gain < _STILL, gain < _CALM], [0.1, 0.5], self.decay)

    def _trial(self, tensor: Dense, state: State) -> tuple[Array, Array]:
        """The factors after a step, and twice the gain that the linear model predicts."""
        own, order = state.own, len(tensor.shape)
        factors = balance(state.weights, state.vectors, order)
        lever = state.weights ** (1 - 1 / order)
        ridge = own["ridge"][:, None] * lever**2
        descent = own["slope"] * lever[..., None] - ridge[..., None] * factors
        # Scaling a term's vectors against one another changes nothing, so JᵀJ itself is singular.
        damping = own["damping"] + 1e-14 * lever.max(axis=1) ** 2 + 1e-100
        hessian = Hessian(factors, tensor.shape, damping[:, None] + ridge)
        scale = np.where(tensor.coverage > 0, tensor.coverage, 1.0) ** -0.5
        descent *= scale
        if self.direct:
            step = hessian.solve(descent)
        else:
            steps = np.minimum(self.cg_steps + state.steps, self.most_cg_steps)
            step = hessian.conjugate_gradients(descent, steps, _CG_TOLERANCE)
        return factors + step * scale, inner(step, descent) + damping * inner(step, step)


def _face_the_data(tensor: Dense, state: State, slope: Array) -> None:
    """Negate the models that point away from the data, and would shrink into the saddle at zero."""
    opposed = tensor.team.broadcast(state.error > 1)
    if opposed.any():
        flipped = state.vectors.copy()
        unpack(flipped, tensor.shape)[-1][...] *= -1
        error, other = _evaluate(tensor, state.weights, flipped, state.best_error)
        turn = opposed & (error < state.error)
        for array, new in (state.vectors, flipped), (state.error, error), (slope, other):
            array[turn] = new[turn]


def _adapt_damping(own: dict[str, Array], accepted: Array, ratio: Array) -> None:
    """Nielsen's rule, from the ratio of the actual gain to the predicted one."""
    relief = np.maximum(1 / 3, 1 - (2 * ratio.clip(0, 1) - 1) ** 3)
    own["damping"] = (own["damping"] * np.where(accepted, relief, own["growth"])).clip(1e-30, 1e30)
    own["growth"] = np.where(accepted, 2.0, np.minimum(2 * own["growth"], 1e3))


def _evaluate(
    tensor: Dense, weights: Array, vectors: Array, expected: Array
) -> tuple[Array, Array]:
    """The errors, and the misfits contracted with the unit vectors of all modes but one, packed.

    Where the `expected` error is so small that Gram matrices would cancel, the misfit is formed.
    """
    explicit = np.minimum(expected, 1) ** 2 < 1e7 * tensor.precision
    if tensor.observed is not None or explicit.all():
        return _from_misfits(tensor, weights, vectors)
    if not explicit.any():
        return _from_grams(tensor, weights, vectors)
    errors, slopes = np.empty(len(weights)), np.empty_like(vectors)
    for which, way in (explicit, _from_misfits), (~explicit, _from_grams):
        errors[which], slopes[which] = way(tensor, weights[which], vectors[which])
    return errors, slopes


def _from_misfits(tensor: Dense, weights: Array, vectors: Array) -> tuple[Array, Array]:
    errors, misfits = tensor.misfits(weights, vectors)
    return errors, misfits.gradients(unpack(vectors, tensor.shape))


def _from_grams(tensor: Dense, weights: Array, vectors: Array) -> tuple[Array, Array]:
    parts = unpack(vectors, tensor.shape)
    of_data, products = tensor.contractions.gradients(parts), grams(parts)
    factors = [weights[..., None] * part for part in parts]
    of_model = [product_except(products, mode) @ factor for mode, factor in enumerate(factors)]
    fit = inner(unpack(of_data, tensor.shape)[0], factors[0])
    errors = tensor.errors_given(weights, vectors, fit, inner(of_model[0], factors[0]))
    return errors, of_data - pack(of_model)
