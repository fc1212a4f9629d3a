"""Boxes of an array that lies uncompressed in a file, by plain reads.

A memory map would be shorter, but the pages that it touches count against the job's memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, format_bytes
from mpiparo.formats.readers.request import damaged, reading

_BUFFER_BYTES = 1 << 22
# Reading over a gap of this size is cheaper than another call to the system.
_GAP_BYTES = 1 << 13


def c_strides(shape: Sequence[int], itemsize: int) -> Shape:
    """The strides in bytes of a contiguous array whose last index runs fastest."""
    return tuple(itemsize * math.prod(shape[mode + 1 :]) for mode in range(len(shape)))


@dataclass(frozen=True)
class StridedArray:
    """An array at `offset` in a file; `strides` are in bytes, and descend."""

    file: BinaryIO
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    strides: Shape

    def check_complete(self) -> None:
        """Refuse a file that ends before the array does."""
        lacking = self.offset + self._span(self.shape) - self.file.seek(0, 2)
        if lacking > 0:
            raise damaged(self.file.name, f"it ends {format_bytes(lacking)} too soon")

    def read(self, box: Box) -> Array:
        """The stored entries in a box."""
        values = np.empty(extent(box), self.dtype)
        corner = sum(side.start * stride for side, stride in zip(box, self.strides, strict=True))
        if values.size:
            with reading(self.file.name):
                self._fill(values, self.offset + corner)
        return values

    def _fill(self, values: Array, offset: int) -> None:
        """Read at once if that wastes little, or else halve along the slowest mode."""
        span = self._span(values.shape)
        if span == values.nbytes:
            self._read_into(values, offset)
        elif span <= min(_BUFFER_BYTES, values.nbytes + _GAP_BYTES * self._gaps(values.shape)):
            buffer = np.empty(span, np.uint8)
            self._read_into(buffer, offset)
            values[...] = np.ndarray(values.shape, self.dtype, buffer.data, strides=self.strides)
        else:
            mode = next(mode for mode, size in enumerate(values.shape) if size > 1)
            half, before = values.shape[mode] // 2, (slice(None),) * mode
            self._fill(values[(*before, slice(half))], offset)
            self._fill(values[(*before, slice(half, None))], offset + half * self.strides[mode])

    def _span(self, sizes: Shape) -> int:
        """The bytes from the start of a box's first entry to the end of its last."""
        reach = sum((size - 1) * stride for size, stride in zip(sizes, self.strides, strict=True))
        return reach + self.dtype.itemsize

    def _gaps(self, sizes: Shape) -> int:
        """How many breaks there are between the contiguous runs of a box."""
        run = 1
        for size, stride in zip(sizes[::-1], self.strides[::-1], strict=True):
            if stride != run * self.dtype.itemsize:
                break
            run *= size
        return math.prod(sizes) // run - 1

    def _read_into(self, values: Array, offset: int) -> None:
        self.file.seek(offset)
        if self.file.readinto(values.reshape(-1).view(np.uint8)) < values.nbytes:  # type: ignore[attr-defined]
            raise damaged(self.file.name, "it ends before its array does")
