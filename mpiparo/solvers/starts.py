"""The models that starts begin from. Start k depends on the seed and on k alone."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import pack, split_weights, spread, unpack
from mpiparo.model import Model, sign_mode
from mpiparo.solvers.state import State
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.subspaces import Projection

# ‖X‖/‖Y‖ of a random start. PARO solves more hard problems from a small one.
_SIZE = 0.3


@dataclass(frozen=True)
class Starts:
    """Makes starts. The first follows `init`: "random", "svd" or a model. The rest are random."""

    rank: int
    seed: int
    init: str | Model = "random"
    nonneg: tuple[int, ...] = ()

    def make(self, tensor: Dense, numbers: Sequence[int]) -> State:
        """The starts with these numbers. Collective."""
        keys, weights, vectors = zip(*(self._one(tensor, k) for k in numbers), strict=True)
        return State.new(np.array(numbers), np.array(keys), np.array(weights), np.array(vectors))

    def _one(self, tensor: Dense, number: int) -> tuple[int, Array, Array]:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        key = int(rng.integers(2**63))
        vectors = random_vectors(rng, tensor, self.rank, self.nonneg)
        if number == 0 and isinstance(self.init, Model):
            return key, *self._given(tensor, self.init, vectors)
        if number == 0 and self.init == "svd":
            for mode, part in enumerate(unpack(vectors, tensor.shape)):
                leading = Projection.of(tensor).leading_vectors(mode, self.rank)
                part[: len(leading)] = np.abs(leading) if mode in self.nonneg else leading
        # Signed terms are nearly orthogonal, and nonnegative ones nearly parallel.
        parallel = len(self.nonneg) == len(tensor.shape)
        return key, np.full(self.rank, _SIZE * self.rank ** (-1 if parallel else -0.5)), vectors

    def _given(self, tensor: Dense, model: Model, spare: Array) -> tuple[Array, Array]:
        weights, vectors = model.weights.copy(), pack([factor.T for factor in model.factors])
        # Every method treats parallel terms alike for ever, so the first takes over from the rest.
        cosines = np.ones((self.rank, self.rank))
        for factor in model.factors:
            cosines *= factor.T @ factor
        first = (np.abs(cosines) > 1 - 1e-14).argmax(axis=0)
        merged = np.bincount(first, weights * np.sign(cosines[first, range(self.rank)]), self.rank)
        unpack(vectors, tensor.shape)[sign_mode(len(tensor.shape), self.nonneg)][merged < 0] *= -1
        vectors[merged == 0] = spare[merged == 0]
        return np.abs(merged), vectors


def random_vectors(
    rng: np.random.Generator, tensor: Dense, count: int, nonneg: Collection[int]
) -> Array:
    """Packed Gaussian unit vectors, folded in nonnegative modes and zero in slices with no data."""
    vectors = rng.standard_normal((count, sum(tensor.shape)))
    if nonneg:
        folded = spread(np.isin(range(len(tensor.shape)), list(nonneg)), tensor.shape)
        np.abs(vectors, out=vectors, where=folded)
    vectors *= tensor.coverage > 0
    return split_weights(vectors, tensor.shape)[1]


def kick(tensor: Dense, state: State, nonneg: Collection[int]) -> None:
    """Replace the heaviest third of the components, which are those that diverge if any do."""
    rank = state.weights.shape[1]
    for start in range(len(state)):
        heavy = np.argsort(-state.weights[start], kind="stable")[: -(-rank // 3)]
        rng = generator_of(state, start)
        state.vectors[start, heavy] = random_vectors(rng, tensor, len(heavy), nonneg)
        state.weights[start, heavy] = _SIZE * rank**-0.5 * min(1, 10 * state.error[start])
    np.minimum(state.weights, 1, out=state.weights)


def generator_of(state: State, start: int) -> np.random.Generator:
    """Random numbers for a start at its present iteration, the same after a checkpoint."""
    return np.random.default_rng([state.key[start], state.iteration[start]])


def revive(tensor: Dense, state: State, nonneg: Collection[int]) -> None:
    """Give each component of zero weight new directions to try, which leaves the model as it is."""
    for start in np.flatnonzero(~state.weights.all(axis=1)).tolist():
        dead = state.weights[start] == 0
        rng = generator_of(state, start)
        # High powers single out a few indices; broad vectors would see a fitted residual as zero.
        peaked = random_vectors(rng, tensor, int(dead.sum()), nonneg) ** 5
        state.vectors[start, dead] = split_weights(peaked, tensor.shape)[1]
