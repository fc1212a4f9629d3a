"""Type names for arrays, and arithmetic on their shapes and on boxes within them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
# One slice per mode, each with an explicit start and stop and no step.
Box: TypeAlias = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Box:
    """The box that covers an array."""
    return tuple(slice(0, size) for size in shape)


def extent(box: Box) -> Shape:
    """The shape of a box."""
    return tuple(side.stop - side.start for side in box)


def within(box: Box, outer: Box) -> Box:
    """`box`, counted from the corner of `outer`."""
    return tuple(
        slice(side.start - corner.start, side.stop - corner.start)
        for side, corner in zip(box, outer, strict=True)
    )


def placed(box: Box, outer: Box) -> Box:
    """The inverse of `within`."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(side.start + by.start, side.stop + by.start) for side, by in pairs)


def _ends(items: int | slice) -> tuple[int, int]:
    return (items.start, items.stop) if isinstance(items, slice) else (0, items)


def share(items: int | slice, parts: int, part: int) -> slice:
    """One of `parts` consecutive shares of a count or a run; their sizes differ by at most one."""
    first, last = _ends(items)
    size, extra = divmod(last - first, parts)
    start = first + part * size + min(part, extra)
    return slice(start, start + size + (part < extra))


def chunks(items: int | slice, most: int) -> list[slice]:
    """The fewest even shares of a count or a run that have at most `most` items each."""
    first, last = _ends(items)
    parts = -((first - last) // max(1, most))
    return [share(items, parts, part) for part in range(parts)]


def tiles(box: Box, limit: int, grain: Sequence[int] | None = None) -> list[Box]:
    """Cut a box into tiles of at most `limit` entries, keeping the last modes whole if possible.

    With `grain`, cuts fall only on its multiples, so a tile can be as large as one grain.
    An empty box has no tiles.
    """
    sizes = extent(box)
    if 0 in sizes:
        return []
    grain = grain or (1,) * len(box)
    steps = [min(unit, size) for unit, size in zip(grain, sizes, strict=True)]
    cuts: list[list[slice]] = []
    for mode in reversed(range(len(box))):
        side, unit = box[mode], grain[mode]
        room = limit // (math.prod(steps) // steps[mode])
        if room >= sizes[mode]:
            steps[mode] = sizes[mode]
            cuts.append([side])
            continue
        step = max(1, room // unit) * unit
        steps[mode] = min(step, sizes[mode])
        edges = range(side.start - side.start % unit, side.stop, step)
        cuts.append([slice(max(edge, side.start), min(edge + step, side.stop)) for edge in edges])
    return list(itertools.product(*reversed(cuts)))


def format_shape(shape: Sequence[int]) -> str:
    """A shape as messages show it: 5x201x61."""
    return "x".join(map(str, shape))


def format_bytes(count: float) -> str:
    """A size as messages show it: 1.5 GiB."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"
