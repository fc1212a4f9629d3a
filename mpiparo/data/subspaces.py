"""Singular vectors and Tucker compression of a distributed tensor. All calls are collective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Shape, extent
from mpiparo.data.grid import Grid
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.modes import fibres, times_mode, times_modes
from mpiparo.parallel.team import Team

_LARGEST_CORE = 2**22
_OVERSAMPLING = 8
_ALWAYS_EXACT = 128
_MOST_POWER_STEPS = 10


@dataclass(frozen=True)
class Projection:
    """A tensor in blocks, perhaps contracted in some modes: what the SVD starts work on."""

    block: Array
    grid: Grid
    team: Team

    @classmethod
    def of(cls, tensor: TensorData) -> "Projection":
        return cls(tensor.block, tensor.grid, tensor.team)

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    def leading_vectors(self, mode: int, count: int) -> Array:
        """The leading left singular vectors of an unfolding, as min(count, I) rows.

        They are exact for a short mode. A long one, whose Gram matrix could outgrow the tensor,
        gets subspace iteration.
        """
        size, width = self.shape[mode], count + _OVERSAMPLING
        exact = size <= max(_ALWAYS_EXACT, 2 * width)
        basis = np.eye(size) if exact else np.random.default_rng(0).standard_normal((width, size))
        previous = np.zeros(count)
        with self.team.split(self.grid.line(self.team.index, mode)) as line:
            for _ in range(_MOST_POWER_STEPS):
                basis = basis if exact else orthonormal(basis)
                image = self._times_gram(mode, basis, line)
                values, rotation = np.linalg.eigh(image @ basis.T)
                values, rotation = values[: -count - 1 : -1], rotation[:, : -count - 1 : -1]
                vectors = rotation.T @ basis
                if exact or self.team.broadcast(
                    np.allclose(values, previous, 1e-9, 1e-14 * values[0])
                ):
                    break
                basis, previous = image, values
        # Rounding, which varies with the process count, must not choose the signs.
        probe = np.random.default_rng(0).uniform(0.5, 1.5, size)
        return self.team.broadcast(vectors * np.where(vectors @ probe < 0, -1.0, 1.0)[:, None])

    def contracted(self, mode: int, vector: Array) -> "Projection":
        """The tensor contracted in one mode, which stays with size 1."""
        side = self.grid.box(self.team.index)[mode]
        block = times_mode(self.block, mode, vector[None, side])
        with self.team.split(self.grid.line(self.team.index, mode)) as line:
            block = line.add(np.ascontiguousarray(block))
        grid = Grid((*self.shape[:mode], 1, *self.shape[mode + 1 :]), self.grid.parts)
        sizes = extent(grid.box(self.team.index))
        return Projection(np.empty(sizes, block.dtype) if 0 in sizes else block, grid, self.team)

    def _times_gram(self, mode: int, basis: Array, line: Team) -> Array:
        side = self.grid.box(self.team.index)[mode]
        local = basis[:, side].astype(self.block.dtype)
        image = np.zeros(basis.shape)
        for piece in fibres(self.block, mode, max(self.grid.largest_block[mode], len(basis))):
            matrix = piece.reshape(len(piece), np.prod(piece.shape[1:]))
            image[:, side] += line.add(local @ matrix) @ matrix.T
        return self.team.add(image)


def orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span."""
    return np.linalg.qr(rows.T)[0].T


def multiplied(tensor: TensorData, matrices: Mapping[int, Array]) -> Array:
    """The tensor with some modes multiplied by (K_n, I_n) matrices, whole on every process."""
    return _total(tensor, _times_local(tensor, tensor.block, matrices), matrices)


def half_done(shape: Shape, sizes: Shape) -> int:
    """The entries of the largest array that `tucker` puts on every process: one mode is whole."""
    return max(math.prod(sizes) // size * length for length, size in zip(shape, sizes, strict=True))


def core_shape(shape: Shape, rank: int) -> Shape | None:
    """The size of a core to fit a CP model on, if one is small enough to be worth making."""
    most = math.prod(shape) // 6
    # A mode longer than all the others together can be shortened without any loss. Otherwise noise
    # hides parts of the factors beyond the first R singular vectors, so more is better, and the
    # work on a tiny core costs no less than on a small one.
    return (
        _shortened(shape, rank, max(shape), min(most, 2**14))
        or _shortened(shape, rank, max(2 * rank + 2, 14), min(most, 2**11))
        or _shortened(shape, rank, 2 * rank + 2, most)
        or _shortened(shape, rank, 3 * rank // 2 + 2, most)
    )


def narrow_core_shape(shape: Shape, rank: int) -> Shape | None:
    """The size of a core that just holds R components, if every process can afford one."""
    return _shortened(shape, rank, rank + 4) or _shortened(shape, rank, rank)


def _shortened(shape: Shape, rank: int, width: int, most: int = _LARGEST_CORE) -> Shape | None:
    sizes = tuple(min(length, width, math.prod(shape) // length) for length in shape)
    affordable = half_done(shape, sizes) <= max(2 * _LARGEST_CORE, 32 * rank * sum(shape))
    return sizes if affordable and math.prod(sizes) <= min(most, _LARGEST_CORE) else None


def tucker(tensor: TensorData, sizes: Shape, seed: int) -> tuple[Array, list[Array]]:
    """A core of the given sizes, not all of them full, and its (size, I_n) orthonormal bases.

    Contractions with random vectors sketch each mode's range, and one sweep of higher-order
    orthogonal iteration sharpens the sketches.
    """
    rng = np.random.default_rng(seed)
    probes = [rng.standard_normal((1, max(sizes), length)) for length in tensor.shape]
    for mode, sketch in enumerate(tensor.contractions.mttkrp_sweep(probes)):
        # Feeding each sketch to the next leans them all towards the strong directions.
        if sizes[mode] < tensor.shape[mode]:
            probes[mode] = _rows_of_unit_length(sketch)
    bases = {
        mode: orthonormal(probes[mode][0, :size])
        for mode, size in enumerate(sizes)
        if size < tensor.shape[mode]
    }
    if any(sizes[mode] * tensor.shape[mode] < tensor.size for mode in bases):
        return _sharpen(tensor, bases)
    # A sketch as wide as all the other modes together misses nothing.
    return multiplied(tensor, bases), [bases.get(n, np.eye(size)) for n, size in enumerate(sizes)]


def _rows_of_unit_length(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), np.finfo(float).tiny)


def _sharpen(tensor: TensorData, bases: dict[int, Array]) -> tuple[Array, list[Array]]:
    *early, last = sorted(bases)
    core = np.empty(0)
    # The early modes share the one product with the last mode's basis.
    shrunk = _times_local(tensor, tensor.block, {last: bases[last]}) if early else tensor.block
    for mode in [*early, last]:
        others = {other: basis for other, basis in bases.items() if other != mode}
        if mode == last:
            shrunk = tensor.block
        pending = {other: basis for other, basis in others.items() if other != last}
        slim = _total(tensor, _times_local(tensor, shrunk, pending), others)
        bases[mode] = tensor.team.broadcast(_dominant_rows(slim, mode, bases[mode]))
        core = times_mode(slim, mode, bases[mode])
    return core, [bases.get(mode, np.eye(size)) for mode, size in enumerate(core.shape)]


def _dominant_rows(slim: Array, mode: int, basis: Array) -> Array:
    unfolded = np.moveaxis(slim, mode, 0).reshape(slim.shape[mode], -1)
    for _ in range(2):
        basis = orthonormal((basis @ unfolded) @ unfolded.T)
    return basis


def _times_local(tensor: TensorData, block: Array, matrices: Mapping[int, Array]) -> Array:
    return times_modes(block, {mode: m[:, tensor.box[mode]] for mode, m in matrices.items()})


def _total(tensor: TensorData, part: Array, done: Sequence[int] | Mapping[int, Array]) -> Array:
    """Add up the processes' parts, which are whole in the modes that were multiplied."""
    modes = range(len(tensor.shape))
    total = np.zeros([part.shape[mode] if mode in done else tensor.shape[mode] for mode in modes])
    total[tuple(slice(None) if mode in done else tensor.box[mode] for mode in modes)] = part
    total /= tensor.norm
    return tensor.team.add(total)
