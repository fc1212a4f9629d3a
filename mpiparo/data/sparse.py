"""Tensors that list their entries: the others are zeros, or they are missing.

To the code that works entry by entry, the list is a dense array of one mode, cut evenly among the
processes. So losses, PARO's residue and checkpoints serve it as they are.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape
from mpiparo.data.hashing import place_bits
from mpiparo.data.rows import Rows, Spread, SpreadRows
from mpiparo.data.tensor import TensorData
from mpiparo.kernels import normal
from mpiparo.kernels.fibres import Fibres
from mpiparo.kernels.packing import pack, unpack
from mpiparo.kernels.panels import Panels
from mpiparo.kernels.rebuild import Turn
from mpiparo.kernels.row_grams import RowGrams
from mpiparo.parallel.team import ALONE, Team
from mpiparo.parallel.threads import on_threads, threads_for

# A shorter mode's rows are added up sooner than they could be sorted out.
LONG_MODE = 2**12


@dataclass(frozen=True, eq=False)
class SparseContractions:
    """The MTTKRPs of a batch of arrays with a value for each entry, times `scale`."""

    tensor: "Sparse"
    matrices: list[list[Any]]
    scale: float
    capacity = most_waiting = 64

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        return self._contracted(vectors, range(len(vectors)))

    def mttkrp(self, vectors: Sequence[Array], mode: int) -> Array:
        return next(self._contracted(vectors, [mode]))

    def mttkrps(self, vectors: Sequence[Array]) -> Array:
        return pack(list(self.mttkrp_sweep(vectors)))

    def project(self, pairs: Sequence[Array]) -> Array:
        cores: Any = np.empty((*pairs[0].shape[:2], *(2,) * len(pairs)))
        for choice in itertools.product(range(2), repeat=len(pairs) - 1):
            chosen = [pair[:, :, k] for pair, k in zip(pairs, (0, *choice), strict=True)]
            cores[:, :, :, *choice] = np.vecdot(pairs[0], self.mttkrp(chosen, 0)[:, :, None])
        return cores

    def _contracted(self, vectors: Sequence[Array], modes: Sequence[int]) -> Iterator[Array]:
        tensor, starts = self.tensor, range(len(vectors[0]))
        factors = [tensor.fetched(vectors, start, modes[0]) for start in starts]
        runs = [
            tensor.fibres.contracted(self.matrices[start % len(self.matrices)], own, modes)
            for start, own in zip(starts, factors, strict=True)
        ]
        for mode in modes:
            rows = tensor.rows[mode]
            yield np.stack([rows.reduce(next(run)).T for run in runs]) * self.scale
            for start in starts if mode != modes[-1] else ():
                factors[start][mode] = rows.fetch(vectors[mode][start]).astype(
                    tensor.block.dtype, copy=False
                )


@dataclass(frozen=True, eq=False, kw_only=True)
class Sparse(TensorData):
    """`block` has this process's values, and `grid` cuts the list.

    Attributes
    ----------
    fibres, rows
        The entries' places, counted within each mode's needed rows; and who has those rows.
    among_zeros
        Whether the unlisted entries are zeros, each of weight 1. Otherwise they are missing.
    shares
        The coverage, if any entries are missing.
    row_grams
        By mode, an order of the entries for the indices' Gram matrices; made on first use.
    """

    fibres: Fibres
    rows: Sequence[Rows]
    among_zeros: bool = True
    shares: Array | None = None
    row_grams: dict[int, RowGrams] = field(default_factory=dict)
    is_listed = True

    def with_gaps(self, observed: Array | None) -> Self:
        """With the entries missing that are not `observed`, which must be zero."""
        box, seen = (slice(0, len(self.block)),), np.ones(1) if observed is None else observed
        # Among zeros a slice is full but for its gaps.
        full = float(self.among_zeros)
        counts = self.slice_sums([(box, seen - full)])
        shares = pack([full + count / (self.size / len(count)) for count in counts])
        shares[shares < full * 1e-12] = 0
        return dataclasses.replace(self, observed=observed, shares=shares)

    @functools.cached_property
    def shape(self) -> Shape:
        return Spread(self.rows).shape

    @property
    def full_shape(self) -> Shape:
        return Spread(self.rows).whole_shape

    @property
    def size(self) -> int:
        return math.prod(self.full_shape)

    @property
    def has_gaps(self) -> bool:
        return self.shares is not None

    @property
    def has_implicit_cells(self) -> bool:
        return self.among_zeros

    @functools.cached_property
    def coverage(self) -> Array:
        return np.ones(sum(self.full_shape)) if self.shares is None else self.shares

    @property
    def spread(self) -> Spread | None:
        return Spread(self.rows) if any(isinstance(r, SpreadRows) for r in self.rows) else None

    def spread_out(self, modes: Collection[int]) -> Self:
        longest = int(np.argmax(self.full_shape))
        long = [n for n in modes if self.full_shape[n] >= LONG_MODE and self.team.size > 1]
        rows = [SpreadRows.of(r, n == longest) if n in long else r for n, r in enumerate(self.rows)]
        return dataclasses.replace(self, rows=rows) if long else self

    def indices(self, mode: int) -> Array:
        """Those of this process's entries. Not collective."""
        return self.rows[mode].needed[self.fibres.indices[mode]]

    def places(self, where: Array, box: Box | None = None) -> list[Array]:
        return [self.indices(mode)[box or ...][where] for mode in range(len(self.shape))]

    def along(self, mode: int, values: Array) -> Array:
        return values[self.indices(mode)]

    def fetched(self, vectors: Sequence[Array], start: int, unused: int = -1) -> list[Array]:
        """One model's needed rows, as the kernels take them."""
        return [
            np.empty(0)
            if mode == unused
            else rows.fetch(part[start]).astype(self.block.dtype, copy=False)
            for mode, (rows, part) in enumerate(zip(self.rows, vectors, strict=True))
        ]

    def contract(self, blocks: Array, room: float = 1.0, norm: float = 0.0) -> SparseContractions:
        matrices = [self.fibres.matrices(block) for block in blocks]
        return SparseContractions(self, matrices, 1 / (norm or self.norm))

    def own_terms(self, room: float) -> SparseContractions:
        rows = [dataclasses.replace(own, team=ALONE) for own in self.rows]
        return dataclasses.replace(self, rows=rows).contract(self.block[None])

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        parts, runs = unpack(vectors, self.shape), []
        for start, own in enumerate(weights * self.norm):
            factors = [rows.fetch(part[start]) for rows, part in zip(self.rows, parts, strict=True)]
            shortest = int(np.argmin(self.full_shape))
            factors[shortest] = factors[shortest] * own
            typed = [factor.astype(dtype or self.block.dtype, copy=False) for factor in factors]
            runs.append(self.fibres.model(typed, turn))
        # The rows are fetched at once, since that may be collective and the tiles are not.
        tiles = zip(*runs, strict=True)
        return (((found[0][0],), np.stack([values for _, values in found])) for found in tiles)

    def factor_team_of(self, mode: int) -> Team:
        return self.rows[mode].factor_team

    def add_rows(self, mode: int, sums: Array) -> Array:
        return self.rows[mode].holders.add(sums)

    def unit(self, mode: int, factor: Array, old: Array) -> tuple[Array, Array]:
        lengths = np.sqrt(self.add_rows(mode, np.vecdot(factor, factor)))[..., None]
        return lengths[..., 0], np.divide(factor, lengths, out=old.copy(), where=lengths > 0)

    def grams(self, vectors: Sequence[Array]) -> Iterator[Array]:
        modes, grams = range(len(vectors)), {}
        if not self.among_zeros:
            yield from (self.weighted_grams(self._observed, vectors, mode) for mode in modes)
            return
        for mode in modes:
            for new in [mode - 1] if mode else modes[1:]:
                grams[new] = self.add_rows(new, vectors[new] @ vectors[new].mT)
            yield functools.reduce(operator.mul, (g for n, g in grams.items() if n != mode))

    def overlaps(self, vectors: Array) -> Array:
        if self.among_zeros:
            return super().overlaps(vectors)
        parts, mode = unpack(vectors, self.shape), int(np.argmin(self.shape))
        return normal.between(self.weighted_grams(self._observed, parts, mode), parts[mode])

    @property
    def _observed(self) -> Array | None:
        return None if self.observed is None else self.observed[None]

    def weighted_grams(self, blocks: Array | None, parts: Sequence[Array], mode: int) -> Array:
        return self._system(None, blocks, parts, mode)[1]

    def system(
        self,
        targets: Array,
        curvatures: Array | None,
        parts: Sequence[Array],
        mode: int,
        norm: float,
    ) -> tuple[Array, Array]:
        sums, grams = self._system(targets, curvatures, parts, mode)
        return sums / norm, grams

    def own_systems(self, parts: Sequence[Array]) -> Iterator[tuple[Array, Array | Panels]]:
        if self.among_zeros:
            return super().own_systems(parts)
        own = self.block[None], self._observed, parts
        return (self.system(*own, mode, self.norm) for mode in range(len(parts)))

    def _system(
        self, targets: Array | None, weights: Array | None, parts: Sequence[Array], mode: int
    ) -> tuple[Array, Array]:
        """The matrices lie in memory index by index, as the solvers of small systems want them."""
        size, rank, rows = self.fibres.sizes[mode], parts[mode - 1].shape[1], self.rows[mode]
        if mode not in self.row_grams:
            self.row_grams[mode] = RowGrams(self.fibres.indices, mode, size)
        kernel, starts = self.row_grams[mode], range(len(parts[0]))
        runs = kernel.runs(threads_for(kernel.work(rank)))

        def of_start(start: int) -> tuple[Array, Array]:
            own = [None if each is None else each[start % len(each)] for each in (weights, targets)]
            factors, out = (
                self.fetched(parts, start, mode),
                (np.zeros((size, rank, rank)), np.zeros((size, rank))),
            )
            on_threads(lambda k: kernel.add(runs[k], factors, own[0], own[1], out), len(runs))
            return rows.reduce(out[0]), out[1] if targets is None else rows.reduce(out[1])

        grams, sums = zip(*map(of_start, starts), strict=True)
        batch = grams[0][None] if len(grams) == 1 else np.stack(grams)
        return np.stack([own.T for own in sums]), np.moveaxis(batch, 1, -1)

    def slice_sums(self, pieces: Iterable[tuple[Box, Array]]) -> list[Array]:
        values = np.zeros(len(self.block))
        for box, part in pieces:
            values[box] = part
        found = zip(self.rows, self.fibres.indices, self.fibres.sizes, strict=True)
        return [
            rows.reduce(np.bincount(index, values, size).astype(float))
            for rows, index, size in found
        ]

    def _checksum_of(self, values: Array, salt: Array | None = None) -> str:
        places = map(self.indices, range(len(self.shape)))
        return super()._checksum_of(values, place_bits(places, 2 - self.among_zeros))
