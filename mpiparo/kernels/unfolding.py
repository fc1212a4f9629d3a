"""Contractions of a dense tensor with many vectors at once, along a dimension tree.

The modes are cut into two sides, which makes the tensor a matrix. One matrix product with the
Khatri-Rao product of one side's vectors leaves a small partial tensor per component, and that
serves every mode of the other side. A sweep over all modes therefore costs two products.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpiparo.arrays import Array, Box, Shape, chunks
from mpiparo.kernels.khatri_rao import (
    as_columns,
    balanced_cut,
    khatri_rao,
    row_tiles,
    rows_per_tile,
)
from mpiparo.kernels.rebuild import is_fortran, reverse_modes

# Below this many entries, saving memory is not worth narrower matrix products.
LEAST_ROOM = 2**20
# In a sweep over the data, too little room would even cost a further product.
DATA_ROOM = 2**23


def partial_size(shape: Shape) -> int:
    """The entries of one component's larger partial tensor."""
    cut = balanced_cut(shape)
    return max(1, math.prod(shape[:cut]), math.prod(shape[cut:]))


def components_at_once(shape: Shape, room: float) -> int:
    """How many components' partial tensors fit in `room` entries."""
    return max(1, int(max(room, LEAST_ROOM) // partial_size(shape)))


class Unfolding:
    """A batch of dense tensors (B or 1, *extent), in C or Fortran order, never copied.

    The array covers `box` of a larger tensor. Vectors have that tensor's lengths, (B, K, I_n), and
    results have the box's. At most `capacity` components are contracted at once.
    """

    def __init__(self, array: Array, box: Box, capacity: int) -> None:
        self.box, self.capacity = box, capacity
        self._shape = array.shape[1:]
        modes = list(range(len(box)))
        if is_fortran(array):
            array, modes = reverse_modes(array), modes[::-1]
        cut = balanced_cut(array.shape[1:])
        matrix = array.reshape(
            len(array), math.prod(array.shape[1 : cut + 1]), math.prod(array.shape[cut + 1 :])
        )
        # For each side: its modes, the other side's, and the matrix with the other side as rows.
        sides = [(modes[:cut], modes[cut:], matrix.mT), (modes[cut:], modes[:cut], matrix)]
        self._sides = sorted(sides, key=lambda side: min(side[0]))

    @property
    def most_waiting(self) -> int:
        """How many components' sweeps can wait after their first mode, in the same room."""
        held = math.prod(self._shape[mode] for mode in self._sides[0][0])
        return self.capacity * partial_size(self._shape) // max(1, held)

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        """Yield the contraction with all vectors but the n-th, for each n in turn.

        The caller may replace `vectors[n]` on receiving the n-th.
        """
        count = vectors[0].shape[1]
        for side, (kept, _, _) in enumerate(self._sides):
            if count > self.capacity:
                for mode in sorted(kept):
                    yield self._in_chunks(side, vectors, [mode])[0]
                continue
            partial = self._partial(side, vectors)
            for mode in sorted(kept):
                yield self._reduce(partial, kept, vectors, mode)
            del partial

    def mttkrp(self, vectors: Sequence[Array], mode: int) -> Array:
        """The contraction with all vectors but one mode's, which costs one product."""
        return self._in_chunks(mode in self._sides[1][0], vectors, [mode])[0]

    def mttkrps(self, vectors: Sequence[Array]) -> list[Array]:
        """A whole sweep with fixed vectors, which costs two products at any number of them."""
        return [
            gradient
            for side, (kept, _, _) in enumerate(self._sides)
            for gradient in self._in_chunks(side, vectors, sorted(kept))
        ]

    def project(self, pairs: Sequence[Array]) -> Array:
        """Multiply each mode by two vectors: (B, K, 2, I_n) to (B, K, 2, …, 2)."""
        side = min((0, 1), key=lambda side: len(self._sides[side][1]))
        kept, gone, _ = self._sides[side]
        starts, count = pairs[0].shape[:2]
        cores = np.empty((starts, count, *(2,) * len(pairs)))
        in_side_order = cores.transpose(0, 1, *(2 + mode for mode in gone + kept))
        for part in chunks(count, self.capacity >> len(gone)):
            block = self._project(side, [pair[:, part] for pair in pairs])
            in_side_order[:, part] = block.reshape(in_side_order[:, part].shape)
        return cores

    def _project(self, side: int, pairs: list[Array]) -> Array:
        kept, gone, _ = self._sides[side]
        starts, count = pairs[0].shape[:2]
        done = 2 ** len(gone)
        choices = np.indices((2,) * len(gone)).reshape(len(gone), done)
        vectors = list(pairs)
        for mode, choice in zip(gone, choices, strict=True):
            vectors[mode] = pairs[mode][:, :, choice].reshape(starts, count * done, -1)
        block = self._partial(side, vectors)
        for position, mode in enumerate(kept):
            rest = math.prod(self._shape[later] for later in kept[position + 1 :])
            pair = pairs[mode][:, :, None, :, self.box[mode]].astype(block.dtype, copy=False)
            block = pair @ block.reshape(starts, count, done, self._shape[mode], rest)
            done *= 2
        return block

    def _in_chunks(self, side: int, vectors: Sequence[Array], modes: list[int]) -> list[Array]:
        starts, count = vectors[0].shape[:2]
        results = [np.empty((starts, count, self._shape[mode])) for mode in modes]
        for part in chunks(count, self.capacity):
            some = [vector[:, part] for vector in vectors]
            partial = self._partial(side, some)
            for result, mode in zip(results, modes, strict=True):
                result[:, part] = self._reduce(partial, self._sides[side][0], some, mode)
            del partial
        return results

    def _partial(self, side: int, vectors: Sequence[Array]) -> Array:
        """Contract the other side's modes: (B, K, entries of this side)."""
        _, gone, matrix = self._sides[side]
        if len(gone) == 1:
            return self._local(vectors, gone[0], matrix) @ matrix
        columns = [as_columns(vectors[mode][..., self.box[mode]], matrix.dtype) for mode in gone]
        starts, _, count = columns[0].shape
        total = np.zeros((starts, count, matrix.shape[2]), matrix.dtype)
        sizes = tuple(self._shape[mode] for mode in gone)
        # Each tile adds to the whole of `total`, so a wide one is worth more rows.
        for box, rows in row_tiles(sizes, rows_per_tile(count, 4 * matrix.shape[2])):
            total += khatri_rao(columns, box).mT @ matrix[:, rows]
        return total

    def _reduce(
        self, partial: Array, kept: list[int], vectors: Sequence[Array], mode: int
    ) -> Array:
        """Contract a partial tensor in every mode but one."""
        batch = partial.shape[:2]
        sizes = [self._shape[other] for other in kept]
        position = kept.index(mode)
        for last in range(len(kept) - 1, position, -1):
            matrices = partial.reshape(*batch, math.prod(sizes[:last]), sizes[last])
            partial = matrices @ self._local(vectors, kept[last], partial)[..., None]
        for first in range(position):
            rest = math.prod(sizes[first + 1 : position + 1])
            matrices = partial.reshape(*batch, sizes[first], rest)
            partial = self._local(vectors, kept[first], partial)[..., None, :] @ matrices
        return partial.reshape(*batch, sizes[position]).astype(np.float64, copy=False)

    def _local(self, vectors: Sequence[Array], mode: int, like: Array) -> Array:
        return vectors[mode][..., self.box[mode]].astype(like.dtype, copy=False)
