"""How well models fit the data under a loss, before any penalty. Methods are collective.

Solvers lower an *error*. Under least squares it is the relative error. Under any other loss it is
the root of the loss, scaled so that it behaves like one in any units.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box
from mpiparo.data.contractions import Contracting
from mpiparo.data.core import Core
from mpiparo.data.dense import Dense
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import pack_columns
from mpiparo.kernels.rebuild import Turn, split_tile
from mpiparo.model import Model
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.losses.squares import SQUARES, Loss
from mpiparo.parallel.threads import on_threads, threads_for
from mpiparo.rank1.target import Contractible

# Given a mode, its equations and the factor A (R × I_n, weights included), a factor with a lower
# ⟨A, ΓA⟩ − 2⟨M, A⟩.
FactorUpdate: TypeAlias = Callable[[int, Equations, Array], Array]
# Is shown each tile of one model and of its residual, in stored units.
Look: TypeAlias = Callable[[Box, Array, Array], None]
# One model's error, its relative error, and its `slice_losses`.
Measures: TypeAlias = tuple[float, float, list[Array]]

_BATCH_ENTRIES = 2**20
# The multiplications that the work on one entry is worth.
_PASS = 16
# The entries whose intermediate arrays stay in the cache.
_CACHED = 2**16


@dataclass
class Remarks:
    """On a fitted model: what `project` must know later, and what the user should be told.

    `excess` is what the stated objective has above the one that solvers see.
    """

    options: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    excess: float = 0.0


@dataclass(frozen=True, eq=False)
class Datafit:
    """Models are in batches, as `TensorData` has them, unless a method speaks of one model.

    Attributes
    ----------
    norm
        The stored entries are this many times what models stand for.
    core
        Set if the data is a core that stands in for a large tensor.
    noise
        What an error says of the noise's size.
    penalty_share
        What penalties are multiplied by, so that zeros around the data do not strengthen them.
    tol
        The least share of an error that matters. Far smaller differences may be rounding.
    """

    data: TensorData
    norm: float
    _: dataclasses.KW_ONLY
    loss: Loss = SQUARES
    core: Core | None = None
    noise: Noise = field(default_factory=Noise)
    penalty_share: float = 1.0
    tol: float = 0.0
    _kept: dict[str, Array] = field(default_factory=dict, init=False)
    # Whether it is unweighted least squares, whose normal equations are exact.
    is_quadratic: ClassVar[bool] = True
    # Whether the pass that gives a model's error is most of a sweep from that model too.
    judges_before_sweeps: ClassVar[bool] = False

    def most_at_once(self) -> int:
        """How many models a batch should have. Each may need an array as large as the tensor."""
        return max(1, _BATCH_ENTRIES // math.prod(self.data.shape))

    def errors(self, weights: Array, vectors: Array, dtype: DTypeLike | None = None) -> Array:
        raise NotImplementedError

    def errors_to_sweep(self, weights: Array, vectors: Array) -> Array:
        """The same, from a pass that also prepares a sweep from these models."""
        return self.errors(weights, vectors)

    def errors_after_sweep(self, weights: Array, vectors: Array) -> Array:
        """The same, up to rounding, for models that the last sweep may have given."""
        return self.errors(weights, vectors)

    def relative_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        """‖Y − X‖/‖Y‖, of models that have these `errors`."""
        return errors

    def value(self, errors: Array) -> Array:
        """What some errors are as values of the objective, in the data's units. Not collective."""
        with np.errstate(over="ignore", under="ignore"):
            return self.to_data_units(errors) ** 2 / 2

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        """The errors, which are near `expected`, and the MTTKRPs of the residuals, packed."""
        raise NotImplementedError

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        """Update each factor in turn. Returns the new weights, vectors and errors."""
        raise NotImplementedError

    def swept(self, weights: Array, vectors: Array, update: FactorUpdate) -> tuple[Array, Array]:
        """The same without the errors, where it `judges_before_sweeps`."""
        raise NotImplementedError

    def curvature(self, weights: Array, vectors: Array) -> Array:
        """The terms' overlaps, with each entry weighted by the loss's curvature at these models."""
        return self.data.overlaps(vectors)

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        """For each pair of modes n < m, the Gram matrix of the other modes' factors over the
        observed entries of each fibre: (B, R, R, I_n, I_m), with sizes of 1 if all are alike."""
        raise NotImplementedError

    def prox(self, residue: Array, residual: Array, mu: Array | None, errors: Array) -> Array:
        """The errors of PARO's residuals, which have these relative `errors`.

        With `mu`, its residue is changed from that of least squares to that of the loss.
        """
        return errors

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        """What one model lacks: the data less it, or its like under a loss."""
        return self.contract(self.stored_residual(weights, vectors)[None])

    def stored_residual(self, weights: Array, vectors: Array) -> Array:
        """The same for the entries of this process's block, up to a factor."""
        raise NotImplementedError

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        """One model's loss or squared residuals, summed over each slice, in stored units."""
        tiles = self.model_tiles(weights[None], vectors[None], float)
        return self.data.slice_sums(
            (box, self.data.subtract(box, x, x)[0] ** 2) for box, x in tiles
        )

    def measure(self, weights: Array, vectors: Array, look: Look) -> Measures:
        """In double precision, and in one pass where every observed cell can be visited."""
        model = weights[None], vectors[None]
        errors = self.errors(*model, np.float64)
        relative = self.relative_errors(*model, errors)
        return errors.item(), relative.item(), self.slice_losses(weights, vectors)

    def counts(self) -> list[Array]:
        """The observed entries of each slice, counted in entries of the mean weight."""
        return self.data.counts()

    def filled(self, weights: Array, vectors: Array) -> TensorData:
        """Dense values without gaps to make a start from, with one model's values in any gaps."""
        data = self.data
        self.release()
        block = np.empty_like(data.block)
        for box, (x,) in self.model_tiles(weights[None], vectors[None]):
            block[box] = np.where(data.seen(box), self.loss.linearised(data.block[box]), x)
        return Dense(block, data.grid, data.team, self.norm)

    def remark(self, weights: Array, vectors: Array, remarks: Remarks) -> float:
        """Add remarks on one model, and return the loss's typical curvature in the data's units."""
        return 1.0

    def release(self) -> None:
        """Drop any working memory."""
        self._kept.clear()
        self.data.release()

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        return self.data.model_tiles(weights * (self.norm / self.data.norm), vectors, dtype, turn)

    def summed(
        self,
        work: Callable[[Box, Array], Array],
        weights: Array,
        vectors: Array,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """This process's sum of work(box, models) over the tiles, on its threads and in a fixed
        order. The work may write to its own box of an array, but not be collective."""
        data = self.data
        count = 1 if data.is_streamed or data.spread else threads_for(data.block.size * _PASS)
        turns = [self.model_tiles(weights, vectors, dtype, (k, count)) for k in range(count)]

        def total(thread: int) -> Array:
            small = (own for tile in turns[thread] for own in split_tile(*tile, _CACHED))
            return sum(itertools.starmap(work, small), np.zeros(1))

        return sum(on_threads(total, count), np.zeros(1))

    def contract(self, blocks: Array, room: float = 1.0) -> Contracting:
        return self.data.contract(blocks, room, self.norm)

    def to_data_units(self, weights: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.ldexp(weights * self.norm, self.data.exponent)

    def from_data_units(self, weights: Array) -> Array:
        return np.ldexp(weights, -self.data.exponent) / self.norm

    def packed(self, model: Model) -> tuple[Array, Array]:
        """A model with unit columns, in the data's units, as a batch of one."""
        return self.from_data_units(model.weights)[None], pack_columns(model.factors)[None]
