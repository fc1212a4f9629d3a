"""Which process has which rows of a factor, and how they reach the entries that need them.

A process's entries name only some indices of a mode, its `needed` ones. Kernels see those rows
as (needed, …) matrices. Solvers see (…, I) arrays, of all indices or of the process's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import pack, spread, unpack
from mpiparo.parallel.team import ALONE, Team

_MOST_UNEVEN = 1.5


@dataclass(frozen=True, eq=False)
class Rows:
    """Every process has all rows. Methods are collective."""

    size: int
    needed: Array
    team: Team

    @property
    def own(self) -> slice:
        return slice(0, self.size)

    @property
    def holders(self) -> Team:
        """The processes over which a sum along this mode must be added up."""
        return ALONE

    @property
    def factor_team(self) -> Team:
        """The processes that have the same rows."""
        return self.team

    def fetch(self, part: Array) -> Array:
        """The needed rows of (K, own) vectors."""
        return np.ascontiguousarray(
            part.T if len(self.needed) == self.size else part.T[self.needed]
        )

    def reduce(self, sums: Array) -> Array:
        """The processes' terms for their needed rows, added up for the own ones."""
        if len(self.needed) < self.size:
            sums, terms = np.zeros((self.size, *sums.shape[1:])), sums
            sums[self.needed] = terms
        return self.team.add(np.ascontiguousarray(sums))

    def whole(self, part: Array) -> Array:
        return part


@dataclass(frozen=True, eq=False)
class SpreadRows(Rows):
    """Process p has the rows from `edges[p]` on, and gets others only where it needs them.

    This process asks each for `asking` rows. It is asked for `asked` by each, which are `wanted`.
    """

    edges: Array
    asking: Array
    asked: Array
    wanted: Array

    @classmethod
    def of(cls, rows: Rows, is_sorted: bool) -> Self:
        """If the entries are sorted by this mode, each process gets the rows that its own name,
        unless that would leave a few with most of them."""
        team, needed = rows.team, rows.needed
        edges = np.cumsum([0, *team.counts(rows.size)])
        if is_sorted:
            firsts = team.gather(int(needed[0]) if len(needed) else rows.size)
            named = np.maximum.accumulate([0, *firsts[1:], rows.size])
            edges = named if np.diff(named).max() <= _MOST_UNEVEN * rows.size / team.size else edges
        asking, ones = np.diff(np.searchsorted(needed, edges)), np.ones(team.size, int)
        asked = team.exchange(asking, ones, ones)
        wanted = team.exchange(needed, asking, asked) - edges[team.index]
        return cls(rows.size, needed, team, edges, asking, asked, wanted)

    @property
    def own(self) -> slice:
        return slice(*self.edges[self.team.index : self.team.index + 2].tolist())

    @property
    def holders(self) -> Team:
        return self.team

    @property
    def factor_team(self) -> Team:
        return ALONE

    def fetch(self, part: Array) -> Array:
        return self.team.exchange(part.T[self.wanted], self.asked, self.asking)

    def reduce(self, sums: Array) -> Array:
        terms, cuts = self.team.exchange(sums, self.asking, self.asked), np.cumsum(self.asked)[:-1]
        total = np.zeros((self.own.stop - self.own.start, *sums.shape[1:]))
        for places, theirs in zip(np.split(self.wanted, cuts), np.split(terms, cuts), strict=True):
            total[places] += theirs
        return total

    def whole(self, part: Array) -> Array:
        found = np.empty((self.size, *part.shape[:-1]))
        found[self.own] = np.moveaxis(part, -1, 0)
        self.team.join(found.reshape(self.size, -1), np.diff(self.edges).tolist())
        return np.moveaxis(found, 0, -1)


@dataclass(frozen=True, eq=False)
class Spread:
    """Packed vectors of which a process has only its own rows. Methods are collective."""

    rows: Sequence[Rows]

    @property
    def shape(self) -> Shape:
        return tuple(rows.own.stop - rows.own.start for rows in self.rows)

    @property
    def whole_shape(self) -> Shape:
        return tuple(rows.size for rows in self.rows)

    def whole(self, packed: Array) -> Array:
        parts = zip(self.rows, unpack(packed, self.shape), strict=True)
        return pack([rows.whole(part) for rows, part in parts])

    def own(self, packed: Array) -> Array:
        parts = zip(self.rows, unpack(packed, self.whole_shape), strict=True)
        return pack([part[..., rows.own] for rows, part in parts])

    def split_weights(self, packed: Array) -> tuple[Array, Array]:
        """Weights and unit vectors; those of a zero weight mean nothing."""
        parts = zip(self.rows, unpack(packed, self.shape), strict=True)
        norms = np.sqrt(np.stack([r.holders.add(np.vecdot(p, p)) for r, p in parts], axis=-1))
        return norms.prod(axis=-1), packed / spread(np.where(norms > 0, norms, 1), self.shape)
