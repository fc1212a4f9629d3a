"""The past models of a factored residue, and their coefficients. Methods are collective."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.parallel.nodes import Nodes, shared_array
from mpiparo.parallel.team import Team

# A misfit with a smaller coefficient is dropped.
_NEGLIGIBLE = 1e-10
# In a checkpoint, each term's vectors are followed by its weight, its coefficient and its age.
EXTRA_COLUMNS = 3


@dataclass(frozen=True, eq=False)
class PastModels:
    """Each of B starts has H slots. A slot whose coefficient is zero is free.

    Attributes
    ----------
    coefficients, ages
        (B, H). The newest model has the age 0.
    terms_held
        (B, H, components, ΣI_n + 1): unit vectors, and then the weight.
    nodes
        If set, each node holds all components once. Otherwise each of `team` holds its share.
    """

    coefficients: Array
    ages: Array
    terms_held: Array
    rank: int
    team: Team
    nodes: Nodes | None

    @classmethod
    def empty(
        cls, starts: int, room: tuple[int, int, int], team: Team, nodes: Nodes | None
    ) -> Self:
        """`room` is H, the rank and ΣI_n."""
        slots, rank, indices = room
        if nodes:
            held = shared_array(nodes, (slots, rank * (indices + 1)), float)
        else:
            with team.together():
                held = np.zeros((starts, slots, team.counts(rank)[team.index], indices + 1))
        held = held.reshape(
            starts, slots, held.size // (starts * slots * (indices + 1)), indices + 1
        )
        return cls(np.zeros((starts, slots)), np.zeros((starts, slots)), held, rank, team, nodes)

    def append(self, weights: Array, vectors: Array, mu: Array) -> None:
        """One step of the recurrence."""
        starts, c, ages = np.arange(len(weights)), self.coefficients, self.ages
        newest = np.where(c != 0, ages, np.inf).argmin(axis=1)
        c *= mu[:, None]
        c[starts, newest] -= 1
        c[~(np.abs(c) >= _NEGLIGIBLE)] = 0
        for start in np.flatnonzero(c.all(axis=1)):
            # The two oldest models differ little, and hardly count any more.
            second, oldest = np.argsort(ages[start])[-2:]
            c[start, second], c[start, oldest] = c[start, second] + c[start, oldest], 0
        ages += 1
        self._put(starts, (c == 0).argmax(axis=1), 2, weights, vectors)

    def restart(self, which: Array, weights: Array, vectors: Array) -> None:
        """Leave those starts only this model, with a coefficient of 1."""
        self.coefficients[which] = 0
        starts = np.flatnonzero(which)
        self._put(starts, 0 * starts, 1, weights[which], vectors[which])

    def terms(self) -> tuple[Array, Array, Array]:
        """Σ c_j; and the terms held here, with the coefficients in their weights."""
        if self.nodes:
            # These define the residue.
            self.team.copy_from(0, self.coefficients[0])
            self.nodes.node.barrier()
        c, held = self.coefficients[:, : self._used], self.terms_held[:, : self._used]
        count = held.shape[1] * held.shape[2]
        weights = np.where(c[..., None] != 0, c[..., None] * held[..., -1], 0)
        vectors = held.reshape(len(c), count, held.shape[-1])[..., :-1]
        return c.sum(axis=1), weights.reshape(len(c), count), vectors

    def table(self) -> Array:
        """For a checkpoint: the slots in use, with this process's share of the components."""
        held = self.terms_held[:, : self._used]
        if self.nodes:
            self.nodes.node.barrier()
            held = held[:, :, self.team.mine(self.rank)]
        each = np.stack([self.coefficients, self.ages], axis=-1)[:, : self._used, None]
        return np.concatenate([held, np.broadcast_to(each, (*held.shape[:3], 2))], axis=-1)

    def take_table(self, table: Array) -> None:
        """The inverse of `table`."""
        used = table.shape[1]
        each = self.team.broadcast(table[:, :, 0, -2:] if self.team.is_root else None)
        assert each is not None
        self.coefficients[:, :used], self.ages[:, :used] = np.moveaxis(each, -1, 0)
        if not self.nodes:
            self.terms_held[:, :used] = table[..., :-2]
            return
        held = self.terms_held[0, :used]
        held[:, self.nodes.node.mine(self.rank)] = 0
        self.nodes.node.barrier()
        held[:, self.team.mine(self.rank)] = table[0, ..., :-2]
        self.nodes.add_shared(held)

    def select(self, which: Array) -> Self:
        return self._batch([(self, which)])

    def join(self, other: Self) -> Self:
        return self._batch([(part, np.ones(len(part.ages), bool)) for part in (self, other)])

    def _batch(self, parts: list[tuple[Self, Array]]) -> Self:
        """Slots that were never used stay untouched, and so take no memory."""
        c, ages = (
            np.concatenate([getattr(part, name)[which] for part, which in parts])
            for name in ("coefficients", "ages")
        )
        used = max(part._used for part, _ in parts)
        held = np.zeros((len(c), *self.terms_held.shape[1:]))
        held[:, :used] = np.concatenate([part.terms_held[which, :used] for part, which in parts])
        return dataclasses.replace(self, coefficients=c, ages=ages, terms_held=held)

    @property
    def _used(self) -> int:
        return int(np.flatnonzero(self.coefficients.any(axis=0)).max(initial=0)) + 1

    def _put(
        self, starts: Array, slots: Array, coefficient: float, weights: Array, vectors: Array
    ) -> None:
        self.coefficients[starts, slots], self.ages[starts, slots] = coefficient, 0
        mine = (self.nodes.node if self.nodes else self.team).mine(self.rank)
        place = mine if self.nodes else slice(None)
        # A free slot is multiplied by zero, which would not clear a NaN.
        is_finite = np.isfinite(weights.sum(axis=1))[:, None, None]
        self.terms_held[starts, slots, place, :-1] = np.where(is_finite, vectors[:, mine], 0)
        self.terms_held[starts, slots, place, -1] = weights[:, mine]
