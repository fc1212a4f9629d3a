"""Matrices with the same columns and any counts of rows, shared among the processes.

Slices of like length are padded with zeros and kept in one array, so that NumPy can take them at
once. Methods are collective.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from mpiparo.arrays import Array
from mpiparo.parallel.team import Team

T = TypeVar("T")

# A group's longest slice is at most this many times its shortest.
_PADDED = 1.5
_SPARE_COLUMNS, _POWER_STEPS = 6, 3


@dataclass(frozen=True, eq=False)
class Group:
    """(k, n, columns) `values`, with zeros in their `gaps`; and the slices' places in `Ragged`."""

    values: Array
    gaps: Array | None
    places: Array
    lengths: Array

    def unpadded(self, blocks: Array) -> list[Array]:
        return [block[:length] for block, length in zip(blocks, self.lengths, strict=True)]

    def padded(self, matrices: Sequence[Array]) -> Array:
        """From one matrix for each of this process's slices."""
        return _padded([matrices[k] for k in self.places], self.values.shape[1])


@dataclass(frozen=True, eq=False)
class Ragged:
    """This process's slices, of data whose norm is 1. `places` are theirs among all `count`.

    With a `basis`, (columns, m), the slices are given in its coordinates, and what they have lost
    by that is `discarded` from their squared norm.
    """

    groups: list[Group]
    places: Array
    count: int
    columns: int
    team: Team
    basis: Array | None = None
    discarded: float = 0.0

    @classmethod
    def of(
        cls, matrices: Sequence[Array], places: Array, count: int, columns: int, team: Team
    ) -> Self:
        """Gaps are NaN. Not collective."""
        return cls(_grouped(matrices), places, count, columns, team)

    @functools.cached_property
    def has_gaps(self) -> bool:
        return bool(self.team.largest(any(g.gaps is not None for g in self.groups))[0])

    @property
    def width(self) -> int:
        return self.columns if self.basis is None else self.basis.shape[1]

    def in_basis(self, loadings: Array) -> Array:
        return loadings if self.basis is None else self.basis.T @ loadings

    def matrices(self, blocks: Sequence[Array] | None = None) -> list[Array]:
        """The slices, or those of arrays like the groups', in their order. Not collective."""
        found: dict[int, Array] = {}
        for k, group in enumerate(self.groups):
            own = group.unpadded(group.values if blocks is None else blocks[k])
            found |= zip(group.places.tolist(), own, strict=True)
        return [found[place] for place in range(len(self.places))]

    def with_gaps(self) -> list[Array]:
        """The slices, with NaN in their gaps. Not collective."""
        return self.matrices(
            [
                g.values if g.gaps is None else np.where(g.gaps, np.nan, g.values)
                for g in self.groups
            ]
        )

    def gathered(self, own: Sequence[T]) -> list[T]:
        """An item for each of all slices, from one for each of this process's."""
        pairs = self.team.collect(dict(zip(self.places.tolist(), own, strict=True)))
        found = {place: item for part in pairs for place, item in part.items()}
        return self.team.broadcast([found[place] for place in sorted(found)])

    def reduced(self) -> Self:
        """With each long slice's triangular factor, which has the same best model, in its place."""
        groups: list[Any] = [
            np.linalg.qr(g.values, "r") if g.values.shape[1] > g.values.shape[2] else g.values
            for g in self.groups
        ]
        return dataclasses.replace(self, groups=_grouped(self.matrices(groups)))

    def compressed(self, width: int, rng: np.random.Generator) -> Self:
        """In about the `width` leading right singular vectors of all slices. Gaps count as zero."""
        if self.columns <= width:
            return self
        stacks = [group.values.reshape(-1, self.columns) for group in self.groups]
        image = rng.standard_normal((self.columns, min(self.columns, width + _SPARE_COLUMNS)))
        for _ in range(_POWER_STEPS + 1):
            basis = self.team.broadcast(np.linalg.qr(image)[0])
            image = self.team.add(sum((x.T @ (x @ basis) for x in stacks), np.zeros(basis.shape)))
        basis = self.team.broadcast(
            basis @ np.linalg.eigh(basis.T @ image)[1][:, : -width - 1 : -1]
        )
        groups = [dataclasses.replace(g, values=g.values @ basis) for g in self.groups]
        small = dataclasses.replace(self, groups=groups, basis=basis)
        return dataclasses.replace(small, discarded=max(0.0, self.square - small.square))

    def filled(self, models: Sequence[Array]) -> Self:
        """With the values of arrays like the groups' in the gaps. Not collective."""
        groups = [
            dataclasses.replace(g, values=np.where(g.gaps, x, g.values), gaps=None)
            if g.gaps is not None
            else g
            for g, x in zip(self.groups, models, strict=True)
        ]
        return dataclasses.replace(self, groups=groups)

    @functools.cached_property
    def squares(self) -> Array:
        """The squared norm of each of this process's slices. Not collective."""
        return np.array([np.vdot(own, own) for own in self.matrices()], float)

    @functools.cached_property
    def square(self) -> float:
        """The squared norm of all slices."""
        return self.team.add(self.squares.sum(keepdims=True)).item() + self.discarded


def _grouped(matrices: Sequence[Array]) -> list[Group]:
    lengths, groups = np.array([len(matrix) for matrix in matrices], int), []
    left = np.argsort(-lengths, kind="stable")
    while len(left):
        longest = int(lengths[left[0]])
        places = np.sort(left[lengths[left] >= math.floor(longest / _PADDED)])
        values, left = _padded([matrices[k] for k in places], longest), left[len(places) :]
        values[gaps := np.isnan(values)] = 0
        groups.append(Group(values, gaps if gaps.any() else None, places, lengths[places]))
    return groups


def _padded(matrices: Sequence[Array], length: int) -> Array:
    block = np.zeros((len(matrices), length, matrices[0].shape[1]))
    for out, matrix in zip(block, matrices, strict=True):
        out[: len(matrix)] = matrix
    return block
