"""The stages of each method, as docs/methods.md describes them.

Checkpoints refer to stages by position, so changing a list needs a new checkpoint format version.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from mpiparo.arrays import Shape
from mpiparo.model import Model
from mpiparo.search.stages import Entry, Stage
from mpiparo.solvers.als import AlsSolver
from mpiparo.solvers.epc import EpcSolver
from mpiparo.solvers.gauss_newton import GaussNewtonSolver
from mpiparo.solvers.hessian import direct_size
from mpiparo.solvers.options import Als, Auto, GaussNewton, Method, Paro
from mpiparo.solvers.paro import ParoSolver
from mpiparo.tensors.subspaces import half_done

_LARGEST_HARD = 2**16
_LARGEST_CORE = 2**22
_LARGEST_DIRECT = 160
_LARGEST_UNCOMPRESSED = 2**13
# Entries times rank, up to which further rounds cost only seconds.
_MOST_WORK_FOR_ROUNDS = 2**21
_FURTHER_ROUNDS = 3


@dataclass(frozen=True)
class Recipe:
    """What decides the stages. Their number and kinds do not depend on `max_iter`."""

    method: Method
    shape: Shape
    rank: int
    init: str | Model
    nonneg: tuple[int, ...]
    masked: bool
    max_iter: int

    def core_shape(self) -> Shape | None:
        """The size of the Tucker core to begin on, if that is worth making."""
        wanted = isinstance(self.method, Auto) and self.method.compress
        plain = self.init in ("random", "svd") and not (self.masked or self.nonneg or self._is_hard)
        size = math.prod(self.shape)
        if not (wanted and plain and size > _LARGEST_UNCOMPRESSED):
            return None
        largest = min(size // 6, _LARGEST_CORE)
        largest_copy = max(2 * _LARGEST_CORE, 32 * self.rank * sum(self.shape))
        # Noise hides parts of the factors beyond the first R singular vectors, so more is better.
        for width in 2 * self.rank + 2, 3 * self.rank // 2 + 2:
            sizes = tuple(min(length, width, size // length) for length in self.shape)
            if math.prod(sizes) <= largest and half_done(self.shape, sizes) <= largest_copy:
                return sizes
        return None

    def stages(self) -> list[Stage]:
        method = self.method
        if isinstance(method, Paro):
            stages = [Stage("paro", ParoSolver(method, self.nonneg))]
        elif isinstance(method, Als):
            stages = [Stage("als", AlsSolver(method.extrapolate, self.nonneg))]
        elif isinstance(method, GaussNewton):
            stages = [Stage("gn", self._newton(self.shape, ridge=1e-3, decay=0.9))]
        else:
            stages = self._auto(method)
        if self.init != "epc":
            return stages
        # Many more sweeps would lead into the very swamps that PARO avoids.
        fit = Stage("als", AlsSolver(), self._short(10))
        return [fit, Stage("epc", EpcSolver(), self._short(20)), *stages]

    @property
    def _is_hard(self) -> bool:
        """Small, with a rank that at most one factor can carry: swamps and local minima abound."""
        lengths = sorted(length for length in self.shape if length > 1)
        crowded = len(lengths) > 2 and self.rank > lengths[-2]
        return crowded and math.prod(self.shape) <= _LARGEST_HARD

    def _auto(self, method: Auto) -> list[Stage]:
        explorer = ParoSolver(method.paro, self.nonneg)
        kicked = Stage(
            "paro", explorer, self._short(100 if self._is_hard else 20), entry=Entry.KICKED
        )
        if self.nonneg:
            return self._nonnegative(kicked)
        return self._hard(kicked) if self._is_hard else self._ordinary(kicked)

    def _ordinary(self, kicked: Stage) -> list[Stage]:
        explore = Stage("paro", kicked.solver, self._short(5) * self._is_fresh)
        # With gaps the Gauss-Newton matrix is only approximate, and extrapolated sweeps gain more.
        sweeps = 1000 if self.masked else self._short(10) * self._is_fresh
        settle = Stage("als", AlsSolver(True, exchanges=True), sweeps, 2e-5)
        descend, core = self._descent(self.shape), self.core_shape()
        again = [kicked, settle, descend] * self._further_rounds
        finish = Stage("gn", self._finisher(), entry=Entry.BEST)
        if core is not None:
            first = [
                dataclasses.replace(stage, name=f"core {stage.name}", compressed=True)
                for stage in (explore, settle, self._descent(core))
            ]
            polish = [dataclasses.replace(finish, budget=30, tol=1e-4)] if again else []
            return [*first, *polish, *again, finish]
        if again:
            return [explore, settle, descend, *again, finish]
        return [explore, settle, Stage("gn", descend.solver)]

    def _hard(self, kicked: Stage) -> list[Stage]:
        """PARO and a slowly decaying ridge, again after a kick for starts not yet exact."""
        explore = Stage("paro", kicked.solver, kicked.budget * self._is_fresh)
        newton = self._newton(self.shape, ridge=0.02, cg_steps=30, most_cg_steps=30)
        descend = Stage("gn", newton, 300, 1e-2)
        finish = Stage("gn", self._finisher(), 500, entry=Entry.BEST)
        return [explore, descend, *[kicked, descend] * self._further_rounds, finish]

    def _nonnegative(self, kicked: Stage) -> list[Stage]:
        """HALS comes first: from a random start, PARO sends every term after the data's mean."""
        solver = AlsSolver(True, self.nonneg, exchanges=True)
        descend = Stage("hals", solver, 500, 1e-4, quick=100)
        again = [kicked, descend] * self._further_rounds
        return [*([descend, *again] if again else []), Stage("hals", solver, entry=Entry.BEST)]

    @property
    def _is_fresh(self) -> bool:
        """A given model has found its basin, and exploring would only lead it out again."""
        return not isinstance(self.init, Model)

    @property
    def _further_rounds(self) -> int:
        cheap = math.prod(self.shape) * self.rank <= _MOST_WORK_FOR_ROUNDS
        return _FURTHER_ROUNDS * (self._is_fresh and (cheap or self._is_hard))

    def _descent(self, shape: Shape) -> Stage:
        newton = self._newton(shape, ridge=1e-3, decay=0.9, damping=0.03, exchanges=True)
        return Stage("gn", newton, 500, 5e-5, quick=25)

    def _finisher(self) -> GaussNewtonSolver:
        return self._newton(self.shape, damping=1e-2, cg_steps=50)

    def _short(self, budget: int) -> int:
        return min(budget, self.max_iter // 5)

    def _newton(self, shape: Shape, **settings: Any) -> GaussNewtonSolver:
        choice = self.method.linear_solver if isinstance(self.method, GaussNewton) else "auto"
        small = direct_size(shape, self.rank) <= _LARGEST_DIRECT
        return GaussNewtonSolver(choice == "direct" or (choice == "auto" and small), **settings)
