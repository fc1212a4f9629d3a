"""What a solver may ask of its data. A new kind of tensor is one class with these methods.

A batch of B models is its weights (B, R) and its unit vectors, packed as (B, R, ΣI_n). The tensor
has unit norm. Every method is collective, and gives every process the whole answer.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

from mpiparo.arrays import Array, Shape
from mpiparo.data.rows import Spread
from mpiparo.kernels.equations import Equations
from mpiparo.parallel.team import Team
from mpiparo.rank1.target import Contractible

if TYPE_CHECKING:
    from mpiparo.data.dense import Dense

T = TypeVar("T")
# Given a mode, its equations and the factor A (R × I_n, weights included), a factor with a lower
# ⟨A, ΓA⟩ − 2⟨M, A⟩.
FactorUpdate: TypeAlias = Callable[[int, Equations, Array], Array]


class Tensor(Protocol):
    @property
    def shape(self) -> Shape: ...

    @property
    def precision(self) -> float:
        """The machine epsilon of tensor-sized work."""

    @property
    def coverage(self) -> Array:
        """The observed share of each slice, packed: (ΣI_n,)."""

    @property
    def data_shape(self) -> Shape:
        """The shape of the data that this tensor stands for."""

    @property
    def factor_team(self) -> Team:
        """The processes that work on the same models, and can share the work on their factors."""

    @property
    def spread(self) -> Spread | None:
        """Set if `shape` and packed vectors have only this process's rows of some modes."""

    def agree(self, value: T) -> T:
        """Process 0's value. Decisions pass through this, lest rounding part the processes."""

    def errors(self, weights: Array, vectors: Array) -> Array:
        """Each model's relative error; or under a loss or a penalty, the root of its objective."""

    def plain_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        """‖Y − X‖/‖Y‖, of models that have these `errors`."""

    def residual(self, weights: Array, vectors: Array) -> Contractible:
        """The data less one model, (R,) and (R, ΣI_n)."""

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        """The errors, which are near `expected`, and each residual contracted with the vectors of
        all modes but one, packed."""

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        """Update each factor in turn. Returns the new weights, vectors and errors."""

    def shares_seen(self, vectors: Sequence[Array]) -> Iterator[Array]:
        """Yield, mode by mode, the share of each unit term's squared norm
        within each slice that falls on observed entries: (B, K, I_n), or (1,) if it is all."""

    def overlaps(self, vectors: Array) -> Array:
        """The inner products of the unit terms over the observed entries, (B, R, R)."""

    def pair_grams(self, factors: Sequence[Array]) -> Iterator[tuple[int, int, Array]]:
        """For each pair of modes n < m, the Gram matrix of the other modes' factors over the
        observed entries of each fibre: (B, R, R, I_n, I_m), with sizes of 1 if all are alike."""

    def filled(self, weights: Array, vectors: Array) -> "Dense":
        """The tensor, or its core, as entries: with one model's values in any gaps."""

    def release(self) -> None:
        """Drop any working memory."""
