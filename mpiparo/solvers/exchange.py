"""Leaving a local minimum by trading the least useful component for the misfit's best rank-1 term.

The common local minimum has two components on one true term, and none on another. With Γ the Gram
matrix of the unit terms, dropping term r and fitting the other weights anew raises the squared
error by w_r²/(Γ⁻¹)_rr, and adding a term of weight σ found in the misfit lowers it by σ².
"""

from collections.abc import Collection

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import grams, pack, product_except, unpack
from mpiparo.model import sign_mode
from mpiparo.rank1.steps import als_step
from mpiparo.solvers.starts import generator_of, random_vectors
from mpiparo.solvers.state import State
from mpiparo.tensors.dense import Dense

_PROBES = 4
_SWEEPS = 6
# A start is slow when an iteration lowers its error by less than this share.
_SLOW = 5e-3


def exchange(tensor: Dense, state: State, before: Array, nonneg: Collection[int]) -> Array:
    """Try a trade for the slow starts whose turn has come, and say where one lowered the error.

    `before` has the errors before the last iteration, and `state.own["next_exchange"]` the step of
    each start's next turn. Collective.
    """
    turn, changed = state.own["next_exchange"], np.zeros(len(state), bool)
    slow = (state.error <= before) & (state.error > (1 - _SLOW) * before)
    for start in np.flatnonzero(tensor.team.broadcast(slow & (state.steps >= turn))).tolist():
        weights, vectors = _traded(tensor, state, start, nonneg)
        error = tensor.errors(weights[None], vectors[None])[0]
        changed[start] = tensor.team.broadcast(error < (1 - 1e-6) * state.error[start])
        if changed[start]:
            state.weights[start], state.vectors[start], state.error[start] = weights, vectors, error
        turn[start] = state.steps[start] + 2 if changed[start] else 2 * state.steps[start] + 4
    return changed


def _traded(
    tensor: Dense, state: State, start: int, nonneg: Collection[int]
) -> tuple[Array, Array]:
    weights, vectors, shape = state.weights[start], state.vectors[start].copy(), tensor.shape
    if state.misfit is None:
        misfit = tensor.misfits(weights[None], vectors[None])[1]
    else:
        misfit = tensor.contract(state.misfit[start : start + 1])
    probes = unpack(
        random_vectors(generator_of(state, start), tensor, _PROBES, nonneg)[None], shape
    )
    for _ in range(_SWEEPS):
        sigma, probes = als_step(misfit, probes, nonneg)
    gram = product_except(grams(unpack(vectors, shape)))
    inverse = np.linalg.inv(gram + 1e-12 * np.eye(len(gram)))
    idle = np.argmin(weights**2 / np.abs(inverse.diagonal()))
    weights = weights - weights[idle] * inverse[idle] / inverse[idle, idle]
    weights[idle] = sigma.max() / tensor.coverage.mean()
    vectors[idle] = pack(probes)[0, sigma.argmax()]
    if len(nonneg) == len(shape):
        return np.maximum(weights, 0), vectors
    unpack(vectors, shape)[sign_mode(len(shape), nonneg)][weights < 0] *= -1
    return np.abs(weights), vectors
