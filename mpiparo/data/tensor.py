"""What every storage of a tensor offers. It knows nothing of losses, penalties or solvers.

A batch of B models is its weights (B, R) and its unit vectors, packed as (B, R, ΣI_n). Methods are
collective over `team`, and give every process the whole answer, unless they say otherwise.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, Box, Shape, tiles, whole
from mpiparo.data.contractions import Contracting, Difference
from mpiparo.data.grid import Grid
from mpiparo.data.hashing import hashed_sum
from mpiparo.data.rows import Spread
from mpiparo.kernels.factor_team import is_high_rank
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import product_except, unpack
from mpiparo.kernels.panels import Panels
from mpiparo.kernels.rebuild import Turn, is_fortran, reverse_modes
from mpiparo.parallel.nodes import Nodes
from mpiparo.parallel.team import Team
from mpiparo.rank1.target import Contractible
from mpiparo.rank1.vectors import unit

T = TypeVar("T")
# Changes a piece of a tensor, perhaps in place. It is not collective.
Change: TypeAlias = Callable[["TensorData"], "TensorData"]


@dataclass(frozen=True, eq=False)
class TensorData:
    """Y/‖Y‖, of which this process stores one block.

    Attributes
    ----------
    block, grid
        The stored entries, contiguous; and how all of them are cut among the processes.
    norm, exponent
        The data is 2**exponent times the stored entries, and those are `norm` times the tensor.
    is_zero
        All-zero data is given the norm 1.
    observed
        True where the block has data; the block is zero elsewhere. None if it lacks none.
    entry_weights
        Laid out like the block. None if all observed entries count alike.
    nodes
        Set in the `components` layout, where nodes share PARO's residue or the data.
    peers, stands_for
        For a stand-in: the processes that work on it in step, and the shape of the real data.
    """

    block: Array
    grid: Grid
    team: Team
    norm: float
    _: dataclasses.KW_ONLY
    exponent: int = 0
    is_zero: bool = False
    observed: Array | None = None
    entry_weights: Array | None = None
    nodes: Nodes | None = None
    peers: Team | None = None
    stands_for: Shape | None = None
    # Whether the block is a list of entries, and not a box of the tensor.
    is_listed: ClassVar[bool] = False
    # Whether some cells that are not stored are hidden from the fit.
    has_hidden_cells: ClassVar[bool] = False
    # Whether every pass over the entries reads them anew, and no array may be as large.
    is_streamed: ClassVar[bool] = False

    def replaced(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def is_sketched(self) -> bool:
        """Whether fits are made on one compression of it."""
        return self.sketch_shape is not None

    @property
    def sketch_shape(self) -> Shape | None:
        """That of the compression's core."""
        return None

    @property
    def bases(self) -> Sequence[Array]:
        """Each mode's orthonormal rows, if the block is a Tucker core."""
        return ()

    @property
    def shape(self) -> Shape:
        """That of the models: with `spread` rows, only this process's own."""
        return self.grid.shape

    @property
    def full_shape(self) -> Shape:
        return self.stands_for or self.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def box(self) -> Box:
        return self.grid.box(self.team.index)

    @functools.cached_property
    def precision(self) -> float:
        """The machine epsilon of tensor-sized work."""
        return float(np.finfo(self.block.dtype).eps)

    @property
    def has_gaps(self) -> bool:
        return self.observed is not None

    @property
    def has_implicit_cells(self) -> bool:
        """Whether some observed cells are not stored, and so cannot be visited."""
        return False

    @functools.cached_property
    def coverage(self) -> Array:
        """The observed share of each slice, packed: (ΣI_n,)."""
        return np.ones(sum(self.shape))

    @functools.cached_property
    def observed_share(self) -> float:
        return self.coverage.mean()

    def counts(self) -> list[Array]:
        """The observed entries of each slice of each mode."""
        shape = self.full_shape
        return [np.rint(p * (math.prod(shape) / len(p))) for p in unpack(self.coverage, shape)]

    # The factors' rows among the processes.

    @property
    def factor_team(self) -> Team:
        """The processes that work on the same models, and can share the work on their factors."""
        return self.peers or self.team

    @property
    def spread(self) -> Spread | None:
        """Set if `shape` and packed vectors have only this process's rows of some modes."""
        return None

    def spread_out(self, modes: Collection[int]) -> Self:
        """The same data, with these modes' rows spread over the processes if that pays."""
        return self

    def factor_team_of(self, mode: int) -> Team:
        """The processes that have the same rows of a factor."""
        return self.factor_team

    def add_rows(self, mode: int, sums: Array) -> Array:
        """Sums over this process's rows of a factor, as sums over all its rows."""
        return sums

    def unit(self, mode: int, factor: Array, old: Array) -> tuple[Array, Array]:
        """The lengths of a factor's vectors, and their directions; the `old` ones where zero."""
        return unit(factor, old)

    def agree(self, value: T) -> T:
        """Process 0's value. Decisions pass through this, lest rounding part the processes."""
        return self.factor_team.broadcast(value)

    # Entry by entry. None of these is collective, but for the sums and the norm.

    def pieces(self) -> Iterator["TensorData"]:
        """This process's entries, in as many parts as it takes to hold them in memory."""
        yield self

    def changed(self, change: Change) -> Self:
        """With a change to every piece. What it does to the norm is not yet `measured`."""
        return cast(Self, change(self))

    def measured(self) -> Self:
        """With the norm of the entries as they are now."""
        norm = norm_of(self.block, self.team)
        return self.replaced(norm=norm or 1.0, is_zero=not norm)

    def tiles(self) -> Iterable[Box]:
        """Boxes of the block that fit the cache."""
        return tiles(whole(self.block.shape), TILE)

    def seen(self, box: Box | EllipsisType = ...) -> Array:
        """Where the block, or a box of it, has data."""
        if self.observed is None:
            return np.broadcast_to(True, self.block[box].shape)
        return self.observed[box]

    def values(self, box: Box) -> Array:
        """A box of the block in the data's units, with NaN where it is missing."""
        measured = np.ldexp(self.block[box].astype(float), self.exponent)
        return np.where(self.seen(box), measured, np.nan)

    def places(self, where: Array, box: Box | None = None) -> list[Array]:
        """The indices of some of the entries of the block or of a box, one array a mode."""
        found = zip(np.nonzero(where), self.box, box or whole(where.shape), strict=True)
        return [index + own.start + side.start for index, own, side in found]

    def along(self, mode: int, values: Array) -> Array:
        """One value for each index of a mode, as an array that broadcasts to the block."""
        raise NotImplementedError

    def model_tiles(
        self, weights: Array, vectors: Array, dtype: DTypeLike | None = None, turn: Turn = (0, 1)
    ) -> Iterator[tuple[Box, Array]]:
        """Yield the block's tiles of a batch of models, in stored units."""
        raise NotImplementedError

    def subtract(self, box: Box, model: Array, out: Array) -> Array:
        """Write one tile of the residual Y − X to `out`."""
        np.subtract(self.block[box], model, out=out)
        return out if self.observed is None else np.multiply(out, self.observed[box], out=out)

    def empty_blocks(self, count: int) -> Array:
        """Room for `count` arrays laid out like the block."""
        if count == 1 and is_fortran(self.block[None]):
            return reverse_modes(np.empty((1, *self.block.shape[::-1]), self.block.dtype))
        return np.empty((count, *self.block.shape), self.block.dtype)

    def slice_sums(self, pieces: Iterable[tuple[Box, Array]]) -> list[Array]:
        """From boxes of the block and their values, one (I_n,) array a mode."""
        sums = np.zeros(sum(self.shape))
        for box, values in pieces:
            self.add_slice_sums(unpack(sums, self.shape), values, box)
        return unpack(self.team.add(sums), self.shape)

    def add_slice_sums(self, sums: list[Array], values: Array, box: Box | None = None) -> None:
        """Add those of the block's values, or of a box's. Not collective."""
        for part, own, side in zip(sums, self.box, box or whole(values.shape), strict=True):
            part[own][side] += values.sum(axis=tuple(range(1, values.ndim)), dtype=float)
            values = values.sum(axis=0, dtype=float)

    def slice_squares(self) -> list[Array]:
        """The sums of the stored entries' squares."""
        return self.slice_sums((b, np.square(self.block[b], dtype=float)) for b in self.tiles())

    # Entry weights.

    @property
    def is_weighted(self) -> bool:
        return self.entry_weights is not None

    def weighed(self, box: Box | EllipsisType, values: Array | float) -> Array:
        """Values for a box, times the entries' weights; zero where data is missing."""
        if self.entry_weights is not None:
            values = values * self.entry_weights[box]
        return np.asarray(values if self.observed is None else values * self.observed[box])

    def reweighted(self, weights: Array | None) -> Self:
        return dataclasses.replace(self, entry_weights=weights)

    def without(self, entries: Array) -> Self:
        """With a weight of zero for some of the block's entries."""
        kept = ~entries
        return self.reweighted(kept if self.entry_weights is None else self.entry_weights * kept)

    # MTTKRP and Gram matrices. With implicit cells, those without weights take gaps for zeros.

    @functools.cached_property
    def contractions(self) -> Contracting:
        """The data's MTTKRPs."""
        return self.contract(self.block[None])

    def contract(self, blocks: Array, room: float = 1.0, norm: float = 0.0) -> Contracting:
        """The MTTKRPs of a batch of arrays laid out like the block, over the data's `norm` or
        another. They may take `room` blocks of memory."""
        raise NotImplementedError

    def own_terms(self, room: float) -> Contracting:
        """The data's MTTKRPs over what this process can reach: its block, or in `components` a
        whole copy. They are not collective."""
        raise NotImplementedError

    def less(self, array: Contractible, weights: Array, parts: Sequence[Array]) -> Contractible:
        """An array of stored values, less one model in every observed cell, stored or not."""
        return Difference(array, weights, parts)

    def cell_sums(self, parts: Sequence[Array], mode: int) -> Array:
        """The MTTKRP of ones in every observed cell, (…, R, I or 1), for data without gaps."""
        sums = [self.add_rows(n, part.sum(axis=-1)) for n, part in enumerate(parts)]
        return product_except(sums, mode)[..., None]

    def grams(self, vectors: Sequence[Array]) -> Iterator[Array | Panels]:
        """Yield Γ of each mode's normal equations, from `vectors` as they are by then."""
        shared = is_high_rank(vectors[0].shape[1], sum(self.shape))

        def gram(part: Array) -> Any:
            return Panels.gram(part, self.factor_team) if shared else part @ part.mT

        products: list[Any] = [None, *map(gram, vectors[1:])]
        for mode in range(len(vectors)):
            if mode:
                products[mode - 1] = gram(vectors[mode - 1])
            yield functools.reduce(operator.mul, products[:mode] + products[mode + 1 :])

    def weighted_grams(self, blocks: Array, parts: Sequence[Array], mode: int) -> Array:
        """Each index's Γ, (B, R, R, I_n), under weights that are laid out like the block."""
        raise NotImplementedError

    def system(
        self, targets: Array, curvatures: Array, parts: Sequence[Array], mode: int, norm: float
    ) -> tuple[Array, Array]:
        """One mode's MTTKRP of the targets over `norm`, and its `weighted_grams`."""
        target = self.contract(targets, norm=norm).mttkrp(parts, mode)
        return target, self.weighted_grams(curvatures, parts, mode)

    def systems(
        self,
        targets: Array,
        curvatures: Array,
        parts: Sequence[Array],
        norm: float,
        by_mode: Sequence[Array] | None = None,
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each mode's `system`, from `parts` as they are by then. The curvatures may be known
        to be the outer product of vectors `by_mode`."""
        return (self.system(targets, curvatures, parts, mode, norm) for mode in range(len(parts)))

    def own_systems(self, parts: Sequence[Array]) -> Iterator[tuple[Array, Array | Panels]]:
        """The same for the data itself, under least squares."""
        return zip(self.contractions.mttkrp_sweep(parts), self.grams(parts), strict=False)

    def weights_by_mode(self) -> list[Array] | None:
        """One vector for each mode, if the weights and the gaps are their outer product."""
        return None

    @property
    def sample(self) -> tuple[Array, "TensorData"]:
        """Observed entries at random places, (n, N), as a vector that every process has. Its
        weights stand for those of all entries."""
        raise NotImplementedError

    def overlaps(self, vectors: Array) -> Array:
        """The inner products of the unit terms over the observed entries, (B, R, R)."""
        parts = enumerate(unpack(vectors, self.shape))
        return product_except([self.add_rows(mode, part @ part.mT) for mode, part in parts])

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        """Yield, mode by mode, the share of each unit term's squared norm within each slice that
        falls on observed entries: (B, K, I_n), or (1,) if it is all."""
        if self.has_implicit_cells or not self.has_gaps:
            yield from itertools.repeat(np.ones(1), len(vectors))
            return
        squares = [vector**2 for vector in vectors]
        for mode, part in enumerate(self.contract(self._mask()).mttkrp_sweep(squares)):
            yield self.norm * part
            squares[mode] = vectors[mode] ** 2

    def _mask(self) -> Array:
        return self.seen()[None].astype(self.block.dtype, order="C")

    def release(self) -> None:
        """Drop any working memory."""

    def checksum(self) -> str:
        """A fingerprint of the entries and the gaps, however they are cut among processes."""
        return f"{self._checksum_of(self.block)}{self.exponent:+d}"

    def checksum_of_weights(self) -> str:
        return "" if self.entry_weights is None else f" {self._checksum_of(self.entry_weights)}"

    def _checksum_of(self, values: Array, salt: Array | None = None) -> str:
        total = hashed_sum(values, self.seen(), self.grid.shape, self.box, salt)
        return f"{sum(self.team.gather(total)) % 2**64:016x}"


def norm_of(block: Array, team: Team) -> float:
    """That of all the team's blocks, in double precision and without a copy."""
    flat = block.ravel(order="K")
    runs = (flat[box].astype(float, copy=False) for box in tiles(whole(flat.shape), TILE))
    return math.sqrt(team.add(np.array([float(sum(run @ run for run in runs))]))[0])
