"""How a stream is cut and compressed within some memory, and what that costs. Pure arithmetic."""

import math
from dataclasses import dataclass

from mpiparo.arrays import Shape, format_bytes, format_shape
from mpiparo.data.layouts import Job, Machine
from mpiparo.data.sketch import SketchShape
from mpiparo.errors import InputError

_SMALLEST_PIECE, _LARGEST_PIECE = 2**8, 2**20
# The bytes that the work on a piece takes for each entry, for complete data and otherwise.
_PLAIN, _MASKED = 32, 96
_LARGEST_CORE, _LARGEST_HALF = 2**25, 2**19
# Below this width, a narrower core saves nothing and misses more of the weak components.
_AMPLE_WIDTH = 24


@dataclass(frozen=True)
class Streaming:
    """The entries of a piece; a compression, if one fits; and the memory that a node needs.

    `room` is the bytes that each process may take.
    """

    piece: int
    sketch: SketchShape | None
    memory_per_node: float
    room: float
    fits: bool


def streaming(job: Job, machine: Machine, chunk_bytes: int = 0) -> Streaming:
    """`chunk_bytes` is the least that the file can be read in."""
    room, each = (
        machine.spare_memory / machine.processes_per_node,
        _MASKED if job.masked else _PLAIN,
    )
    piece = int(min(max(room / (6 * each), _SMALLEST_PIECE), _LARGEST_PIECE))
    squares, reading = (
        8 * job.rank**2 * len(job.shape) * (len(job.shape) + 3),
        piece * each + 2 * chunk_bytes,
    )
    sketch = None
    if job.sketches and not job.masked:
        sketch = sketch_shape(job.shape, job.rank, room - squares, reading)
    if sketch:
        need = _sketch_bytes(job.shape, job.rank, sketch, reading)
    else:
        # Sweeps remember their last steps, and under gaps or a loss each index has a matrix.
        need = reading + 8 * job.rank * sum(job.shape) * (36 + 3 * job.rank * job.masked)
    memory = machine.processes_per_node * (squares + need)
    return Streaming(piece, sketch, memory, room, memory <= machine.memory)


def reads_ahead(is_sketched: bool) -> str:
    """What a user should expect of a fit."""
    if is_sketched:
        return "The fit is made on a compression, and takes about five reads in all."
    return (
        "Every sweep costs one read, and a fit may take hundreds. Only the default method on "
        "complete data under least squares needs fewer, if its compression fits in memory."
    )


def checked_streaming(job: Job, machine: Machine, chunk_bytes: int) -> Streaming:
    """Refuses a job that would not fit even so."""
    cost = streaming(job, machine, chunk_bytes)
    if cost.fits:
        return cost
    remedy = "Use a lower rank, or fewer processes on a node"
    if streaming(job, machine).fits:
        remedy = f"Its chunks take {format_bytes(chunk_bytes)} each; save it with smaller ones"
    raise InputError(
        f"a {format_shape(job.shape)} tensor at rank {job.rank} needs "
        f"{format_bytes(cost.memory_per_node)} of memory per node even if it is streamed, but "
        f"{machine.memory_source} is {format_bytes(machine.memory)}. {remedy}."
    )


def sketch_shape(
    lengths: Shape, rank: int, room: float, reading: int = 0, least: int = 0
) -> SketchShape | None:
    """The widest that is of use and fits in `room` bytes, of which a read takes `reading`.

    It is no narrower than R + 2; or than `least`, which is then taken even if it does not fit.
    """
    widest = min(max(2 * rank + 2, _AMPLE_WIDTH), max(lengths))
    narrowest = min(least or rank + 2, widest)
    for width in (*range(widest, narrowest, -1 - widest // 64), narrowest):
        sizes = tuple(min(length, width, math.prod(lengths) // length) for length in lengths)
        full = [math.prod(sizes) // size for size in sizes]
        for largest, mixed in (_LARGEST_HALF, 3 * width), (0, 3 * width), (0, rank + width):
            pairs = zip(full, lengths, strict=True)
            columns = tuple(n if n * size <= largest else min(n, mixed) for n, size in pairs)
            shape = SketchShape(sizes, columns)
            is_small = _widened(lengths, rank, shape) <= _LARGEST_CORE
            if is_small and _sketch_bytes(lengths, rank, shape, reading) <= room:
                return shape
    return shape if least else None


def _widened(lengths: Shape, rank: int, shape: SketchShape) -> int:
    return math.prod(min(k + rank, n) for k, n in zip(shape.core, lengths, strict=True))


def _sketch_bytes(lengths: Shape, rank: int, shape: SketchShape, reading: int) -> int:
    """The first sketch stays for further fits, so a read has three and a fit two."""
    halves, mixes, entries, factors = 0, 0, math.prod(shape.core), rank * sum(lengths)
    for length, size, columns in zip(lengths, shape.core, shape.columns, strict=True):
        halves += length * columns * (size < length)
        mixes += entries // size * columns * (size < length and columns * size < entries)
    bases = sum(map(math.prod, zip(lengths, shape.core, strict=True)))
    to_read = reading + 8 * (4 * (halves + bases) + 3 * mixes + 4 * entries + 5 * factors)
    return max(
        to_read,
        8 * (2 * (halves + mixes + 2 * bases) + 3 * _widened(lengths, rank, shape) + 14 * factors),
    )
