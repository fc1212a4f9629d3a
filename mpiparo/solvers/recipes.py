"""The stages of each method. docs/methods.md gives the measurements behind the budgets."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from mpiparo.arrays import Shape
from mpiparo.model import Model
from mpiparo.solvers.als import AlsSolver
from mpiparo.solvers.epc import EpcSolver
from mpiparo.solvers.gauss_newton import GaussNewtonSolver
from mpiparo.solvers.hessian import direct_size
from mpiparo.solvers.options import Als, Auto, GaussNewton, Method, Paro
from mpiparo.solvers.paro import ParoSolver
from mpiparo.solvers.stages import Entry, Stage

_LARGEST_HARD = 2**16
_LARGEST_CORE = 2**22
_LARGEST_DIRECT = 160
_LARGEST_UNCOMPRESSED = 2**13
# Entries times rank, up to which further rounds take a user's time only in seconds.
_MOST_WORK_FOR_ROUNDS = 2**21
_ROUNDS = 4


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
        if (
            not wanted
            or self.init not in ("random", "svd")
            or self.masked
            or self.nonneg
            or self._is_hard()
        ):
            return None
        size = math.prod(self.shape)
        # Noise hides parts of the factors beyond the first R singular vectors, so more is better.
        for width in 2 * self.rank + 2, 3 * self.rank // 2 + 2:
            sizes = tuple(min(length, width, size // length) for length in self.shape)
            if size > _LARGEST_UNCOMPRESSED and math.prod(sizes) <= min(size // 6, _LARGEST_CORE):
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
        fit = Stage("als", AlsSolver(), self._short(100), 1e-6)
        return [fit, Stage("epc", EpcSolver(), self._short(20)), *stages]

    def _is_hard(self) -> bool:
        """Small, with a rank that at most one factor can carry: swamps and local minima abound."""
        lengths = sorted(length for length in self.shape if length > 1)
        crowded = len(lengths) > 2 and self.rank > lengths[-2]
        return crowded and math.prod(self.shape) <= _LARGEST_HARD

    def _auto(self, method: Auto) -> list[Stage]:
        # A given model has found its basin, and exploring would only lead it out again.
        fresh = not isinstance(self.init, Model)
        explore = Stage("paro", ParoSolver(method.paro, self.nonneg), self._short(5) * fresh)
        sweeps = AlsSolver(True, self.nonneg, exchanges=True)
        if self.nonneg:
            return [explore, Stage("hals", sweeps)]
        kicked = dataclasses.replace(explore, entry=Entry.KICKED)
        if self._is_hard():
            return self._hard(dataclasses.replace(kicked, budget=self._short(100)), fresh)
        # With gaps the Gauss-Newton matrix is only approximate, and extrapolated sweeps gain more.
        settle = Stage("als", sweeps, 1000 if self.masked else self._short(10) * fresh, 2e-5)
        core = self.core_shape()
        stages = [explore, settle, self._descent(core or self.shape)]
        if core is not None:
            stages = [
                dataclasses.replace(s, name=f"core {s.name}", compressed=True) for s in stages
            ]
        finish = Stage("gn", self._finisher(), entry=Entry.BEST)
        if not fresh or math.prod(self.shape) * self.rank > _MOST_WORK_FOR_ROUNDS:
            return [*stages, finish] if core else [*stages[:-1], Stage("gn", stages[-1].solver)]
        polish = [dataclasses.replace(finish, budget=30, tol=1e-4)] if core else []
        again = [
            dataclasses.replace(kicked, budget=self._short(20)),
            settle,
            self._descent(self.shape),
        ]
        return [*stages, *polish, *again * (_ROUNDS - 1), finish]

    def _hard(self, kicked: Stage, fresh: bool) -> list[Stage]:
        """PARO and a slowly decaying ridge, again after a kick for starts not yet exact."""
        first = dataclasses.replace(kicked, entry=Entry.LATEST, budget=kicked.budget * fresh)
        newton = self._newton(self.shape, ridge=0.02, cg_steps=30, most_cg_steps=30)
        descend = Stage("gn", newton, 300, 1e-2)
        finish = Stage("gn", self._finisher(), 500, entry=Entry.BEST)
        return [first, descend, *[kicked, descend] * (_ROUNDS - 1), finish]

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
