"""Tucker compression from sequential reads, in which one read serves all modes.

A read multiplies the tensor by a basis in every mode, which gives the core. For each mode it also
keeps the *half*: the tensor multiplied in all the other modes. The leading singular vectors of a
half are the next read's basis, and its products with a model's vectors are the gradient there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, whole
from mpiparo.data.core import Core
from mpiparo.data.subspaces import orthonormal
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.khatri_rao import as_columns, khatri_rao
from mpiparo.kernels.modes import times_mode, times_modes
from mpiparo.kernels.packing import unpack
from mpiparo.parallel.team import Team

# Less than this is the rounding of a core's norm, and would hide the last digits of an exact fit.
_LEAST_DISCARDED = 1e-14
# In place of the mode that a half keeps.
_CORE = -1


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
    _waiting: list[tuple[Box, dict[int, Array]]] = field(default_factory=list, init=False)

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
        block, box = piece.block, piece.box
        local = {
            n: basis[:, box[n]] for n, basis in enumerate(self.bases) if block.shape[n] > len(basis)
        }
        best = min(local, key=lambda mode: len(local[mode]) / block.shape[mode], default=None)
        shared = block if best is None else times_mode(block, best, local[best])
        shrunk = {
            kept: times_modes(
                block if kept == best else shared,
                {n: matrix for n, matrix in local.items() if n not in (best, kept)},
            )
            for kept in (_CORE, *self.halves)
        }
        if self._waiting and not self._continues(
            box, sum(map(np.size, shrunk.values())), block.size
        ):
            self._add_waiting()
        self._waiting.append((box, shrunk))
        return piece

    def _continues(self, box: Box, entries: int, room: int) -> bool:
        """Whether a piece prolongs the waiting ones, in a mode where they are thin."""
        first, last = self._waiting[0][0], self._waiting[-1][0]
        moved = [n for n, side in enumerate(box) if side != first[n]]
        if len(moved) != 1 or (len(self._waiting) + 1) * entries > room:
            return False
        (n,) = moved
        return box[n].start == last[n].stop and box[n].stop - first[n].start <= len(self.bases[n])

    def _add_waiting(self) -> None:
        """A mode in which a piece is thinner than the core widens it, so several go at once."""
        first, last = self._waiting[0][0], self._waiting[-1][0]
        box = tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))
        along = next((n for n, side in enumerate(box) if side != first[n]), 0)
        thin = {n: b[:, box[n]] for n, b in enumerate(self.bases) if extent(box)[n] <= len(b)}
        for kept in _CORE, *self.halves:
            joined = np.concatenate([shrunk[kept] for _, shrunk in self._waiting], along)
            others, own = (
                [n for n in range(len(box)) if n != kept],
                {n: thin[n] for n in thin if n != kept},
            )
            if kept == _CORE:
                self.core[...] += times_modes(joined, own)
            elif kept in self.mixes:
                # Here it is cheaper to narrow the mix.
                mix = self.mixes[kept].reshape(-1, *(self.shape.core[n] for n in others))
                mix = times_modes(mix, {1 + others.index(n): own[n].T for n in own})
                self.halves[kept][box[kept]] += (
                    _unfolded(joined, kept) @ mix.reshape(len(mix), -1).T
                )
            else:
                self.halves[kept][box[kept]] += _unfolded(times_modes(joined, own), kept)
        self._waiting.clear()

    def finish(self, team: Team, norm: float) -> Self:
        """Add up the processes' sums after a read, for data of unit norm. Collective."""
        if self._waiting:
            self._add_waiting()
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
