"""What PARO needs of its residue, in whatever form that is kept.

With the residual d = y − Σ_r x_r, the paper's recurrence for the residue is e = μ f / R, where

    f ← μ_old f − d_old + 2 d.

Keeping f rather than e lets μ be chosen after the error ‖d‖ is known, with no further pass.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeAlias

from mpiparo.arrays import Array
from mpiparo.rank1.target import Contractible

# Given f, updates a run of the components.
Update: TypeAlias = Callable[[Contractible, slice], None]


class Residue(Protocol):
    """f for a batch of starts. Methods are collective."""

    def advance(
        self, weights: Array, vectors: Array, mu: Array | None, measure: bool = False
    ) -> tuple[Array, Array]:
        """Take up new models. Without `mu`, f is left as it is.

        Returns their errors and, if asked to `measure` it, ‖d − d_old‖².
        """

    def restart(self, which: Array, mu: Array) -> None:
        """Set f = d, which zeroes the dual variables, for the starts marked true."""

    def solve(self, update: Update, outputs: Sequence[Array]) -> None:
        """Have every component updated. All get the `outputs`, (B, R, …), that `update` writes."""

    def select(self, which: Array) -> Self:
        """The starts marked true."""

    def join(self, other: Self) -> Self:
        """Two batches as one."""

    def save(self) -> Array:
        """This process's part of f, (B, …), for a checkpoint."""

    def load(self, blocks: Array) -> None:
        """The inverse of `save`."""
