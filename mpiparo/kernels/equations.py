"""The normal equations ΓA = M of one mode, whose solution the processes share where it pays.

Every method is collective over the factor_team. `kernels.normal` describes Γ.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels import normal
from mpiparo.kernels.factor_team import FactorTeam
from mpiparo.kernels.packing import inner
from mpiparo.kernels.panels import Panels

# The multiplications above which a mode's indices are shared out.
_LEAST_SHARED = 2**22


@dataclass(frozen=True, eq=False)
class Equations:
    """`shift`, a number or (B, R), is added to the diagonal of `plain` to give Γ."""

    plain: Array | Panels
    target: Array
    factor_team: FactorTeam
    shift: Array | float = 0.0

    def pulled(self, shift: Array | float, addition: Array) -> Self:
        """With more on Γ's diagonal, and more in M."""
        return dataclasses.replace(self, shift=self.shift + shift, target=self.target + addition)

    def pulled_by_index(self, shifts: Array) -> Self:
        """With (B, R, I) more on the diagonals of the indices' plain matrices."""
        plain = self.plain.whole() if isinstance(self.plain, Panels) else self.plain
        shape = *plain.shape[:3], shifts.shape[-1]
        own = np.array(
            np.broadcast_to(plain if plain.ndim == 4 else plain[..., None], shape), float
        )
        np.einsum("brri->bri", own)[...] += shifts
        return dataclasses.replace(self, plain=own)

    def stiffened(self, times: Array, factor: Array) -> Self:
        """With the plain matrix (B,) times as large, and the same slope at `factor`."""
        if (times == 1).all():
            return self
        plain = self.plain.whole() if isinstance(self.plain, Panels) else self.plain
        target = self.target + (times - 1)[:, None, None] * normal.times(plain, factor)
        return dataclasses.replace(self, plain=(plain.T * times).T, target=target)

    @functools.cached_property
    def gram(self) -> Array:
        plain = self.plain.whole() if isinstance(self.plain, Panels) else self.plain
        return normal.shifted(plain, self.shift)

    @property
    def diagonal(self) -> Array:
        """That of the plain matrix, as (B, R, I or 1)."""
        # Panels come only from unit vectors.
        return np.ones((1, 1, 1)) if isinstance(self.plain, Panels) else normal.diagonal(self.plain)

    def energy(self, factor: Array) -> Array:
        """⟨A, ΓA⟩, for the plain matrix."""
        if isinstance(self.plain, Panels):
            products = self.plain * Panels.gram(factor, self.factor_team)
            return products.total()
        return inner(normal.times(self.plain, factor), factor)

    def solution(self) -> Array:
        if isinstance(self.plain, Panels):
            size, shift = self.target.shape[2], np.broadcast_to(self.shift, self.target.shape[:2])
            mine = self.plain.factorised(shift).solve(self.target[..., self.factor_team.mine(size)])
            found = self.factor_team.joined(mine, 2, size)
            # Rounding can spoil a singular matrix's definiteness, and that spreads to every row.
            if np.isfinite(found[:, 0]).all():
                return found
        rank = self.target.shape[1]
        return self.by_index(normal.solve, rank if self.gram.ndim == 4 else 1)

    def by_index(self, work: Callable[..., Array], products: float, *more: Array) -> Array:
        """work(Γ, M, *more), which treats each index apart and costs so many products ΓA."""
        _, rank, size = self.target.shape
        if products * rank**2 * size < _LEAST_SHARED or products * rank < 64:
            return work(self.gram, self.target, *more)
        mine = self.factor_team.mine(size)
        gram = self.gram if self.gram.ndim == 3 else self.gram[..., mine]
        parts = (np.ascontiguousarray(array[..., mine]) for array in (self.target, *more))
        return self.factor_team.joined(work(gram, *parts), 2, size)
