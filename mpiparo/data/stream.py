"""Reading an input piece by piece, as often as is needed."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, tiles, whole, within
from mpiparo.data.companions import checked_values
from mpiparo.data.dense import Dense
from mpiparo.data.grid import OneBox
from mpiparo.data.inputs import Inputs
from mpiparo.data.loading import largest_magnitude
from mpiparo.data.tensor import TensorData
from mpiparo.errors import PROGRESS, InputError, log
from mpiparo.parallel.team import ALONE, Patient


class Stream:
    """This process's share of an open input, with its mask and weights.

    A piece is a `Dense` whose block is one box of the tensor, of about `limit` entries. The file is
    read in whole chunks, however large those are. Nothing here is collective: a read that fails
    just ends, and `team` raises the failure on every process when they next add something up.
    """

    def __init__(self, inputs: Inputs, missing_value: float | None, dtype: str, limit: int) -> None:
        self.team, self.name = Patient(inputs.tensor.team), inputs.tensor.name
        self.shape, self.dtype, self.limit = inputs.frame.shape, np.dtype(dtype), limit
        # The reads so far; and the largest magnitudes that they met, of the data and its weights.
        self.reads, self.exponent, self.peak, self.heaviest = 0, 0, 0.0, 0.0
        # The piece that a read has come to.
        self.current: TensorData | None = None
        self._inputs, self._source, self._missing_value = (
            inputs,
            inputs.tensor.source,
            missing_value,
        )
        boxes = self._source.pieces(whole(self.shape), limit)
        self._boxes = boxes[self.team.mine(len(boxes))]
        self._files, self._sums = self._identities(), dict[int, int]()

    def rescale(self, exponent: int) -> None:
        """From now on, divide the data by 2 to this power."""
        self.exponent = exponent
        self._sums.clear()

    def pieces(self) -> Iterator[Dense]:
        self.reads += 1
        with self.team.deferring(), self._watching():
            for number, box in enumerate(self._boxes):
                if self.team.is_root:
                    log.log(
                        PROGRESS, "read %d", self.reads, extra={"done": number / len(self._boxes)}
                    )
                total = 0
                for piece in self._pieces_of(box):
                    total += _sum_of_bits(piece.block)
                    total += _sum_of_bits(piece.weighed(..., 1.0)) if piece.is_weighted else 0
                    yield piece
                # Chunks in other files, or changes in place, show only in the values.
                if self._sums.setdefault(number, total) != total:
                    raise self._changed()

    def within(self, box: Box) -> Iterator[Dense]:
        """The pieces of any box. Failures are raised at once."""
        with self._watching():
            for part in self._source.pieces(box, self.limit):
                yield from self._pieces_of(part)

    def _pieces_of(self, outer: Box) -> Iterator[Dense]:
        stored, step = self._source.read(outer), -1 if self._source.first_mode_fastest else 1
        for box in tiles(outer[::step], self.limit):
            yield self._piece(box[::step], stored[within(box[::step], outer)])

    def _piece(self, box: Box, values: Array) -> Dense:
        own = {name: self._companion(name, box) for name in self._inputs.companions}
        hidden = [part == 0 for part in own.values()]
        if values.dtype.kind == "f":
            hidden.append(np.isnan(values))
        if self._missing_value is not None:
            hidden.append(values == self._missing_value)
        observed = None
        if hidden := [part for part in hidden if part.any()]:
            observed = ~functools.reduce(np.logical_or, hidden)
            values = np.where(observed, values, 0)
        if self.reads == 1:
            self.peak = max(self.peak, largest_magnitude(self.name, box, values))
        with np.errstate(over="ignore", under="ignore"):
            values = np.ldexp(values.astype(float), -self.exponent) if self.exponent else values
            block = np.array(
                values, self.dtype, order="F" if self._source.first_mode_fastest else "C"
            )
            weights = own["weights"].astype(self.dtype) if "weights" in own else None
        piece = Dense(block, OneBox.of(self.shape, box), ALONE, 1.0, exponent=self.exponent)
        return piece.replaced(observed=observed).reweighted(weights)

    def _companion(self, name: str, box: Box) -> Array:
        companion = self._inputs.companions[name]
        sides = zip(box, companion.source.shape, strict=True)
        own = tuple(side if size > 1 else slice(0, 1) for side, size in sides)
        corner = functools.partial(np.add, [side.start for side in own])
        values = checked_values(name, companion, companion.source.read(own), corner)
        if name == "weights":
            self.heaviest = max(self.heaviest, float(values.max()))
        return np.broadcast_to(values, extent(box))

    def _identities(self) -> list[tuple[int, int] | None]:
        """An open file stays readable after another has taken its name, so that is asked too."""
        found: list[tuple[int, int] | None] = []
        for each in (self._inputs.tensor, *self._inputs.companions.values()):
            try:
                status = Path(each.name).stat()
                found.append((status.st_ino, 0 if Path(each.name).is_dir() else status.st_size))
            except (OSError, ValueError):
                found.append(None)
        return found

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        if self._identities() != self._files:
            raise self._changed()
        try:
            yield
        except InputError:
            if self._identities() == self._files:
                raise
        if self._identities() != self._files:
            raise self._changed()

    def _changed(self) -> InputError:
        beside = ", or its mask or weights," * bool(self._inputs.companions)
        return InputError(
            f"{self.name}{beside} was changed, cut short or replaced while it was being "
            "streamed. Leave it as it is until the run has ended, and start again."
        )


def _sum_of_bits(array: Array) -> int:
    words = array.ravel(order="K").view(f"u{array.itemsize}")
    return int(words.sum(dtype=words.dtype))


@dataclass(frozen=True, eq=False)
class Window:
    """Stands for one of a streamed tensor's arrays. Only the present piece can be looked at."""

    stream: Stream
    part: Callable[[TensorData, Box], Array]

    @property
    def shape(self) -> Shape:
        return self.stream.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return self.stream.dtype

    def __getitem__(self, box: Box) -> Array:
        piece = self.stream.current
        assert piece is not None
        return np.broadcast_to(self.part(piece, within(box, piece.box)), extent(box))
