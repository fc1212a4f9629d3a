"""The numerical search: chains that hop between the minima of ‖T − X‖² + λ Σ w_r².

In each round a chain redraws a few random terms of its model, relaxes, and keeps the outcome unless
it is worse. The ridge λ keeps terms from diverging, but also the error from reaching zero. So a
chain that sets a promising record spends the next rounds *cooling* a copy, at ever smaller λ.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.modes import times_mode
from mpiparo.kernels.packing import pack, unpack
from mpiparo.schemes.sweeps import Sweeps
from mpiparo.schemes.target import Target
from mpiparo.schemes.terms import balanced, slices

_CHAINS = 16
_SWEEPS = 150
_RIDGES = 0.02 / 3.0 ** np.arange(6)
_KICKED = 4
_DEVIATION = 0.2
_ROUNDS_PER_TERM = 4
# These are on the scale on which the tensor's squared norm is a little above the rank.
_ENERGY_PER_TERM = 1.25
_TOLERATED_RISE, _RECORD, _SOLVED = 0.01, 1e-3, 5e-4
# Where terms diverge, the squared error is about the penalty. At a solution it is far less.
_PROMISING = 0.7
_COOLING_GAIN = 0.4


@dataclass
class Chains:
    """Arrays with a row for each chain.

    `value` is the objective of the model `kept`, and `record` the lowest in the chain's life.
    `error` is the last trial's. `level` indexes the ridge, and is above 0 while cooling.
    """

    kept: Array
    trial: Array
    value: Array
    record: Array
    error: Array
    age: Array
    level: Array

    @classmethod
    def unborn(cls, rank: int, width: int) -> "Chains":
        kept, trial = np.zeros((2, _CHAINS, rank, width), np.float32)
        value, record, error = np.full((3, _CHAINS), np.inf)
        age, level = np.zeros((2, _CHAINS), int)
        return cls(kept, trial, value, record, error, age, level)


class Landscape:
    """Where chains move: the tensor in bases that make its slices orthonormal, mode by mode."""

    def __init__(self, target: Target, rank: int) -> None:
        tensor, self._backs = target.values, []
        for mode, span in enumerate(target.spans):
            basis, sizes, _ = np.linalg.svd(slices(tensor, mode), full_matrices=False)
            # Turning back keeps a sparse tensor sparse, but would bring back what the slices lack.
            turn = basis if span == tensor.shape[mode] else np.eye(span)
            basis, sizes = basis[:, :span], sizes[:span] / sizes[0]
            tensor = times_mode(tensor, mode, turn @ (basis / sizes).T)
            self._backs.append(turn @ (basis * sizes).T)
        scale = np.linalg.norm(tensor) / np.sqrt(_ENERGY_PER_TERM * rank)
        self._backs[0] *= scale
        self._shape, self._sweeps = tensor.shape, Sweeps(tensor / scale)
        self._target, self._life = target, _ROUNDS_PER_TERM * rank

    def restored(self, terms: Array) -> Array:
        """A chain's terms in the tensor's own bases, in double precision."""
        parts = zip(unpack(terms.astype(float), self._shape), self._backs, strict=True)
        return balanced(pack([part @ back for part, back in parts]), self._target.shape)

    def advance(self, chains: Chains, rng: np.random.Generator) -> tuple[Array, Array]:
        """Make a round. Returns which trials look like solutions, and their squared errors."""
        hopping = chains.level == 0
        _kick(chains, hopping, rng)
        trial, errors, weights = self._sweeps.relax(chains.trial, _RIDGES[chains.level], _SWEEPS)
        chains.trial = balanced(trial, self._shape)
        penalties = _RIDGES[0] * weights
        values = np.where(hopping, errors + penalties, np.inf)
        accepted = values < chains.value + _TOLERATED_RISE
        chains.kept[accepted], chains.value[accepted] = chains.trial[accepted], values[accepted]
        promising = (values < chains.record - _RECORD) & (errors < _PROMISING * penalties)
        chains.record = np.fmin(chains.record, values)
        chains.age += hopping
        solved = errors < _SOLVED
        gaining = (errors < _COOLING_GAIN * chains.error) & (chains.level + 1 < len(_RIDGES))
        # A chain's last act is to cool what it has, promising or not.
        last = hopping & (chains.age >= self._life)
        chains.trial[last & ~solved] = chains.kept[last & ~solved]
        cools = np.where(hopping, promising | last, gaining) & ~solved
        chains.level = np.where(cools, chains.level + 1, 0)
        chains.error = np.where(last, np.inf, errors)
        chains.age[solved | ~cools & (chains.age >= self._life) | np.isinf(chains.value)] = 0
        return solved, errors


def _kick(chains: Chains, hopping: Array, rng: np.random.Generator) -> None:
    """Make the trials of the chains that hop: all terms new at age 0, and later a few."""
    count, rank, width = chains.kept.shape
    newborn = chains.age == 0
    chains.value[newborn] = chains.record[newborn] = np.inf
    chains.trial[hopping] = chains.kept[hopping]
    order = rng.permuted(np.tile(np.arange(rank), (count, 1)), axis=1)
    redrawn = hopping[:, None] & ((order < _KICKED) | newborn[:, None])
    chains.trial[redrawn] = _DEVIATION * rng.standard_normal((redrawn.sum(), width))
