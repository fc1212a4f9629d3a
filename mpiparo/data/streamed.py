"""A tensor that stays in its file. Every pass over its entries is one sequential read."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape, extent, placed, whole, within
from mpiparo.data.companions import check_range
from mpiparo.data.core import Core
from mpiparo.data.dense import sample_of
from mpiparo.data.grid import balanced_grid
from mpiparo.data.hashing import hashed_sum
from mpiparo.data.loading import all_missing, check_norm, safe_exponent
from mpiparo.data.sketch import Sketch, SketchShape
from mpiparo.data.stream import Stream, Window
from mpiparo.data.streaming import Streaming
from mpiparo.data.tensor import Change, TensorData
from mpiparo.kernels.packing import unpack
from mpiparo.kernels.rebuild import Turn

# The reads of a compression. The first has random bases, and each later one sharpens them.
_SKETCHES = 3
_LARGEST_SLAB = 2**25


@dataclass(frozen=True, eq=False, kw_only=True)
class Streamed(TensorData):
    """The block covers the whole tensor, of which a pass visits this process's pieces.

    Attributes
    ----------
    changes
        What is done to each piece once it has been read.
    shares
        The coverage.
    chunk_bytes
        The least that the file can be read in.
    """

    stream: Stream
    cost: Streaming
    chunk_bytes: int
    shares: Array
    changes: tuple[Change, ...] = ()
    _kept: dict[str, Any] = field(default_factory=dict, init=False)
    is_streamed = True

    @classmethod
    def of(cls, stream: Stream, cost: Streaming, chunk_bytes: int) -> Self:
        """Takes one read, or two if the values are so large or small that they must be rescaled."""
        block: Any = Window(stream, lambda piece, box: piece.block[box])
        grid, ones = balanced_grid(stream.shape, 1), np.ones(sum(stream.shape))
        own: dict[str, Any] = {"stream": stream, "cost": cost, "chunk_bytes": chunk_bytes}
        with np.errstate(all="ignore"):
            found = cls(block, grid, stream.team, 1.0, shares=ones, **own).measured()
        peak, heaviest = stream.team.largest(stream.peak, stream.heaviest)
        if exponent := safe_exponent(peak, stream.dtype.name):
            stream.rescale(exponent)
            found = found.replaced(exponent=exponent).measured()
        with stream.team.together():
            if not found.shares.any():
                raise all_missing(stream.name)
            check_range(heaviest, stream.dtype.name)
            check_norm(stream.name, found.norm, exponent)
        return found

    @functools.cached_property
    def box(self) -> Box:
        return whole(self.shape)

    @functools.cached_property
    def coverage(self) -> Array:
        return self.shares

    def pieces(self) -> Iterator[TensorData]:
        for piece in map(self._finished, self.stream.pieces()):
            self.stream.current = piece
            yield piece
        self.stream.current = None

    def changed(self, change: Change) -> Self:
        return self.replaced(changes=(*self.changes, change))

    def reweighted(self, weights: Array | None) -> Self:
        """With a `Window` on the pieces' own weights, or without those."""
        found = super().reweighted(weights)
        return found.changed(lambda piece: piece.reweighted(None)) if weights is None else found

    def measured(self) -> Self:
        """The same read begins any compression."""
        sums, lacking = np.zeros(2), np.zeros(sum(self.shape))
        sketch = Sketch.first(self.shape, self.cost.sketch, 0) if self.cost.sketch else None
        for piece in self.pieces():
            flat = piece.block.ravel(order="K").astype(float, copy=False)
            weights = piece.weighed(..., 1.0) if piece.is_weighted else np.ones(1)
            sums += flat @ flat, ((weights != 0) & (weights != 1)).any()
            if piece.has_gaps:
                piece.add_slice_sums(unpack(lacking, self.shape), ~piece.seen())
            elif sketch and not lacking.any():
                sketch.add(piece)
        squares, uneven = self.team.add(sums)
        lacking = self.team.add(lacking) / (self.size / np.repeat(self.shape, self.shape))
        gaps: Any = Window(self.stream, TensorData.seen) if lacking.any() else None
        found = self.replaced(norm=math.sqrt(squares) or 1.0, is_zero=not squares, observed=gaps)
        weighed: Any = Window(self.stream, lambda piece, box: piece.weighed(box, 1.0))
        found = found.reweighted(weighed if uneven else None).replaced(shares=1 - lacking)
        if sketch and gaps is None and squares:
            found._kept["first sketch"] = sketch.finish(self.team, found.norm)
        return found

    @property
    def sketch_shape(self) -> Shape | None:
        sketch = self._kept.get("first sketch") or self._kept.get("sketch")
        return sketch and sketch.shape.core

    def sketch(self) -> Sketch:
        """The compression that all fits of a tensor share, if it `is_sketched`."""
        if "sketch" not in self._kept:
            self._kept["sketch"] = self._sharpened(self._kept.pop("first sketch"), self.norm)
        return self._kept["sketch"]

    def compressed(self, shape: SketchShape, norm: float) -> Core:
        """A compression of its own, of the entries over some norm."""
        first = self._read_into(Sketch.first(self.shape, shape, 0), norm)
        return self._sharpened(first, norm).as_core()

    def _sharpened(self, sketch: Sketch, norm: float) -> Sketch:
        for _ in range(_SKETCHES - 1 if sketch.halves else 0):
            sketch = self._read_into(self.agree(sketch.following()), norm)
        return sketch

    def _read_into(self, sketch: Sketch, norm: float) -> Sketch:
        for piece in self.pieces():
            sketch.add(piece)
        return sketch.finish(self.team, norm)

    def tiles(self) -> Iterator[Box]:
        return (placed(box, piece.box) for piece in self.pieces() for box in piece.tiles())

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        for piece in self.pieces():
            for box, values in piece.model_tiles(weights, vectors, dtype):
                yield placed(box, piece.box), values

    def values(self, box: Box) -> Array:
        """Outside a pass, boxes that follow one another in C order are read many at a time."""
        if self.stream.current is not None:
            return super().values(box)
        if "slab" not in self._kept or not _holds(self._kept["slab"][0], box):
            self._kept.pop("slab", None)
            outer = self._slab_from(box)
            slab = np.empty(extent(outer))
            for piece in map(self._finished, self.stream.within(outer)):
                slab[within(piece.box, outer)] = piece.values(whole(piece.block.shape))
            self._kept["slab"] = outer, slab
        outer, slab = self._kept["slab"]
        return slab[within(box, outer)]

    def _slab_from(self, box: Box) -> Box:
        room, shape = int(min(self.cost.room / 32, _LARGEST_SLAB)), self.shape
        mode = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= max(room, 1))
        side, most = box[mode], room // math.prod((*extent(box)[:mode], *shape[mode + 1 :]))
        stop = min(max(side.start + most, side.stop), shape[mode])
        return *box[:mode], slice(side.start, stop), *whole(shape[mode + 1 :])

    def shares_seen(self, vectors: Any) -> Iterator[Array]:
        return iter(unpack(self.coverage, self.shape))

    def overlaps(self, vectors: Array) -> Array:
        return super().overlaps(vectors) * self.observed_share

    @functools.cached_property
    def sample(self) -> tuple[Array, TensorData]:
        return sample_of(self)

    def checksum(self) -> str:
        return self._once("checksum", super().checksum)

    def checksum_of_weights(self) -> str:
        return self._once("checksum of weights", super().checksum_of_weights)

    def _once(self, name: str, work: Callable[[], str]) -> str:
        if name not in self._kept:
            self._kept[name] = work()
        return self._kept[name]

    def _checksum_of(self, values: Array, salt: Array | None = None) -> str:
        boxes = (piece.box for piece in self.pieces())
        total = sum(hashed_sum(values[b], self.seen(b), self.shape, b, None) for b in boxes)
        return f"{sum(self.team.gather(total)) % 2**64:016x}"

    def _finished(self, piece: TensorData) -> TensorData:
        for change in self.changes:
            piece = change(piece)
        return dataclasses.replace(piece, norm=self.norm)


def _holds(outer: Box, box: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, box, strict=True))
