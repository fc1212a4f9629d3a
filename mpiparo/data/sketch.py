"""Tucker compression from sequential reads, in which one read serves all modes.

A read multiplies the tensor by a basis in every mode, which gives the core. For each mode it also
keeps the *half*: the tensor multiplied in all the other modes. The leading singular vectors of a
half are the next read's basis, and its products with a model's vectors are the gradient there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Shape, whole
from mpiparo.data.core import Core
from mpiparo.data.subspaces import orthonormal
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.khatri_rao import as_columns, khatri_rao
from mpiparo.kernels.modes import times_mode, times_modes
from mpiparo.kernels.packing import unpack
from mpiparo.parallel.team import Team

# Less than this is the rounding of a core's norm, and would hide the last digits of an exact fit.
_LEAST_DISCARDED = 1e-14


@dataclass(frozen=True)
class SketchShape:
    """The sizes of the core, and the columns of each mode's half."""

    core: Shape
    columns: Shape


@dataclass(frozen=True, eq=False)
class Sketch:
    """What one read gathers.

    Attributes
    ----------
    bases
        Orthonormal rows, (K_n, I_n).
    mixes
        For a long mode, the orthonormal combinations of its half's columns that are kept.
    halves
        (I_n, columns), for each mode that is shortened.
    """

    shape: SketchShape
    bases: Sequence[Array]
    mixes: dict[int, Array]
    core: Array
    halves: dict[int, Array]

    @classmethod
    def first(cls, lengths: Shape, shape: SketchShape, seed: int) -> Self:
        rng = np.random.default_rng(seed)
        bases = [
            orthonormal(rng.standard_normal((size, length))) if size < length else np.eye(size)
            for size, length in zip(shape.core, lengths, strict=True)
        ]
        return cls._empty(shape, bases, {}, seed)

    @classmethod
    def _empty(
        cls, shape: SketchShape, bases: list[Array], known: dict[int, Array], seed: int
    ) -> Self:
        """A mix has the `known` rows, and then random ones."""
        rng, mixes, halves = np.random.default_rng(seed), {}, {}
        for mode, (basis, columns) in enumerate(zip(bases, shape.columns, strict=True)):
            if len(basis) == basis.shape[1]:
                continue
            halves[mode] = np.zeros((basis.shape[1], columns))
            if columns < (width := math.prod(shape.core) // len(basis)):
                rows = [
                    known.get(mode, np.empty((0, width))),
                    rng.standard_normal((columns, width)),
                ]
                mixes[mode] = orthonormal(np.vstack(rows)[:columns])
        return cls(shape, bases, mixes, np.zeros(shape.core), halves)

    def add(self, piece: TensorData) -> TensorData:
        """Take in one piece, and hand it on."""
        block, box, modes = piece.block, piece.box, range(len(self.bases))
        local = {mode: self.bases[mode][:, box[mode]] for mode in modes}
        shrinking = [mode for mode in modes if block.shape[mode] > len(local[mode])]
        best = min(shrinking, key=lambda mode: len(local[mode]) / block.shape[mode], default=-1)
        shared = times_mode(block, best, local[best]) if shrinking else block
        self.core[...] += times_modes(shared, {n: local[n] for n in modes if n != best})
        for mode, half in self.halves.items():
            others = [n for n in modes if n != mode]
            # Where a piece is thinner than the core, the mix is narrowed and not the piece widened.
            thin = [n for n in others if n not in shrinking] if mode in self.mixes else []
            pending = {n: local[n] for n in others if n not in (best, *thin)}
            rows = _unfolded(times_modes(block if mode == best else shared, pending), mode)
            if mode in self.mixes:
                mix = self.mixes[mode].reshape(-1, *(self.shape.core[n] for n in others))
                mix = times_modes(mix, {1 + others.index(n): local[n].T for n in thin})
                rows = rows @ mix.reshape(len(mix), -1).T
            half[box[mode]] += rows
        return piece

    def finish(self, team: Team, norm: float) -> Self:
        """Add up the processes' sums after a read, for data of unit norm. Collective."""
        for array in (self.core, *self.halves.values()):
            np.divide(team.add(array), norm, out=array)
        return self

    def following(self, vectors: Array | None = None) -> Self:
        """The next read's, still empty. One model's packed `vectors` will lie within its bases."""
        lengths, bases = tuple(basis.shape[1] for basis in self.bases), list(self.bases)
        parts = unpack(np.empty((0, sum(lengths))) if vectors is None else vectors, lengths)
        for mode, half in self.halves.items():
            own = orthonormal(parts[mode])
            leading = np.linalg.svd(half - own.T @ (own @ half), full_matrices=False)[0].T
            bases[mode] = orthonormal(np.vstack([own, leading])[: len(bases[mode])])
        turns = {n: new @ old.T for n, (new, old) in enumerate(zip(bases, self.bases, strict=True))}
        core = times_modes(self.core, turns)
        known = {n: np.vstack([_products(parts, bases, n), _unfolded(core, n)]) for n in self.mixes}
        return self._empty(self.shape, bases, known, len(parts[0]) + 1)

    def as_core(self) -> Core:
        return _core(self.core, self.bases)

    def around(self, vectors: Array) -> Core:
        """The core, widened in each mode by the directions of one model's gradient.

        Entries that are new in two modes at once are not known, and count as zeros.
        """
        parts, bases = unpack(vectors, tuple(b.shape[1] for b in self.bases)), list(self.bases)
        slabs = {}
        for mode, half in self.halves.items():
            products, mix = _products(parts, self.bases, mode), self.mixes.get(mode)
            gradient = (products if mix is None else products @ mix.T) @ half.T
            new = orthonormal(np.vstack([bases[mode], gradient]))[len(bases[mode]) :]
            slabs[mode] = new @ half if mix is None else new @ half @ mix
            bases[mode] = np.vstack([bases[mode], new])
        core = np.zeros([len(basis) for basis in bases])
        core[whole(self.core.shape)] = self.core
        for mode, slab in slabs.items():
            size, others = self.core.shape[mode], np.delete(self.core.shape, mode).tolist()
            np.moveaxis(core, mode, 0)[size:, *whole(others)] = slab.reshape(-1, *others)
        return _core(core, bases)


def _core(entries: Array, bases: Sequence[Array]) -> Core:
    core = Core.of(entries, bases)
    return core if core.discarded > _LEAST_DISCARDED else Core(core.whole, core.bases, 0.0)


def _unfolded(tensor: Array, mode: int) -> Array:
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def _products(parts: Sequence[Array], bases: Sequence[Array], skipped: int) -> Array:
    """A model's terms without one mode, in the coordinates of that mode's half."""
    pairs = enumerate(zip(parts, bases, strict=True))
    columns = [
        as_columns((part @ basis.T)[None], float) for n, (part, basis) in pairs if n != skipped
    ]
    return khatri_rao(columns, (slice(None),) * len(columns))[0].T
