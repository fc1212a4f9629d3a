"""A Tucker core that stands in for a large tensor.

Every process has all of it, but works on one block of it if it is large.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.data.contractions import Contractions
from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.parallel.team import ALONE, Team

# A smaller core is contracted sooner than its parts could be added up.
LEAST_SHARED_CORE = 2**17


@dataclass(frozen=True, eq=False)
class Core:
    """`bases` has orthonormal (size, I_n) rows for each mode.

    `discarded` is the squared norm of what they leave out. `peers` are the processes that work on
    copies of it in step.
    """

    whole: Dense
    bases: Sequence[Array]
    discarded: float
    peers: Team = ALONE

    @classmethod
    def of(cls, core: Array, bases: Sequence[Array]) -> Self:
        # The order in memory decides the rounding, and must survive a checkpoint.
        core, *bases = map(np.ascontiguousarray, (core, *bases))
        dense = Dense(core, balanced_grid(core.shape, 1), ALONE, 1.0)
        return cls(dense, bases, max(0.0, 1 - float((core**2).sum())))

    @property
    def full_shape(self) -> Shape:
        return tuple(basis.shape[1] for basis in self.bases)

    @functools.cached_property
    def shared(self) -> Dense:
        """The core as the peers work on it."""
        team = self.peers if self.whole.size >= LEAST_SHARED_CORE else ALONE
        grid = balanced_grid(self.whole.shape, team.size)
        block = np.ascontiguousarray(self.whole.block[grid.box(team.index)])
        return Dense(block, grid, team, 1.0, peers=self.peers, stands_for=self.full_shape)

    def approximation(self) -> "Approximation":
        grid = balanced_grid(self.full_shape, 1)
        return Approximation(self.whole.block, grid, ALONE, 1.0, peers=self.peers, core=self)

    def lowered(self, weights: Array, vectors: Array) -> tuple[Array, Array]:
        """The part of a model of the full tensor that lies within the bases."""
        parts = zip(unpack(vectors, self.full_shape), self.bases, strict=True)
        lengths, units = split_weights(pack([p @ basis.T for p, basis in parts]), self.whole.shape)
        return weights * lengths, units

    def lift(self, vectors: Array) -> Array:
        """Packed vectors of the core, as vectors of the full tensor."""
        parts = unpack(vectors, self.whole.shape)
        return pack([part @ basis for part, basis in zip(parts, self.bases, strict=True)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximation(TensorData):
    """A core in the full tensor's coordinates, where constraints on the factors apply.

    Errors on it are estimates, which take what the core leaves out to be unrelated to the model.
    """

    core: Core

    @property
    def has_implicit_cells(self) -> bool:
        return True

    @property
    def bases(self) -> Sequence[Array]:
        return self.core.bases

    @functools.cached_property
    def precision(self) -> float:
        return 1e-8

    @functools.cached_property
    def contractions(self) -> Contractions:
        return _Lifted(**vars(self.core.shared.contractions), core=self.core)


@dataclass(frozen=True)
class _Lifted(Contractions):
    core: Core

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        bases, small = self.core.bases, self._small(vectors)
        for mode, contracted in enumerate(super().mttkrp_sweep(small)):
            yield contracted @ bases[mode]
            small[mode] = vectors[mode] @ bases[mode].T

    def mttkrp(self, vectors: Sequence[Array], mode: int) -> Array:
        return next(itertools.islice(self.mttkrp_sweep(vectors), mode, None))

    def mttkrps(self, vectors: Sequence[Array]) -> Array:
        return self.core.lift(super().mttkrps(self._small(vectors)))

    def _small(self, vectors: Sequence[Array]) -> list[Array]:
        return [vector @ basis.T for vector, basis in zip(vectors, self.core.bases, strict=True)]
