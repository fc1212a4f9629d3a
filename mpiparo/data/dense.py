"""A dense tensor without gaps: one block per process, presented with unit norm."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape, whole
from mpiparo.data.contractions import ByComponent, Contractions, Difference
from mpiparo.data.grid import Grid
from mpiparo.data.pairs import as_square, pairs_of
from mpiparo.data.rows import Spread
from mpiparo.data.tensor import FactorUpdate
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.factor_team import SOLO, is_high_rank
from mpiparo.kernels.packing import grams, inner, pack, product_except, unpack
from mpiparo.kernels.panels import Panels
from mpiparo.kernels.rebuild import Turn, is_fortran, model_tiles, reverse_modes, squared_norms
from mpiparo.kernels.unfolding import DATA_ROOM, Unfolding, components_at_once
from mpiparo.parallel.nodes import Nodes
from mpiparo.parallel.team import ALONE, Team
from mpiparo.rank1.target import Contractible
from mpiparo.rank1.vectors import unit

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Dense:
    """Y/‖Y‖, of which this process holds one block. Methods are collective over `team`.

    Attributes
    ----------
    block
        The stored entries, contiguous.
    norm, exponent
        The data is 2**exponent times the stored entries, and those are `norm` times the tensor.
    is_zero
        All-zero data is given the norm 1.
    nodes
        Set in the `components` layout, where nodes share PARO's residue.
    copy
        All the stored entries, where they take less room than the factors do. Processes then
        share contractions by components, which repeats nothing.
    """

    block: Array
    grid: Grid
    team: Team
    norm: float
    nodes: Nodes | None = None
    copy: Array | None = None
    exponent: int = 0
    is_zero: bool = False
    has_gaps: ClassVar[bool] = False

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
        """Contractions of the data."""
        if self.copy is None:
            return self.contract(self.block[None], least=DATA_ROOM)
        capacity = components_at_once(self.shape, DATA_ROOM)
        unfolding = Unfolding(self.copy[None], whole(self.shape), capacity)
        return ByComponent(unfolding, ALONE, self.shape, 1 / self.norm, self.team)

    def with_copy(self) -> Self:
        copy = np.zeros(self.shape, self.block.dtype)
        copy[self.box] = self.block
        return dataclasses.replace(self, copy=self.team.add(copy))

    @functools.cached_property
    def coverage(self) -> Array:
        return np.ones(sum(self.shape))

    @property
    def data_shape(self) -> Shape:
        return self.shape

    @property
    def factor_team(self) -> Team:
        return self.team

    @property
    def spread(self) -> Spread | None:
        return None

    def spread_out(self, modes: Collection[int]) -> Self:
        """The same tensor, with these modes' rows spread over the processes if that pays."""
        return self

    def factor_team_of(self, mode: int) -> Team:
        """The processes that have the same rows of a factor."""
        return self.factor_team

    def unit(self, mode: int, factor: Array, old: Array) -> tuple[Array, Array]:
        """The lengths of a factor's vectors, and their directions; the `old` ones where zero."""
        return unit(factor, old)

    def weighted_grams(self, blocks: Array, parts: Sequence[Array], mode: int) -> Array:
        """Each index's Γ, (B, R, R, I_n), under weights that are laid out like the data."""
        pairs = [pairs_of(part[..., : 0 if n == mode else None]) for n, part in enumerate(parts)]
        return self.norm * as_square(self.contract(blocks).mttkrp(pairs, mode))

    def agree(self, value: T) -> T:
        return self.factor_team.broadcast(value)

    def seen(self, box: Box) -> Array:
        """Where a box of this block has data. Not collective."""
        return np.broadcast_to(True, self.block[box].shape)

    def places(self, where: Array) -> list[Array]:
        """The indices of some of this block's entries, one array a mode. Not collective."""
        return [index + side.start for index, side in zip(np.nonzero(where), self.box, strict=True)]

    def observed_indices(self) -> list[Array]:
        return self.places(self.seen(whole(self.block.shape)))

    def observed_residuals(self, weights: Array, vectors: Array) -> Array:
        """Of one model at those places, up to a factor."""
        residuals = self.empty_blocks(1)
        self.errors(weights[None], vectors[None], residuals)
        return residuals[0][self.seen(whole(self.block.shape))]

    def contract(self, blocks: Array, room: float = 1.0, least: int = 0) -> Contractions:
        """Contractions of a batch of arrays laid out like the data, in `room` blocks of memory."""
        largest = self.grid.largest_block
        capacity = components_at_once(largest, max(least, room * math.prod(largest)))
        unfolding = Unfolding(blocks, self.box, capacity)
        return Contractions(unfolding, self.team, self.shape, 1 / self.norm)

    def empty_blocks(self, count: int) -> Array:
        """Room for `count` arrays laid out like the data."""
        if count == 1 and is_fortran(self.block[None]):
            return reverse_modes(np.empty((1, *self.block.shape[::-1]), self.block.dtype))
        return np.empty((count, *self.block.shape), self.block.dtype)

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        """Yield this block's tiles of X, in stored units. Not collective."""
        parts = zip(unpack(vectors, self.shape), self.box, strict=True)
        return model_tiles(
            weights * self.norm,
            [vector[..., side] for vector, side in parts],
            dtype or self.block.dtype,
            len(weights) == 1 and is_fortran(self.block[None]),
            turn,
        )

    def subtract(self, box: Box, model: Array, out: Array) -> Array:
        """Write one tile of Y − X to `out`. Not collective."""
        return np.subtract(self.block[box], model, out=out)

    def errors(
        self,
        weights: Array,
        vectors: Array,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """Each model's relative error, by subtraction. `out` receives the residuals."""
        squares = np.zeros(len(weights))
        for box, model in self.model_tiles(weights, vectors, dtype):
            squares += squared_norms(
                self.subtract(box, model, model if out is None else out[:, *box])
            )
        return self.errors_from(squares)

    def slice_sums(self, pieces: Iterable[tuple[Box, Array]]) -> list[Array]:
        """From boxes of this process's block and their values, one (I_n,) array a mode."""
        sums = np.zeros(sum(self.shape))
        parts = [part[side] for part, side in zip(unpack(sums, self.shape), self.box, strict=True)]
        for box, values in pieces:
            for part, side in zip(parts, box, strict=True):
                part[side] += values.sum(axis=tuple(range(1, values.ndim)), dtype=float)
                values = values.sum(axis=0, dtype=float)
        return unpack(self.team.add(sums), self.shape)

    def slice_losses(self, weights: Array, vectors: Array) -> list[Array]:
        """The sums of one model's squared residual or its loss, in stored units."""
        tiles = self.model_tiles(weights[None], vectors[None], float)
        return self.slice_sums((box, self.subtract(box, x, x)[0] ** 2) for box, x in tiles)

    def plain_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        return errors

    def objective(self, errors: Array) -> Array:
        """What some errors are as values of the objective, in the data's units. Not collective."""
        with np.errstate(over="ignore", under="ignore"):
            return self.to_data_units(errors) ** 2 / 2

    def errors_from(self, squares: Array) -> Array:
        """Relative errors from the processes' sums of squared residuals."""
        return np.sqrt(self.team.add(squares) / self.norm**2)

    def _residuals(self, weights: Array, vectors: Array) -> tuple[Array, Contractions]:
        blocks = self.empty_blocks(len(weights))
        return self.errors(weights, vectors, blocks), self.contract(blocks)

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        return Difference(self.contractions, weights, unpack(vectors, self.shape))

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        # At small errors Gram matrices would cancel, so the residual is formed.
        explicit = np.minimum(expected, 1) ** 2 < 1e7 * self.precision
        if explicit.all():
            return self._gradient_from_residuals(weights, vectors)
        if not explicit.any():
            return self._gradient_from_grams(weights, vectors)
        errors, slopes = np.empty(len(weights)), np.empty_like(vectors)
        for which, way in (
            (explicit, self._gradient_from_residuals),
            (~explicit, self._gradient_from_grams),
        ):
            errors[which], slopes[which] = way(weights[which], vectors[which])
        return errors, slopes

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        parts = unpack(vectors, self.shape)
        for mode, (gram, target) in enumerate(self._equations(weights, vectors, parts)):
            equations = Equations(gram, target, self.factor_team)
            factor = update(mode, equations, weights[..., None] * parts[mode])
            weights, parts[mode] = unit(factor, parts[mode])
        fit, energy = inner(target, factor), equations.energy(factor)
        vectors = pack(parts)
        return weights, vectors, self._errors_after(weights, vectors, fit, energy)

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        return itertools.repeat(np.ones(1), len(self.shape))

    def overlaps(self, vectors: Array) -> Array:
        return product_except(grams(unpack(vectors, self.shape)))

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        products = grams(factors)
        for n, m in itertools.combinations(range(len(self.shape)), 2):
            yield n, m, product_except(products, n, m)[..., None, None]

    def filled(self, weights: Array, vectors: Array) -> "Dense":
        return self

    def release(self) -> None:
        pass

    def _equations(
        self, weights: Array, packed: Array, vectors: list[Array]
    ) -> Iterator[tuple[Array | Panels, Array]]:
        """Yield Γ and M for each mode, from `vectors` as they are by then."""
        shared = is_high_rank(*packed.shape[1:])

        def gram(part: Array) -> Any:
            return Panels.gram(part, self.factor_team) if shared else part @ part.mT

        products: list[Any] = [None, *map(gram, vectors[1:])]
        for mode, target in enumerate(self.contractions.mttkrp_sweep(vectors)):
            if mode:
                products[mode - 1] = gram(vectors[mode - 1])
            yield functools.reduce(operator.mul, products[:mode] + products[mode + 1 :]), target

    def _gradient_from_residuals(self, weights: Array, vectors: Array) -> tuple[Array, Array]:
        errors, residuals = self._residuals(weights, vectors)
        return errors, residuals.mttkrps(unpack(vectors, self.shape))

    def _gradient_from_grams(self, weights: Array, vectors: Array) -> tuple[Array, Array]:
        parts, rank = unpack(vectors, self.shape), weights.shape[1]
        factor_team = self.factor_team if is_high_rank(*vectors.shape[1:]) else SOLO
        products = [part[:, factor_team.mine(rank)] @ part.mT for part in parts]
        factors = [weights[..., None] * part for part in parts]
        mine = pack([product_except(products, mode) @ a for mode, a in enumerate(factors)])
        of_data, of_model = self.contractions.mttkrps(parts), factor_team.joined(mine, 1, rank)
        fit, energy = (inner(unpack(x, self.shape)[0], factors[0]) for x in (of_data, of_model))
        return self._errors_after(weights, vectors, fit, energy), of_data - of_model

    def _errors_after(self, weights: Array, vectors: Array, fit: Array, energy: Array) -> Array:
        """Relative errors from ⟨Y, X⟩ and ‖X‖², or by subtraction where those would cancel."""
        squares = 1 - 2 * fit + energy
        unsafe = ~(squares > 1e8 * self.precision * (1 + np.vecdot(weights, weights)))
        errors = np.sqrt(np.abs(squares))
        if self.factor_team.largest(unsafe.any())[0]:
            unsafe |= self.factor_team.size > 1
            errors[unsafe] = self.errors(weights[unsafe], vectors[unsafe])
        return errors
