"""The tensor that solvers work on: one block per process, presented with unit norm."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape
from mpiparo.kernels.packing import pack, unpack
from mpiparo.kernels.rebuild import is_fortran, model_tiles, reverse_modes, squared_norms
from mpiparo.kernels.unfolding import Unfolding, components_at_once
from mpiparo.parallel.nodes import Nodes
from mpiparo.parallel.team import Team
from mpiparo.tensors.grid import Grid


@dataclass(frozen=True)
class Contractions:
    """Contractions of a distributed array, times `scale`. Collective; all get the whole answer."""

    unfolding: Unfolding
    team: Team
    shape: Shape
    scale: float

    def sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        for mode, part in enumerate(self.unfolding.sweep(vectors)):
            yield self._total(self._embed(part, mode))

    def gradients(self, vectors: Sequence[Array]) -> Array:
        """The contraction with all vectors but the n-th, for every n, packed."""
        parts = self.unfolding.gradients(vectors)
        return self._total(pack([self._embed(part, mode) for mode, part in enumerate(parts)]))

    def project(self, pairs: Sequence[Array]) -> Array:
        return self._total(self.unfolding.project(pairs))

    def _embed(self, part: Array, mode: int) -> Array:
        if part.shape[-1] == self.shape[mode]:
            return part
        padded = np.zeros((*part.shape[:-1], self.shape[mode]))
        padded[..., self.unfolding.box[mode]] = part
        return padded

    def _total(self, part: Array) -> Array:
        part *= self.scale
        return self.team.add(np.ascontiguousarray(part))


@dataclass(frozen=True, eq=False)
class Dense:
    """Y/‖Y‖, of which this process holds one block. Methods are collective over `team`.

    Attributes
    ----------
    block
        The stored entries, contiguous, with zeros where they are missing.
    norm
        The stored entries are divided by this.
    observed
        True where the block has data; None if no process lacks any.
    discarded
        For a compressed tensor, the squared norm of what compression left out.
    nodes
        Set in the `components` layout, where nodes share PARO's residue.
    """

    block: Array
    grid: Grid
    team: Team
    norm: float
    observed: Array | None = None
    discarded: float = 0.0
    nodes: Nodes | None = None
    exponent: int = 0
    is_zero: bool = False

    def to_data_units(self, weights: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.ldexp(weights * self.norm, self.exponent)

    def from_data_units(self, weights: Array) -> Array:
        return np.ldexp(weights, -self.exponent) / self.norm

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def box(self) -> Box:
        return self.grid.box(self.team.index)

    @functools.cached_property
    def precision(self) -> float:
        return float(np.finfo(self.block.dtype).eps)

    @functools.cached_property
    def contractions(self) -> Contractions:
        """Contractions of the data, in which missing entries count as zeros."""
        return self.contract(self.block[None])

    @functools.cached_property
    def coverage(self) -> Array:
        """The observed share of each slice, packed: (ΣI_n,)."""
        if self.observed is None:
            return np.ones(sum(self.shape))
        counts = np.zeros(sum(self.shape))
        for mode, count in enumerate(unpack(counts, self.shape)):
            others = tuple(other for other in range(len(self.shape)) if other != mode)
            count[self.box[mode]] = self.observed.sum(axis=others) / (self.size / self.shape[mode])
        return self.team.add(counts)

    def contract(self, blocks: Array, room: float = 1.0) -> Contractions:
        """Contractions of a batch of arrays laid out like the data, in `room` blocks of memory."""
        largest = self.grid.largest_block
        capacity = components_at_once(largest, room * math.prod(largest))
        unfolding = Unfolding(blocks, self.box, capacity)
        return Contractions(unfolding, self.team, self.shape, 1 / self.norm)

    def empty_blocks(self, count: int) -> Array:
        """Room for `count` arrays laid out like the data."""
        if count == 1 and is_fortran(self.block[None]):
            return reverse_modes(np.empty((1, *self.block.shape[::-1]), self.block.dtype))
        return np.empty((count, *self.block.shape), self.block.dtype)

    def misfit_tiles(
        self,
        weights: Array,
        vectors: Array,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Iterator[tuple[Box, Array]]:
        """Yield this block's tiles of Y − X, in stored units and zero where data is missing.

        With `out` the tiles are its views. Not collective.
        """
        for box, model in self.model_tiles(weights, vectors, dtype):
            yield box, self.subtract(box, model, model if out is None else out[:, *box])

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None
    ) -> Iterator[tuple[Box, Array]]:
        """Yield this block's tiles of X, in stored units. Not collective."""
        parts = zip(unpack(vectors, self.shape), self.box, strict=True)
        return model_tiles(
            weights * self.norm,
            [vector[..., side] for vector, side in parts],
            dtype or self.block.dtype,
            len(weights) == 1 and is_fortran(self.block[None]),
        )

    def subtract(self, box: Box, model: Array, out: Array) -> Array:
        """Write one tile of Y − X to `out`. Not collective."""
        np.subtract(self.block[box], model, out=out)
        if self.observed is not None:
            out *= self.observed[box]
        return out

    def errors(
        self,
        weights: Array,
        vectors: Array,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """Each model's relative error, by subtraction. `out` receives the misfits."""
        squares = np.zeros(len(weights))
        for _, misfit in self.misfit_tiles(weights, vectors, out, dtype):
            squares += squared_norms(misfit)
        return self.errors_from(squares)

    def errors_from(self, squares: Array) -> Array:
        """Relative errors from the processes' sums of squared misfits."""
        return np.sqrt(self.team.add(squares) / self.norm**2 + self.discarded)

    def misfits(self, weights: Array, vectors: Array) -> tuple[Array, Contractions]:
        """Each model's relative error, and the contractions of its misfit."""
        blocks = self.empty_blocks(len(weights))
        return self.errors(weights, vectors, blocks), self.contract(blocks)

    def errors_given(self, weights: Array, vectors: Array, fit: Array, energy: Array) -> Array:
        """Relative errors from ⟨Y, X⟩ and ‖X‖², or by subtraction where those would cancel."""
        squares = 1 - 2 * fit + energy
        unsafe = ~(squares > 1e8 * self.precision * (1 + np.vecdot(weights, weights)))
        errors = np.sqrt(np.abs(squares))
        if self.team.largest(unsafe.any())[0]:
            unsafe |= self.team.size > 1
            errors[unsafe] = self.errors(weights[unsafe], vectors[unsafe])
        return errors
