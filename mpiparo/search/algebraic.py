"""A start from a generalised eigendecomposition, which is the answer itself if there is no noise.

Group the modes into three, the first two with at least R indices each. Two combinations of the
third group's slices, compressed to R × R, are S = A D Bᵀ and T = A E Bᵀ with D and E diagonal. So
the eigenvectors of T S⁻¹ are the columns of A, however unequal the components' sizes, and each row
of A⁺ picks one component out of the tensor (Leurgans, Ross and Abel; Sanchez and Kowalski).
"""

import functools
import math
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.modes import times_mode
from mpiparo.kernels.packing import pack
from mpiparo.rank1.vectors import unit

Grouping: TypeAlias = tuple[tuple[int, ...], ...]

_MOST_GROUPINGS = 3


@functools.lru_cache(maxsize=64)
def groupings(shape: Shape, rank: int) -> tuple[Grouping, ...]:
    """A few ways to group the modes, each with another mode in the third group."""
    # A mode carries no more than R directions, whatever its size.
    sizes = [min(size, rank) for size in shape]
    modes = sorted(range(len(shape)), key=lambda mode: -shape[mode])
    found = []
    for last in [mode for mode in reversed(modes) if shape[mode] > 1]:
        groups: list[list[int]] = [[], [], [last]]
        for mode in (mode for mode in modes if mode != last):
            widths = [math.prod(sizes[m] for m in group) for group in groups[:2]]
            groups[2 if min(widths) >= 2 * rank else int(widths[1] < widths[0])].append(mode)
        if all(math.prod(sizes[m] for m in group) >= max(2, rank) for group in groups[:2]):
            found.append(tuple(map(tuple, groups)))
    return tuple(found[:_MOST_GROUPINGS])


def pencil_vectors(array: Array, rank: int, grouping: Grouping, rng: np.random.Generator) -> Array:
    """The packed unit vectors of R components, of an array that `truncated` has made."""
    order = [mode for group in grouping for mode in group]
    sizes = [math.prod(array.shape[mode] for mode in group) for group in grouping]
    cube = array.transpose(order).reshape(sizes)
    left, right, slices = (
        np.eye(size) if len(group) == 1 else _leading_rows(cube, axis, rank)
        for axis, (group, size) in enumerate(zip(grouping, sizes, strict=True))
    )
    # The strongest combination shows every component; a random one tells them apart.
    mixes = np.stack([slices[0], slices.T @ (slices @ rng.standard_normal(sizes[2]))])
    strongest, other = left @ np.moveaxis(cube @ mixes.T, 2, 0) @ right.T
    values, vectors = np.linalg.eig(other @ np.linalg.pinv(strongest))
    # Noise can make a conjugate pair of two close eigenvalues. Their plane is still the right one.
    columns = np.where(values.imag < 0, vectors.imag, vectors.real)
    picked = np.linalg.pinv(columns) @ left @ cube.reshape(sizes[0], -1)
    shape, cut = [array.shape[mode] for mode in order], len(grouping[0])
    parts = _separated(columns.T @ left, shape[:cut]) + _separated(picked, shape[cut:])
    return pack([parts[order.index(mode)] for mode in range(array.ndim)])


def truncated(array: Array, rank: int) -> tuple[Array, list[Array]]:
    """The array in each mode's R leading singular vectors, and those as rows."""
    bases = []
    for mode in range(array.ndim):
        rows = _leading_rows(array, mode, rank)
        # Rounding, which varies with the process count, must not choose the signs.
        bases.append(rows * np.where(rows @ np.cos(np.arange(rows.shape[1])) < 0, -1, 1)[:, None])
        array = times_mode(array, mode, bases[-1])
    return array, bases


def _leading_rows(array: Array, axis: int, count: int) -> Array:
    """The leading left singular vectors of an unfolding, as at most `count` rows."""
    matrix = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    if len(matrix) > matrix.shape[1]:
        return np.linalg.svd(matrix, full_matrices=False)[0].T[:count]
    return np.linalg.eigh(matrix @ matrix.T)[1].T[: -count - 1 : -1]


def _separated(rows: Array, shape: list[int]) -> list[Array]:
    """The unit vectors of each row, seen as a tensor of this shape that nearly has rank 1."""
    parts = []
    for size in shape:
        matrices = rows.reshape(len(rows), size, -1)
        rows = matrices[np.arange(len(rows)), np.vecdot(matrices, matrices).argmax(axis=1)]
        for _ in range(2):
            vectors = (matrices @ rows[..., None])[..., 0]
            vectors = unit(vectors, np.full(size, size**-0.5))[1]
            rows = (vectors[:, None] @ matrices)[:, 0]
        parts.append(vectors)
    return parts
