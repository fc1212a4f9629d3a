"""A dense tensor, of which each process stores one box.

With gaps, each index of a mode has its own normal equations. Their matrices come from contracting
the mask with the products of all pairs of components, which costs about R/2 times an MTTKRP.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, whole
from mpiparo.data.contractions import ByComponent, Contractions
from mpiparo.data.grid import balanced_grid
from mpiparo.data.pairs import as_square, pairs_of
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.packing import pack, product_except, unpack
from mpiparo.kernels.panels import Panels
from mpiparo.kernels.rebuild import Turn, is_fortran, model_tiles
from mpiparo.kernels.unfolding import DATA_ROOM, Unfolding, components_at_once
from mpiparo.parallel.nodes import Nodes, shared_array
from mpiparo.parallel.team import ALONE

_SAMPLE = 2**15


@dataclass(frozen=True, eq=False, kw_only=True)
class Dense(TensorData):
    """`copy` has all the stored entries, so that processes can share an MTTKRP by components.

    Each has its own where that takes less room than the factors do. For PARO's factored residue
    each node has one, and the block may have been read into its place there, in `room`.
    """

    copy: Array | None = None
    room: Array | None = None
    _kept: dict[str, Array] = field(default_factory=dict, init=False)

    def with_copy(self) -> Self:
        copy = np.zeros(self.shape, self.block.dtype)
        copy[self.box] = self.block
        return dataclasses.replace(self, copy=self.team.add(copy))

    def with_copy_on(self, nodes: Nodes) -> Self:
        copy = self.room
        if copy is None:
            copy = shared_array(nodes, (1, self.size), self.block.dtype).reshape(self.shape)
            copy[self.box] = self.block
        others = sorted(set(range(nodes.world.size)) - set(nodes.members))
        for process in others[nodes.node.mine(len(others))]:
            copy[self.grid.box(process)] = 0
        nodes.add_shared(copy)
        return dataclasses.replace(self, copy=copy)

    @functools.cached_property
    def coverage(self) -> Array:
        if self.observed is None:
            return np.ones(sum(self.shape))
        counts = np.zeros(sum(self.shape))
        for mode, count in enumerate(unpack(counts, self.shape)):
            others = tuple(other for other in range(len(self.shape)) if other != mode)
            count[self.box[mode]] = self.observed.sum(axis=others) / (self.size / self.shape[mode])
        return self.team.add(counts)

    def along(self, mode: int, values: Array) -> Array:
        return values[self.box[mode]].reshape(-1, *(1,) * (len(self.shape) - mode - 1))

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        parts = zip(unpack(vectors, self.shape), self.box, strict=True)
        return model_tiles(
            weights * self.norm,
            [vector[..., side] for vector, side in parts],
            dtype or self.block.dtype,
            len(weights) == 1 and is_fortran(self.block[None]),
            turn,
        )

    @functools.cached_property
    def contractions(self) -> Contractions:
        if self.copy is None:
            largest = math.prod(self.grid.largest_block)
            return self._contractions(self.block[None], max(DATA_ROOM, largest), self.norm)
        capacity = components_at_once(self.shape, DATA_ROOM)
        unfolding = Unfolding(self.copy[None], whole(self.shape), capacity)
        return ByComponent(unfolding, ALONE, self.shape, 1 / self.norm, self.team)

    def contract(self, blocks: Array, room: float = 1.0, norm: float = 0.0) -> Contractions:
        entries = room * math.prod(self.grid.largest_block)
        return self._contractions(blocks, entries, norm or self.norm)

    def own_terms(self, room: float) -> Contractions:
        if self.copy is None or self.nodes is None:
            return dataclasses.replace(self.contract(self.block[None], room), team=ALONE)
        capacity = components_at_once(self.shape, room * self.size / self.nodes.node.size)
        unfolding = Unfolding(self.copy[None], whole(self.shape), capacity)
        return Contractions(unfolding, ALONE, self.shape, 1 / self.norm)

    def _contractions(self, blocks: Array, entries: float, norm: float) -> Contractions:
        capacity = components_at_once(self.grid.largest_block, entries)
        return Contractions(Unfolding(blocks, self.box, capacity), self.team, self.shape, 1 / norm)

    def solves_by_index(self, rank: int) -> bool:
        """Whether, with gaps, each index's own normal equations are worth their cost."""
        worth_it = rank * self.observed_share <= 10 or self.size * rank**2 <= 2**26
        return worth_it and rank**2 * max(self.shape) <= max(2**20, self.size // 8)

    def grams(self, vectors: Sequence[Array]) -> Iterator[Array | Panels]:
        if not self.has_gaps:
            yield from super().grams(vectors)
            return
        yield from self._gram_sweep(self._mask(), vectors)

    def _gram_sweep(self, blocks: Array, vectors: Sequence[Array]) -> Iterator[Array]:
        pairs = [pairs_of(vector) for vector in vectors]
        of_weights = self.contract(blocks).mttkrp_sweep(pairs)
        for mode in range(len(vectors)):
            yield self.norm * as_square(next(of_weights))
            pairs[mode] = pairs_of(vectors[mode])

    def systems(
        self,
        targets: Array,
        curvatures: Array,
        parts: Sequence[Array],
        norm: float,
        by_mode: Sequence[Array] | None = None,
    ) -> Iterator[tuple[Array, Array]]:
        grams = _separable_grams(by_mode, parts) if by_mode else self._gram_sweep(curvatures, parts)
        return zip(self.contract(targets, norm=norm).mttkrp_sweep(parts), grams, strict=False)

    def weights_by_mode(self) -> list[Array] | None:
        sums = self.slice_sums((box, self.weighed(box, self.seen(box))) for box in self.tiles())
        vectors = [sums[0], *(own / own.sum() for own in sums[1:])]
        product = self.model_tiles(np.array([[1 / self.norm]]), pack(vectors)[None, None], float)
        fits = all(
            np.allclose(x[0], self.weighed(box, 1.0), 16 * self.precision, 0) for box, x in product
        )
        return None if self.team.largest(not fits)[0] else vectors

    @functools.cached_property
    def sample(self) -> tuple[Array, TensorData]:
        return sample_of(self)

    def weighted_grams(self, blocks: Array, parts: Sequence[Array], mode: int) -> Array:
        pairs = [pairs_of(part[..., : 0 if n == mode else None]) for n, part in enumerate(parts)]
        return self.norm * as_square(self.contract(blocks).mttkrp(pairs, mode))

    def overlaps(self, vectors: Array) -> Array:
        if not self.has_gaps:
            return super().overlaps(vectors)
        if not self.solves_by_index(vectors.shape[1]):
            return super().overlaps(vectors) * self.observed_share
        pairs = [pairs_of(part) for part in unpack(vectors, self.shape)]
        gram = next(self.contract(self._mask()).mttkrp_sweep(pairs))
        return self.norm * as_square(np.vecdot(gram, pairs[0]))

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        if self.has_gaps and self.coverage.min() > 0.5:
            return iter(unpack(self.coverage, self.shape))
        return super().shares_seen(vectors)

    def _mask(self) -> Array:
        if "mask" not in self._kept:
            self._kept["mask"] = super()._mask()
        return self._kept["mask"]

    def release(self) -> None:
        self._kept.clear()


def sample_of(data: TensorData) -> tuple[Array, Dense]:
    """That of a tensor whose pieces are boxes."""
    count = min(data.size, int(min(_SAMPLE / data.observed_share, 8 * _SAMPLE)))
    flat = (
        np.sort(np.random.default_rng(0).integers(data.size, size=count))
        if count < data.size
        else np.arange(count)
    )
    places, found = np.transpose(np.unravel_index(flat, data.shape)), np.zeros((2, count))
    for piece in data.pieces():
        own = places - [side.start for side in piece.box]
        inside = ((own >= 0) & (own < piece.block.shape)).all(axis=1)
        at: Any = tuple(own[inside].T)
        found[0, inside], found[1, inside] = piece.block[at], piece.weighed(at, 1.0)
    kept = data.team.add(found)[1] > 0
    found[1] *= data.size / count
    values, weights = np.ascontiguousarray(found[:, kept], data.block.dtype)
    sample = Dense(values, balanced_grid(values.shape, 1), ALONE, 1.0)
    return places[kept], sample.reweighted(weights)


def _separable_grams(by_mode: Sequence[Array], parts: Sequence[Array]) -> Iterator[Array]:
    for mode, own in enumerate(by_mode):
        grams = [(part * weights) @ part.mT for part, weights in zip(parts, by_mode, strict=True)]
        yield product_except(grams, mode)[..., None] * own
