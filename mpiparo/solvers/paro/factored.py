"""PARO's residue as a weighted sum of past misfits, which is never formed.

Under least squares without gaps, the recurrence keeps the form f = Σ_j c_j (y − x_j):

    c ← μ c;   the last c_j falls by 1;   the new model joins with c = 2.

A contraction of f is then one of the data, less cross Gram matrices with the past models. So
nothing of the tensor's size is written or sent.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from mpiparo.arrays import Array, Shape, chunks
from mpiparo.data.contractions import Contracting
from mpiparo.data.layouts import RESIDUE_ROOM, TYPICAL_PAST, most_past_models
from mpiparo.kernels.packing import product_except, unpack
from mpiparo.kernels.unfolding import LEAST_ROOM
from mpiparo.objective.least_squares import LeastSquares
from mpiparo.parallel.team import ALONE, Team
from mpiparo.rank1.target import Target
from mpiparo.solvers.paro.past import PastModels
from mpiparo.solvers.paro.residue import Update

# Narrower products with the tensor would cost more time than their room is worth.
_FEWEST_AT_ONCE = 64


class FactoredResidue:
    """A `Residue` for complete data, dense or among zeros.

    In `components` each node has the whole tensor and all past models, and a process contracts
    them for its own components. Otherwise it contracts its block and its share of the past
    components, for all components.
    """

    def __init__(self, datafit: LeastSquares, past: PastModels) -> None:
        data, rank = datafit.data, past.rank
        self._datafit, self._past = datafit, past
        self._own = data.team.mine(rank) if past.nodes else slice(0, rank)
        self._data = data.own_terms(RESIDUE_ROOM)
        cosines = TYPICAL_PAST * rank * len(data.shape)
        at_once = min(self._data.capacity, max(_FEWEST_AT_ONCE, LEAST_ROOM // cosines))
        self._runs = chunks(self._own, at_once)
        self._begun: dict[int, _Begun] = {}
        self._model = np.empty((0, rank)), np.empty((0, rank, 0))

    @classmethod
    def new(cls, datafit: LeastSquares, starts: int, rank: int) -> Self:
        data = datafit.data
        room = most_past_models(data.shape, rank, data.grid.shape), rank, sum(data.shape)
        nodes = data.nodes if data.team.size > 1 else None
        return cls(datafit, PastModels.empty(starts, room, data.team, nodes))

    def advance(
        self, weights: Array, vectors: Array, mu: Array | None, measure: bool = False
    ) -> tuple[Array, Array]:
        data, old, self._model = self._datafit.data, self._model, (weights.copy(), vectors.copy())
        parts, rows = unpack(self._model[1], data.shape), data.team.mine(weights.shape[1])
        overlaps = product_except([part[:, rows] @ part.mT for part in parts])
        sums = np.zeros((2, len(weights)))
        sums[0] = np.vecdot(weights[:, rows], (overlaps @ weights[..., None])[..., 0])
        # The next step's first contraction gives ⟨y, x⟩ too, so it is made now.
        self._begun = {}
        for run in self._runs:
            begun = _Begun(self._data, [part[:, run] for part in parts])
            sums[0] -= 2 * np.vecdot(weights[:, run], np.vecdot(begun.first, parts[0][:, run]))
            if run.stop - self._own.start <= self._data.most_waiting:
                self._begun[run.start] = begun
        if measure:
            sums[1] = _squared_distance(old, self._model, data.shape, rows)
        squares, moved = data.team.add(sums)
        if mu is not None:
            self._past.append(weights, vectors, mu)
        return self._datafit.roots(weights, vectors, (not data.is_zero) + squares), moved

    def restart(self, which: Array, mu: Array) -> None:
        self._past.restart(which, *self._model)

    def solve(self, update: Update, outputs: Sequence[Array]) -> None:
        data, past, nodes = self._datafit.data, self._past, self._past.nodes
        total, weights, vectors = past.terms()
        team, parts = ALONE if nodes else data.team, unpack(vectors, data.shape)
        for run in self._runs:
            begun = self._begun.pop(run.start, None)
            update(_Misfits(self._data, begun, total, weights, parts, team), run)
        for output in outputs if nodes else ():
            output[:, : self._own.start] = output[:, self._own.stop :] = 0
            assert nodes is not None
            nodes.add(output)

    def save(self) -> Array:
        return self._past.table()

    def load(self, blocks: Array) -> None:
        self._past.take_table(blocks)

    def select(self, which: Array) -> Self:
        return self._with(self._past.select(which), *(array[which] for array in self._model))

    def join(self, other: Self) -> Self:
        model = map(np.concatenate, zip(self._model, other._model, strict=True))
        return self._with(self._past.join(other._past), *model)

    def _with(self, past: PastModels, weights: Array, vectors: Array) -> Self:
        found = type(self)(self._datafit, past)
        found._model = weights, vectors
        return found


class _Begun:
    """A sweep over the data that has made its first contraction, and waits to go on."""

    def __init__(self, data: Contracting, vectors: Sequence[Array]) -> None:
        self._vectors = list(vectors)
        self._sweep = data.mttkrp_sweep(self._vectors)
        self.first = next(self._sweep)

    def suits(self, vectors: Sequence[Array]) -> bool:
        return all(map(np.array_equal, self._vectors[1:], vectors[1:]))

    def resumed(self, vectors: Sequence[Array]) -> Iterator[Array]:
        yield self.first
        for mode in range(len(vectors) - 1):
            self._vectors[mode] = vectors[mode]
            yield next(self._sweep)


@dataclass(frozen=True, eq=False)
class _Misfits:
    """`total` times the data, less some rank-1 terms; all added up over `team`."""

    data: Contracting
    begun: _Begun | None
    total: Array
    weights: Array
    parts: Sequence[Array]
    team: Team

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        begun = self.begun if self.begun and self.begun.suits(vectors) else None
        of_data = begun.resumed(vectors) if begun else self.data.mttkrp_sweep(vectors)
        cosines = [self.weights[:, None]]
        cosines += [v @ part.mT for v, part in zip(vectors[1:], self.parts[1:], strict=True)]
        for mode, contracted in enumerate(of_data):
            if mode:
                cosines[0] = cosines[0] * (vectors[mode - 1] @ self.parts[mode - 1].mT)
                del cosines[1]
            contracted = self.total[:, None, None] * contracted
            contracted -= product_except(cosines) @ self.parts[mode]
            yield self.team.add(np.ascontiguousarray(contracted))

    def project(self, pairs: Sequence[Array]) -> Array:
        projected: Any = cast(Target, self.data).project(pairs)
        projected *= self.total.reshape(-1, *(1,) * (projected.ndim - 1))
        cosines = [pair @ part.mT[:, None] for pair, part in zip(pairs, self.parts, strict=True)]
        for choice in itertools.product(range(2), repeat=len(pairs)):
            chosen = [own[:, :, k] for own, k in zip(cosines, choice, strict=True)]
            projected[:, :, *choice] -= np.vecdot(product_except(chosen), self.weights[:, None])
        return self.team.add(np.ascontiguousarray(projected))


def _squared_distance(
    old: tuple[Array, Array], new: tuple[Array, Array], shape: Shape, rows: slice
) -> Array:
    """Some components' share of ‖x_new − x_old‖², from differences, since the norms would cancel.

    Over the first modes, a term's change is D and its old value O. A further mode, whose vector
    goes from o to n, makes these D ∘ n + O ∘ (n − o) and O ∘ o. Only inner products are kept.
    """

    def products(before: Array, after: Array) -> list[Array]:
        both = after - before, before
        return [left[:, rows] @ right.mT for left in both for right in both]

    dd, do, od, oo = products(old[0][..., None], new[0][..., None])
    for before, after in zip(unpack(old[1], shape), unpack(new[1], shape), strict=True):
        cc, co, oc, same = products(before, after)
        dd = dd * (cc + co + oc + same) + do * (cc + oc) + od * (cc + co) + oo * cc
        do, od, oo = do * (co + same) + oo * co, od * (oc + same) + oo * oc, oo * same
    return dd.sum(axis=(1, 2))
