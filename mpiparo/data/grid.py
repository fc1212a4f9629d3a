"""How a tensor is cut into one block per process. Pure arithmetic."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Box, Shape, extent, share


@dataclass(frozen=True)
class Grid:
    """A tensor cut into `parts[n]` even shares along each mode n. Blocks may be empty."""

    shape: Shape
    parts: Shape

    def position(self, process: int) -> Shape:
        return tuple(int(index) for index in np.unravel_index(process, self.parts))

    def box(self, process: int) -> Box:
        return tuple(map(share, self.shape, self.parts, self.position(process)))

    @property
    def largest_block(self) -> Shape:
        return extent(self.box(0))

    def line(self, process: int, mode: int) -> int:
        """A number shared by the processes whose blocks continue one another along a mode."""
        position = list(self.position(process))
        position[mode] = 0
        return int(np.ravel_multi_index(position, self.parts))


@dataclass(frozen=True)
class OneBox(Grid):
    """A tensor of which only one box is at hand."""

    held: Box

    @classmethod
    def of(cls, shape: Shape, box: Box) -> "OneBox":
        return cls(shape, (1,) * len(shape), box)

    def box(self, process: int) -> Box:
        return self.held


@functools.lru_cache(maxsize=256)
def balanced_grid(shape: Shape, processes: int) -> Grid:
    """A grid whose largest block is within 5% of the smallest possible.

    Among those it cuts the earliest modes, since such blocks are the longest runs in a file.
    """
    sizes = {
        parts: math.prod(-(-size // count) for size, count in zip(shape, parts, strict=True))
        for parts in _factorizations(processes, len(shape))
    }
    least = min(sizes.values())
    return Grid(shape, max(parts for parts, size in sizes.items() if size <= 1.05 * least))


def _factorizations(number: int, factors: int) -> Iterator[Shape]:
    if factors == 1:
        yield (number,)
        return
    small = [d for d in range(1, math.isqrt(number) + 1) if number % d == 0]
    for divisor in {*small, *(number // d for d in small)}:
        for rest in _factorizations(number // divisor, factors - 1):
            yield (divisor, *rest)
