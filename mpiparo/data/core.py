"""A Tucker core that stands in for a large tensor.

Every process has all of it, but works on one block of it if it is large.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Shape
from mpiparo.data.contractions import Contractions
from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.kernels.packing import pack, unpack
from mpiparo.parallel.team import ALONE, Team

# A smaller core is contracted sooner than its parts could be added up.
LEAST_SHARED_CORE = 2**17


@dataclass(frozen=True, eq=False, kw_only=True)
class Core(Dense):
    """Its errors are those that its models, once lifted, have on the full tensor.

    `bases` has orthonormal (size, I_n) rows for each mode; `discarded` is the squared norm of what
    they leave out. `peers` are the processes that work on copies of it in step.
    """

    bases: Sequence[Array]
    discarded: float
    peers: Team = ALONE

    @classmethod
    def of(cls, core: Array, bases: Sequence[Array]) -> Self:
        # The order in memory decides the rounding, and must survive a checkpoint.
        core, *bases = map(np.ascontiguousarray, (core, *bases))
        discarded = max(0.0, 1 - float((core**2).sum()))
        return cls(core, balanced_grid(core.shape, 1), ALONE, 1.0, bases=bases, discarded=discarded)

    @property
    def data_shape(self) -> Shape:
        return tuple(basis.shape[1] for basis in self.bases)

    @property
    def factor_team(self) -> Team:
        return self.peers

    @functools.cached_property
    def contractions(self) -> Contractions:
        return self._in_blocks.contractions

    def errors(
        self,
        weights: Array,
        vectors: Array,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        return self.errors_from(self._in_blocks.errors(weights, vectors, out, dtype) ** 2)

    def _residuals(self, weights: Array, vectors: Array) -> tuple[Array, Contractions]:
        errors, residuals = self._in_blocks._residuals(weights, vectors)
        return self.errors_from(errors**2), residuals

    @functools.cached_property
    def _in_blocks(self) -> Dense:
        team = self.peers if self.size >= LEAST_SHARED_CORE else ALONE
        grid = balanced_grid(self.shape, team.size)
        return Dense(np.ascontiguousarray(self.block[grid.box(team.index)]), grid, team, 1.0)

    def errors_from(self, squares: Array) -> Array:
        return np.sqrt(squares + self.discarded)

    def lift(self, vectors: Array) -> Array:
        """Packed vectors of the core, as vectors of the full tensor."""
        parts = unpack(vectors, self.shape)
        return pack([part @ basis for part, basis in zip(parts, self.bases, strict=True)])
