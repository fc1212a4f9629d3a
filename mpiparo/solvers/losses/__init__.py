"""How PARO scores a misfit d = y − x. A new loss ℓ(d) is one file with the methods of `Loss`.

PARO moves the components along f − prox_{gℓ}(f), entry by entry, where f is its residue and g is
γR. A loss gives that as `slope` times `bend`, so that a linear one needs no pass over f.
"""

from collections.abc import Callable
from typing import Protocol

from mpiparo.arrays import Array


class Loss(Protocol):
    """Arrays have a batch of starts as their first size, and are in the data's stored units."""

    def total(self, misfit: Array) -> Array:
        """2 Σ ℓ over a tile, for each start."""

    def slope(self, gamma_r: Array) -> Array:
        """The linear factor, for each start."""

    def bend(self, gamma_r: Array) -> Callable[[Array], object] | None:
        """The rest, as a function that changes a piece of f in place; None if there is no rest."""
