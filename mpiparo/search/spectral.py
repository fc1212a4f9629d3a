"""Where to look for a missing component among few entries, on which random vectors would crowd.

Two entries of one column of an unfolding give a product of their rows. The sum of such products,
without the squares on its diagonal, has the components in its leading eigenvectors (Montanari and
Sun, "Spectral algorithms for tensor completion"). The squarer the unfolding, the more pairs it has.
"""

import math

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.formats.readers.memory import positions
from mpiparo.objective.objective import Objective

# Process 0 needs all entries, since those of a column may lie anywhere.
_MOST_GATHERED = 2**23
_ITERATIONS = 12


def residual_subspaces(
    objective: Objective, model: tuple[Array, Array], width: int, rng: np.random.Generator
) -> list[Array] | None:
    """For each mode, up to `width` orthonormal rows; None for too many entries. Collective."""
    data, seed = objective.data, rng.integers(2**63)
    if data.observed_share * data.size > _MOST_GATHERED or data.is_streamed:
        return None
    seen, residual = data.seen(), objective.datafit.stored_residual(*model)
    shares = data.team.collect([*data.places(seen), residual[seen]])

    def subspaces() -> list[Array]:
        *indices, values = (np.concatenate(part) for part in zip(*shares, strict=True))
        own, values = np.random.default_rng(seed), values.astype(float)
        values /= np.abs(values).max() or 1.0
        return [_leading(indices, values, data.shape, n, width, own) for n in range(len(indices))]

    return data.team.on_root(subspaces)


def _leading(
    indices: list[Array],
    values: Array,
    shape: Shape,
    mode: int,
    width: int,
    rng: np.random.Generator,
) -> Array:
    from scipy.sparse import csr_array

    side = _side(shape, mode)
    rows, columns = (
        np.unique(positions([indices[n] for n in modes]), return_inverse=True)[1]
        for modes in (side, [n for n in range(len(shape)) if n not in side])
    )
    # Popular rows and columns would otherwise draw the eigenvectors to themselves.
    row_scales, column_scales = (_damping(np.bincount(places)) for places in (rows, columns))
    values = values * row_scales[rows] * column_scales[columns]
    # A column with one entry has no pairs, and most are such.
    paired, height = np.bincount(columns)[columns] > 1, rows.max() + 1
    columns = np.unique(columns[paired], return_inverse=True)[1]
    width_of_pairs = columns.max(initial=0) + 1
    matrix = csr_array((values[paired], (rows[paired], columns)), (height, width_of_pairs))
    squares = np.bincount(rows[paired], values[paired] ** 2, height)[:, None]
    basis = np.linalg.qr(rng.standard_normal((len(squares), width)))[0]
    for _ in range(_ITERATIONS):
        image = matrix @ (matrix.T @ basis) - squares * basis
        strengths = np.vecdot(basis.T, image.T)
        # The shift favours the positive eigenvalues, which are the components'.
        basis = np.linalg.qr(image + 0.3 * np.linalg.norm(image[:, -1]) * basis)[0]
    # Each eigenvector is a matrix of this mode by the rest of its side.
    own, rest = np.zeros((2, len(squares)), int)
    own[rows] = indices[mode]
    if side[1:]:
        rest[rows] = np.unique(positions([indices[n] for n in side[1:]]), return_inverse=True)[1]
    pieces = [
        csr_array(
            (column * math.sqrt(max(strength, 1e-30)), (own, rest)), (shape[mode], rest.max() + 1)
        )
        for column, strength in zip(basis.T, strengths, strict=True)
    ]
    found = rng.standard_normal((shape[mode], width))
    for _ in range(_ITERATIONS if side[1:] else 1):
        found = np.linalg.qr(sum(piece @ (piece.T @ found) for piece in pieces))[0]
    return found.T


def _side(shape: Shape, mode: int) -> list[int]:
    """The mode, and those of the shortest others that leave no more rows than columns."""
    side = [mode]
    for other in sorted(set(range(len(shape))) - {mode}, key=shape.__getitem__)[:-1]:
        if math.prod(shape[n] for n in (*side, other)) ** 2 <= 4 * math.prod(shape):
            side.append(other)
    return side


def _damping(counts: Array) -> Array:
    return (counts + counts.mean()) ** -0.5
