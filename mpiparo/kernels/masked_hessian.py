"""The exact Gauss-Newton system where entries are missing, or some unknowns are held fixed.

With T_nm the Gram matrices of the other modes over the observed entries of each fibre, the unknowns
(r, i) of mode n and (s, j) of mode m are coupled by T_nm[r, s, i, j] A_n[s, i] A_m[r, j]. Within a
mode only the unknowns of one index are coupled, so the longest mode is cheap to eliminate.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels import normal, packing
from mpiparo.kernels.packing import unpack


def solve_cost(shape: Shape, rank: int, has_gaps: bool) -> int:
    """About the multiplications of making and solving one system. Copying an entry counts as 32."""
    short, unknowns = rank * (sum(shape) - max(shape)), rank * sum(shape)
    masks = has_gaps * math.comb(len(shape), 2) * math.prod(shape) * (rank**2 // 2 + 32)
    return short**2 * (unknowns + 2 * rank * max(shape)) // 3 + 32 * short * unknowns + masks


class MaskedHessian:
    """JᵀJ + shift at packed factors (B, R, ΣI_n); `shift` is (B, R)."""

    def __init__(
        self,
        factors: Array,
        shape: Shape,
        shift: Array,
        pair_grams: Iterable[tuple[int, int, Array]],
    ) -> None:
        starts, rank, _ = factors.shape
        long, parts = int(np.argmax(shape)), unpack(factors, shape)
        self._order, spans = _numbering(shape, rank)
        columns = np.zeros((starts, rank * sum(shape), spans[long].start))

        def coupling(n: int, m: int) -> Array:
            """The view (B, r, i, s, j) of two modes' part of the matrix."""
            sizes = (shape[n], rank) if n == long else (rank, shape[n])
            view = columns[:, spans[n], spans[m]].reshape(starts, *sizes, rank, shape[m])
            return view.swapaxes(1, 2) if n == long else view

        blocks: dict[int, Array] = {}
        for first, second, gram in pair_grams:
            for n, m, own in (first, second, gram), (second, first, gram.mT):
                if n not in blocks:
                    pairs = parts[m][:, :, None] * parts[m][:, None]
                    spread = np.broadcast_to(own, (*own.shape[:-1], shape[m]))
                    blocks[n] = normal.shifted((spread @ pairs[..., None])[..., 0], shift)
                if m != long:
                    out = coupling(n, m)
                    np.multiply(own.swapaxes(2, 3), parts[m][:, :, None, None], out=out)
                    out *= parts[n].mT[:, None, :, :, None]
        for n in set(blocks) - {long}:
            np.einsum("brisi->brsi", coupling(n, n))[...] = blocks[n]
        self._columns = columns
        self._blocks = np.broadcast_to(
            blocks[long].transpose(0, 3, 1, 2), (starts, shape[long], rank, rank)
        )

    def times(self, step: Array) -> Array:
        """The matrix times a packed step."""
        flat, short = self._flat(step), self._columns.shape[2]
        image = self._columns @ flat[:, :short]
        image[:, :short] += self._columns[:, short:].mT @ flat[:, short:]
        image[:, short:] += _by_blocks(self._blocks, flat[:, short:])
        return self._packed(image)

    def solve(self, gradient: Array, free: Array | None = None) -> Array:
        """The solution in the `free` unknowns, and zero in the others."""
        right, short = self._flat(gradient), self._columns.shape[2]
        columns, blocks = self._columns, self._blocks
        if free is not None:
            kept = self._flat(free).astype(float)
            right, columns = right * kept, columns * kept
            columns *= kept[:, :short].mT
            np.einsum("bii->bi", columns[:, :short])[...] += 1 - kept[:, :short, 0]
            kept = kept[:, short:].reshape(*blocks.shape[:3], 1)
            blocks = np.where(kept * kept.mT, blocks, np.eye(blocks.shape[-1]))
        inverses, cross = normal.inverse(blocks), columns[:, short:]
        carried = _by_blocks(inverses, cross)
        head = normal.solved(
            columns[:, :short] - cross.mT @ carried,
            right[:, :short] - carried.mT @ right[:, short:],
        )
        tail = _by_blocks(inverses, right[:, short:] - cross @ head)
        return self._packed(np.concatenate([head, tail], axis=1))

    def _flat(self, packed: Array) -> Array:
        return packed.reshape(len(packed), -1)[:, self._order, None]

    def _packed(self, flat: Array) -> Array:
        packed = np.empty(flat.shape[:2])
        packed[:, self._order] = flat[..., 0]
        return packed.reshape(len(flat), self._blocks.shape[-1], -1)


@functools.lru_cache(maxsize=16)
def _numbering(shape: Shape, rank: int) -> tuple[Array, dict[int, slice]]:
    """The unknowns' places in a packed array, and each mode's run of them.

    The longest mode comes last, and index by index. The others go component by component.
    """
    long, places = int(np.argmax(shape)), np.arange(rank * sum(shape)).reshape(rank, -1)
    runs = dict(enumerate(unpack(places, shape)))
    runs[long] = runs.pop(long).T
    spans = dict(zip(runs, packing.spans(tuple(run.size for run in runs.values())), strict=True))
    return np.concatenate([run.ravel() for run in runs.values()]), spans


def _by_blocks(blocks: Array, matrix: Array) -> Array:
    """A block-diagonal matrix, (B, I, R, R), times a (B, I R, K) one."""
    return (blocks @ matrix.reshape(*blocks.shape[:3], -1)).reshape(matrix.shape)
