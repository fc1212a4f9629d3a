"""Boxes of a TIFF series, from only the strips or tiles that they touch."""

import itertools
import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, within
from mpiparo.formats.readers.strided import StridedArray, c_strides


def in_parts(
    file: Any, series: Any, stack: ExitStack
) -> tuple[Callable[[Box], Array], Shape | None] | None:
    """A reader and its grain; None for a series that only tifffile can put together."""
    shape, key = tuple(series.shape), series.keyframe
    if getattr(series, "transform", None) or series.is_multifile:
        return None
    if series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        path = Path(file.filehandle.path)
        own = stack.enter_context(path.open("rb"))
        array = StridedArray(own, series.dataoffset, shape, dtype, c_strides(shape, dtype.itemsize))
        array.check_complete()
        return array.read, None
    # A page always has five modes: planes, depth, rows, columns and interleaved samples.
    inner = [mode for mode, size in enumerate(key.shaped) if size > 1]
    long = [mode for mode, size in enumerate(shape) if size > 1]
    outer, matched = long[: len(long) - len(inner)], long[len(long) - len(inner) :]
    if [shape[mode] for mode in matched] != [key.shaped[mode] for mode in inner]:
        return None
    unit = (1, key.tiledepth, key.tilelength, key.tilewidth) if key.is_tiled else ()
    unit = (*(unit or (1, 1, key.rowsperstrip or key.imagelength, key.imagewidth)), key.shaped[4])
    counts = [-(-size // step) for size, step in zip(key.shaped, unit, strict=True)]
    pages, sizes = list(series), [shape[mode] for mode in outer]
    if len(pages) != math.prod(sizes) or not all(_is_whole(p, math.prod(counts)) for p in pages):
        return None

    def read(box: Box) -> Array:
        sides = dict(zip(inner, (box[mode] for mode in matched), strict=True))
        wanted = tuple(sides.get(mode, slice(0, 1)) for mode in range(5))
        places = list(itertools.product(*(range(box[n].start, box[n].stop) for n in outer)))
        values = np.empty((len(places), *extent(wanted)), series.dtype)
        for place, out in zip(places, values, strict=True) if 0 not in extent(box) else ():
            _fill(
                out, pages[np.ravel_multi_index(place, sizes) if sizes else 0], wanted, unit, counts
            )
        return values.reshape(extent(box)) if 0 not in extent(box) else np.empty(extent(box))

    steps = dict(zip(matched, (unit[mode] for mode in inner), strict=True))
    return read, tuple(steps.get(mode, 1) for mode in range(len(shape)))


def _is_whole(page: Any, segments: int) -> bool:
    if page is None or not len(page.dataoffsets) == len(page.databytecounts) == segments:
        return False
    ends = np.add(page.dataoffsets, page.databytecounts)
    return (
        all(page.dataoffsets)
        and all(page.databytecounts)
        and ends.max() <= page.parent.filehandle.size
    )


def _fill(out: Array, page: Any, box: Box, unit: Shape, counts: list[int]) -> None:
    key, handle = page.keyframe, page.parent.filehandle
    runs = (range(s.start // step, -(-s.stop // step)) for s, step in zip(box, unit, strict=True))
    for place in itertools.product(*runs):
        index = int(np.ravel_multi_index(place, counts))
        handle.seek(page.dataoffsets[index])
        stored = handle.read(page.databytecounts[index])
        segment = key.decode(stored, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)[
            0
        ]
        own = tuple(slice(k * step, (k + 1) * step) for k, step in zip(place, unit, strict=True))
        both = tuple(
            slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(own, box, strict=True)
        )
        out[within(both, box)] = segment[None][within(both, own)]
