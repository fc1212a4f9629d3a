"""Alternating least squares, with HALS in nonnegative modes.

Extrapolation follows Ang, Cohen, Gillis and Hien, "Accelerating block coordinate descent for
nonnegative tensor factorization": each factor moves on past its update, by a share of its last
change that grows while the error falls.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import unpack
from mpiparo.solvers.alternating import Alternating, proximal
from mpiparo.solvers.exchange import exchange
from mpiparo.solvers.starts import revive
from mpiparo.solvers.state import State
from mpiparo.tensors.dense import Dense

_FIRST_MOMENTUM = 0.5
_MOST_PASSES = 8
_PATIENCE = 20
_FIRST_EXCHANGE = 20


@dataclass(frozen=True)
class AlsSolver(Alternating):
    """`exchanges` needs `extrapolate`."""

    extrapolate: bool = False
    nonneg: tuple[int, ...] = ()
    exchanges: bool = False

    def begin(self, tensor: Dense, state: State) -> None:
        super().begin(tensor, state)
        if self.extrapolate:
            state.own["previous"] = np.zeros_like(state.vectors)
            state.own["momentum"] = np.full(len(state), _FIRST_MOMENTUM)
            state.own["ceiling"] = np.ones(len(state))
            state.own["fell"] = np.zeros(len(state), bool)
            state.own["next_exchange"] = np.full(len(state), _FIRST_EXCHANGE)

    def step(self, tensor: Dense, state: State) -> None:
        def update(mode: int, gram: Array, target: Array, factor: Array) -> Array:
            if mode in self.nonneg:
                factor = _hals(gram, target, factor, _passes(tensor))
            else:
                factor += np.linalg.solve(proximal(tensor, gram), target - gram @ factor)
            return self._carried_on(tensor, state, mode, factor) if self.extrapolate else factor

        if self.nonneg:
            revive(tensor, state, self.nonneg)
        before = state.error
        self.sweep(tensor, state, update)
        if self.extrapolate:
            _adapt_momentum(state.own, state.error <= before)
        if self.exchanges and (changed := exchange(tensor, state, before, self.nonneg)).any():
            state.own["fell"] &= ~changed
            self.restore(tensor, state)

    def settled(self, state: State) -> Array:
        return state.idle >= _PATIENCE

    def _carried_on(self, tensor: Dense, state: State, mode: int, factor: Array) -> Array:
        previous = unpack(state.own["previous"], tensor.shape)[mode]
        momentum = state.own["momentum"] * state.own["fell"]
        ahead = factor + momentum[:, None, None] * (factor - previous)
        previous[...] = factor
        return np.maximum(ahead, 0) if mode in self.nonneg else ahead


def _adapt_momentum(own: dict[str, Array], fell: Array) -> None:
    momentum, ceiling = own["momentum"], own["ceiling"]
    own["momentum"] = np.where(fell, np.minimum(ceiling, 1.05 * momentum), momentum / 1.5)
    own["momentum"] = np.maximum(own["momentum"], 0.05)
    own["ceiling"] = np.where(fell, np.minimum(1, 1.01 * ceiling), momentum)
    own["fell"] = fell


def _passes(tensor: Dense) -> int:
    """Repeat the cheap passes over a factor for about a third of what its contraction costs."""
    return int(np.clip(tensor.size // 250_000, 2, _MOST_PASSES))


def _hals(gram: Array, target: Array, factor: Array, passes: int) -> Array:
    """Make each row in turn the best nonnegative one. Γ has a unit diagonal."""
    coupling = gram - np.eye(gram.shape[-1])
    for _ in range(passes):
        for r in range(gram.shape[-1]):
            row = slice(r, r + 1)
            np.maximum(target[:, row] - coupling[:, row] @ factor, 0, out=factor[:, row])
    return factor
