"""Tensors that list their entries: the others are zeros, or they are missing.

To the code that works entry by entry, the list is a dense array of one mode, cut evenly among the
processes. So losses, PARO's residue and checkpoints serve it as they are.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape, whole
from mpiparo.data.contractions import Difference
from mpiparo.data.dense import Dense
from mpiparo.data.rows import Rows, Spread, SpreadRows
from mpiparo.data.tensor import FactorUpdate
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.fibres import Fibres
from mpiparo.kernels.packing import inner, pack, product_except, unpack
from mpiparo.kernels.rebuild import Turn
from mpiparo.kernels.row_grams import RowGrams
from mpiparo.parallel.team import Team
from mpiparo.rank1.target import Contractible

# A shorter mode's rows are added up sooner than they could be sorted out.
LONG_MODE = 2**12


@dataclass(frozen=True, eq=False)
class SparseContractions:
    """Like `Contractions`, for a batch of arrays with a value for each entry."""

    tensor: "Sparse"
    matrices: list[list[Any]]
    scale: float
    capacity = 64

    @property
    def shape(self) -> Shape:
        return self.tensor.shape

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        return self._contracted(vectors, range(len(vectors)))

    def mttkrp(self, vectors: Sequence[Array], mode: int) -> Array:
        return next(self._contracted(vectors, [mode]))

    def mttkrps(self, vectors: Sequence[Array]) -> Array:
        return pack(list(self.mttkrp_sweep(vectors)))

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
class Sparse(Dense):
    """Unlisted entries are zeros. `block` has this process's values, and `grid` cuts the list.

    `fibres` has their places, counted within each mode's needed rows. If some `rows` are spread,
    `shape` counts this process's own, and only `errors` and `sweep` may be called.
    """

    fibres: Fibres
    rows: Sequence[Rows]

    @property
    def shape(self) -> Shape:
        return Spread(self.rows).shape

    @property
    def data_shape(self) -> Shape:
        return Spread(self.rows).whole_shape

    @property
    def size(self) -> int:
        return math.prod(self.data_shape)

    @functools.cached_property
    def coverage(self) -> Array:
        return np.ones(sum(self.data_shape))

    @property
    def spread(self) -> Spread | None:
        return Spread(self.rows) if any(isinstance(r, SpreadRows) for r in self.rows) else None

    def spread_out(self, modes: Collection[int]) -> Self:
        longest = int(np.argmax(self.data_shape))
        long = [n for n in modes if self.data_shape[n] >= LONG_MODE and self.team.size > 1]
        rows = [SpreadRows.of(r, n == longest) if n in long else r for n, r in enumerate(self.rows)]
        return dataclasses.replace(self, rows=rows) if long else self

    def indices(self, mode: int) -> Array:
        """Those of this process's entries. Not collective."""
        return self.rows[mode].needed[self.fibres.indices[mode]]

    def places(self, where: Array) -> list[Array]:
        return [self.indices(mode)[where] for mode in range(len(self.shape))]

    def fetched(self, vectors: Sequence[Array], start: int, unused: int = -1) -> list[Array]:
        """One model's needed rows, as the kernels take them."""
        return [
            np.empty(0)
            if mode == unused
            else rows.fetch(part[start]).astype(self.block.dtype, copy=False)
            for mode, (rows, part) in enumerate(zip(self.rows, vectors, strict=True))
        ]

    @functools.cached_property
    def contractions(self) -> Any:
        return self.contract(self.block[None])

    def contract(self, blocks: Array, room: float = 1.0, least: int = 0) -> Any:
        return SparseContractions(
            self, [self.fibres.matrices(block) for block in blocks], 1 / self.norm
        )

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        parts, runs = unpack(vectors, self.shape), []
        for start, own in enumerate(weights * self.norm):
            factors = [rows.fetch(part[start]) for rows, part in zip(self.rows, parts, strict=True)]
            shortest = int(np.argmin(self.data_shape))
            factors[shortest] = factors[shortest] * own
            typed = [factor.astype(dtype or self.block.dtype, copy=False) for factor in factors]
            runs.append(self.fibres.model(typed, turn))
        for found in zip(*runs, strict=True):
            yield (found[0][0],), np.stack([values for _, values in found])

    def errors(
        self,
        weights: Array,
        vectors: Array,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        parts = unpack(vectors, self.shape)
        target = self.contractions.mttkrp(parts, 0)
        fit = self.rows[0].holders.add(inner(target, weights[..., None] * parts[0]))
        energy = np.vecdot(weights, (self.overlaps(vectors) @ weights[..., None])[..., 0])
        return self._errors_after(weights, vectors, fit, energy)

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        return self._gradient_from_grams(weights, vectors)

    def overlaps(self, vectors: Array) -> Array:
        return product_except([self._gram(n, p) for n, p in enumerate(unpack(vectors, self.shape))])

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        parts = unpack(vectors, self.shape)
        for mode, (gram, target) in enumerate(self._equations(weights, vectors, parts)):
            equations = Equations(gram, target, self.factor_team_of(mode))
            factor = update(mode, equations, weights[..., None] * parts[mode])
            weights, parts[mode] = self.unit(mode, factor, parts[mode])
        sums = np.stack([inner(target, factor), equations.energy(factor)])
        model = weights, pack(parts)
        return *model, self._swept_errors(*model, *self.rows[-1].holders.add(sums))

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        return self.less(self.contractions, weights, unpack(vectors, self.shape))

    def less(self, array: Contractible, weights: Array, parts: Sequence[Array]) -> Contractible:
        """An array of listed values, less one model in every cell."""
        return Difference(array, weights, parts)

    def cell_sums(self, parts: Sequence[Array], mode: int) -> Array:
        """(…, R, I or 1): over each slice's cells, the sums of the other modes' products."""
        pairs = zip(self.rows, parts, strict=True)
        return product_except([r.holders.add(p.sum(axis=-1)) for r, p in pairs], mode)[..., None]

    def factor_team_of(self, mode: int) -> Team:
        return self.rows[mode].factor_team

    def unit(self, mode: int, factor: Array, old: Array) -> tuple[Array, Array]:
        lengths = np.sqrt(self.rows[mode].holders.add(np.vecdot(factor, factor)))[..., None]
        return lengths[..., 0], np.divide(factor, lengths, out=old.copy(), where=lengths > 0)

    def weighted_grams(self, blocks: Array | None, parts: Sequence[Array], mode: int) -> Array:
        if mode not in self._row_grams:
            self._row_grams[mode] = RowGrams(self.fibres.indices, mode, self.fibres.sizes[mode])
        found = []
        for start in range(len(parts[0])):
            weights = None if blocks is None else blocks[start % len(blocks)]
            sums = self._row_grams[mode](self.fetched(parts, start, mode), weights)
            found.append(np.moveaxis(self.rows[mode].reduce(sums), 0, -1))
        return np.stack(found)

    def slice_sums(self, pieces: Iterable[tuple[Box, Array]]) -> list[Array]:
        values = np.zeros(len(self.block))
        for box, part in pieces:
            values[box] = part
        found = zip(self.rows, self.fibres.indices, self.fibres.sizes, strict=True)
        return [
            rows.reduce(np.bincount(index, values, size).astype(float))
            for rows, index, size in found
        ]

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        """The model's own squares, put right where there are entries."""
        tiles = self.model_tiles(weights[None], vectors[None], float)
        listed = self.slice_sums(
            (box, self.block[box] * (self.block[box] - 2 * x[0])) for box, x in tiles
        )
        parts = unpack(vectors, self.shape)
        grams, factors = [p @ p.T for p in parts], [self.norm * weights[:, None] * p for p in parts]
        return [
            own + ((product_except(grams, mode) @ factor) * factor).sum(axis=0)
            for mode, (own, factor) in enumerate(zip(listed, factors, strict=True))
        ]

    @functools.cached_property
    def _row_grams(self) -> dict[int, RowGrams]:
        return {}

    def _gram(self, mode: int, part: Array) -> Array:
        return self.rows[mode].holders.add(part @ part.mT)

    def _equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array, Array]]:
        grams = {mode: self._gram(mode, vectors[mode]) for mode in range(1, len(vectors))}
        for mode, target in enumerate(self.contractions.mttkrp_sweep(vectors)):
            if mode:
                grams[mode - 1] = self._gram(mode - 1, vectors[mode - 1])
            yield functools.reduce(operator.mul, (g for n, g in grams.items() if n != mode)), target

    def _swept_errors(self, weights: Array, vectors: Array, fit: Array, energy: Array) -> Array:
        return self._errors_after(weights, vectors, fit, energy)

    def _errors_after(self, weights: Array, vectors: Array, fit: Array, energy: Array) -> Array:
        # The zeros cannot be visited, so an error is known only to half the digits.
        squares = (not self.is_zero) - 2 * fit + energy
        return np.sqrt(np.maximum(squares, 1e-16 * np.vecdot(weights, weights)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Incomplete(Sparse):
    """Unlisted entries are missing, and so are listed ones that are not `observed`."""

    observed: Array | None
    coverage: Array = field(default_factory=lambda: np.empty(0))
    has_gaps = True

    @classmethod
    def of(cls, listed: Sparse, observed: Array | None) -> Self:
        """The listed values must be zero where they are not observed."""
        box = (slice(0, len(listed.block)),)
        counts = listed.slice_sums([(box, np.ones(1) if observed is None else observed)])
        coverage = pack([count / (listed.size / len(count)) for count in counts])
        common = {item.name: getattr(listed, item.name) for item in dataclasses.fields(Sparse)}
        return cls(**common, observed=observed, coverage=coverage)

    def seen(self, box: Box) -> Array:
        return super().seen(box) if self.observed is None else self.observed[box]

    def subtract(self, box: Box, model: Array, out: Array) -> Array:
        np.subtract(self.block[box], model, out=out)
        return out if self.observed is None else np.multiply(out, self.observed[box], out=out)

    def errors(
        self,
        weights: Array,
        vectors: Array,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        return Dense.errors(self, weights, vectors, out, dtype)

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        return self._residuals(weights[None], vectors[None])[1]

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        return self._gradient_from_residuals(weights, vectors)

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        squares, seen = [vector**2 for vector in vectors], self.seen(whole(self.block.shape))
        for mode, part in enumerate(
            self.contract(seen[None].astype(self.block.dtype)).mttkrp_sweep(squares)
        ):
            yield self.norm * part
            squares[mode] = vectors[mode] ** 2

    def overlaps(self, vectors: Array) -> Array:
        parts, mode = unpack(vectors, self.shape), int(np.argmin(self.shape))
        grams = self.weighted_grams(
            None if self.observed is None else self.observed[None], parts, mode
        )
        return normal.between(grams, parts[mode])

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        return Dense.slice_losses(self, weights, vectors)

    def _equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array, Array]]:
        blocks = None if self.observed is None else self.observed[None]
        for mode, target in enumerate(self.contractions.mttkrp_sweep(vectors)):
            yield self.weighted_grams(blocks, vectors, mode), target

    def _errors_after(self, weights: Array, vectors: Array, fit: Array, energy: Array) -> Array:
        squares = 1 - 2 * fit + energy
        floor = 1e8 * self.precision * (1 + self.coverage.mean() * np.vecdot(weights, weights))
        if self.team.largest(not (squares > floor).all())[0]:
            return self.errors(weights, vectors)
        return np.sqrt(squares)
