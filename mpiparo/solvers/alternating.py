"""A sweep over the modes, in which each factor in turn faces a linear least-squares problem.

With the other modes' vectors of unit length, a factor A (R × I_n, weights included) has the squared
error ‖Y‖² − 2⟨M, A⟩ + ⟨A, ΓA⟩, where M is the contraction of Y with those vectors and Γ the
elementwise product of their Gram matrices. Missing entries are filled in by the model that the
sweep began with, so lowering that error lowers the error on the observed entries too.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import grams, inner, pack, product_except, unpack
from mpiparo.rank1.vectors import unit
from mpiparo.solvers.state import Solver, State
from mpiparo.tensors.dense import Dense

# Given the mode, Γ, M and the present factor, the next factor.
FactorUpdate: TypeAlias = Callable[[int, Array, Array, Array], Array]


class Alternating(Solver):
    """What the solvers that update one factor at a time share."""

    def begin(self, tensor: Dense, state: State) -> None:
        if tensor.observed is not None:
            state.misfit = tensor.empty_blocks(len(state))
        state.error = tensor.errors(state.weights, state.vectors, state.misfit)

    def restore(self, tensor: Dense, state: State) -> None:
        if tensor.observed is not None:
            if state.misfit is None:
                state.misfit = tensor.empty_blocks(len(state))
            tensor.errors(state.weights, state.vectors, state.misfit)

    def sweep(self, tensor: Dense, state: State, update: FactorUpdate) -> None:
        """Update every factor, and the error."""
        weights, vectors = state.weights, unpack(state.vectors, tensor.shape)
        products = grams(vectors)
        for mode, target in enumerate(_targets(tensor, state, vectors)):
            gram = product_except(products, mode)
            factor = update(mode, gram, target, weights[..., None] * vectors[mode])
            weights, vectors[mode] = unit(factor, vectors[mode])
            products[mode] = vectors[mode] @ vectors[mode].mT
        state.weights, state.vectors = weights, pack(vectors)
        if state.misfit is not None:
            state.error = tensor.errors(weights, state.vectors, state.misfit)
        else:
            fit, energy = inner(target, factor), inner(gram @ factor, factor)
            state.error = tensor.errors_given(weights, state.vectors, fit, energy)


def _targets(tensor: Dense, state: State, vectors: list[Array]) -> Iterator[Array]:
    """Yield M for each mode, from the vectors as they are by then."""
    if state.misfit is None:
        yield from tensor.contractions.sweep(vectors)
        return
    filling = list(vectors)
    products = grams(vectors)
    for mode, target in enumerate(tensor.contract(state.misfit).sweep(vectors)):
        yield target + product_except(products, mode) @ (state.weights[..., None] * filling[mode])
        products[mode] = vectors[mode] @ filling[mode].mT


def proximal(tensor: Dense, gram: Array) -> Array:
    """Γ plus a little of the identity: a pull towards the old factor that makes Γ invertible."""
    return gram + 100 * tensor.precision * np.eye(gram.shape[-1])
