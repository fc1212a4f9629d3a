"""Functions of a tensor's entries and positions that do not depend on how it is cut."""

from collections.abc import Iterable

import numpy as np

from mpiparo.arrays import Array, Box, Shape, tiles, within
from mpiparo.kernels.khatri_rao import TILE


def _mixed(bits: Array) -> Array:
    """The finaliser of SplitMix64: every bit of the input affects every bit of the output."""
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> shift)) * np.uint64(multiplier)
    return bits ^ (bits >> 31)


def position_bits(shape: Shape, box: Box, seed: int) -> Array:
    """64 random bits for each position in a box."""
    flat = np.zeros((), np.uint64)
    for size, side in zip(shape, box, strict=True):
        flat = flat[..., None] * np.uint64(size) + np.arange(side.start, side.stop, dtype=np.uint64)
    return _bits(flat, seed)


def _bits(flat: Array, seed: int) -> Array:
    (offset,) = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return _mixed(flat * np.uint64(0x9E3779B97F4A7C15) + offset)


def uniform(shape: Shape, box: Box, seed: int) -> Array:
    """A number strictly between 0 and 1 for each position in a box."""
    return _as_share(position_bits(shape, box, seed))


def uniform_at(shape: Shape, places: list[Array], seed: int) -> Array:
    """The same numbers, at some places."""
    flat = np.zeros(len(places[0]), np.uint64)
    for size, index in zip(shape, places, strict=True):
        flat = flat * np.uint64(size) + index.astype(np.uint64)
    return _as_share(_bits(flat, seed))


def _as_share(bits: Array) -> Array:
    return ((bits >> 12) + 0.5) / 2**52


def place_bits(places: Iterable[Array], offset: int) -> Array:
    """64 bits for each of some places, in a tensor that may have more than 2⁶⁴."""
    bits = np.zeros(1, np.uint64)
    for index in places:
        bits = _mixed(bits + index.astype(np.uint64) + np.uint64(offset))
    return bits


def hashed_sum(block: Array, seen: Array, shape: Shape, box: Box, salt: Array | None) -> int:
    """The sum of hashes of a block's values with their positions."""
    total = 0
    for tile in tiles(box, TILE // 8):
        part = within(tile, box)
        bits = np.add(block[part], 0.0, dtype=np.float64).view(np.uint64)
        if salt is not None:
            bits ^= salt[part]
        total += int(_mixed(bits ^ position_bits(shape, tile, 0)).sum(where=seen[part]))
    return total
