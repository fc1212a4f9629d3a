"""Large symmetric matrices in panels, and their Cholesky factors, with rows shared by a team.

A panel is a run of columns, from the diagonal down. Of each, a member holds the square on the
diagonal, and under it its own share of the other rows. So nobody forms a whole Gram matrix.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.kernels.factor_team import FactorTeam

# Wider panels make quicker products, but every member repeats the work on their squares.
_WIDTH = 64


@functools.lru_cache(maxsize=4)
def _runs(size: int, factor_team: FactorTeam) -> list[tuple[slice, slice]]:
    """Each panel's columns, and this member's rows under its square."""
    shares = [(run, factor_team.mine(size - run.stop)) for run in chunks(size, _WIDTH)]
    return [(run, slice(run.stop + own.start, run.stop + own.stop)) for run, own in shares]


@dataclass(frozen=True, eq=False)
class Panels:
    """A batch of symmetric matrices (B, size, size). `*` multiplies them entry by entry."""

    size: int
    factor_team: FactorTeam
    parts: Sequence[Array]

    @classmethod
    def gram(cls, vectors: Array, factor_team: FactorTeam) -> Self:
        """The inner products of (B, size, I) vectors."""
        starts, size, _ = vectors.shape
        parts = []
        for run, rows in _runs(size, factor_team):
            width, across = run.stop - run.start, vectors[:, run].mT
            parts.append(np.empty((starts, width + rows.stop - rows.start, width)))
            np.matmul(vectors[:, run], across, out=parts[-1][:, :width])
            np.matmul(vectors[:, rows], across, out=parts[-1][:, width:])
        return cls(size, factor_team, parts)

    def __mul__(self, other: Self) -> Self:
        return replace(self, parts=list(map(np.multiply, self.parts, other.parts)))

    def whole(self) -> Array:
        matrix = np.empty((len(self.parts[0]), self.size, self.size))
        for run, _, square, below in self._pieces():
            below = self.factor_team.joined(below, 1, self.size - run.stop)
            matrix[:, run, run], matrix[:, run.stop :, run] = square, below
            matrix[:, run, run.stop :] = below.mT
        return matrix

    def total(self) -> Array:
        """The sum of each matrix's entries."""
        common, own = np.zeros((2, len(self.parts[0])))
        for _, _, square, below in self._pieces():
            common += square.sum(axis=(1, 2))
            own += below.sum(axis=(1, 2))
        return common + 2 * self.factor_team.add(own)

    def factorised(self, shift: Array) -> "Cholesky":
        """With (B, size) numbers added to the diagonal."""
        lower, inverses = np.empty((len(shift), self.size, self.size)), []
        for run, rows, square, below in self._pieces():
            done = lower[:, run, : run.start]
            square = square - done @ done.mT
            np.einsum("bii->bi", square)[...] += shift[:, run]
            inverses.append(_inverse_root(square))
            below = (below - lower[:, rows, : run.start] @ done.mT) @ inverses[-1].mT
            lower[:, run.stop :, run] = self.factor_team.joined(below, 1, self.size - run.stop)
        return Cholesky(lower, inverses)

    def _pieces(self) -> list[tuple[slice, slice, Array, Array]]:
        pairs = zip(_runs(self.size, self.factor_team), self.parts, strict=True)
        return [(run, rows, p[:, : p.shape[-1]], p[:, p.shape[-1] :]) for (run, rows), p in pairs]


@dataclass(frozen=True, eq=False)
class Cholesky:
    """L below its diagonal squares, and the inverses of those. Every member has all of it."""

    lower: Array
    inverses: Sequence[Array]

    def solve(self, right: Array) -> Array:
        """(LLᵀ)⁻¹ times (B, size, K); NaN if the matrix was not positive definite."""
        x: Array = np.empty(right.shape)
        steps = list(zip(chunks(x.shape[1], _WIDTH), self.inverses, strict=True))
        for run, inverse in steps:
            known = self.lower[:, run, : run.start] @ x[:, : run.start]
            np.matmul(inverse, np.subtract(right[:, run], known, out=known), out=x[:, run])
        for run, inverse in reversed(steps):
            known = self.lower[:, run.stop :, run].mT @ x[:, run.stop :]
            np.matmul(inverse.mT, np.subtract(x[:, run], known, out=known), out=x[:, run])
        return x


@functools.lru_cache(maxsize=8)
def _border(width: int) -> Array:
    return np.kron([[0, 1], [1, 1e200]], np.eye(width))


def _inverse_root(squares: Array) -> Array:
    """L⁻¹ for each LLᵀ. NumPy has no triangular inverse, but this bordered matrix's factor does."""
    width = squares.shape[1]
    bordered, inverses = _border(width).copy(), np.empty_like(squares)
    for square, inverse in zip(squares, inverses, strict=True):
        bordered[:width, :width] = square
        try:
            inverse[...] = np.linalg.cholesky(bordered)[width:, :width].T
        except np.linalg.LinAlgError:
            inverse[...] = np.nan
    return inverses
