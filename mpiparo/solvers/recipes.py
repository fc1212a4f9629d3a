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
        sizes = tuple(min(length, self.rank * 3 // 2 + 2, size // length) for length in self.shape)
        small = math.prod(sizes) <= min(size // 6, _LARGEST_CORE)
        return sizes if small and size > _LARGEST_HARD else None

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
        explore = Stage("paro", ParoSolver(method.paro, self.nonneg), self._short(10))
        if isinstance(self.init, Model):
            # The user's model has found its basin, and PARO would only lead it out again.
            explore = dataclasses.replace(explore, budget=0)
        if self.nonneg:
            return [explore, Stage("hals", AlsSolver(True, self.nonneg))]
        finish = Stage("gn", self._newton(self.shape, damping=1e-2), entry=Entry.BEST)
        if self._is_hard():
            return [*self._rounds(explore), dataclasses.replace(finish, budget=500)]
        if (core := self.core_shape()) is None:
            return [explore, Stage("gn", self._newton(self.shape, ridge=1e-3, decay=0.9))]
        newton = self._newton(core, ridge=1e-3, decay=0.9)
        return [
            Stage("core paro", explore.solver, self._short(30), compressed=True),
            Stage("core gn", newton, 1000, 1e-4, compressed=True),
            finish,
        ]

    def _rounds(self, explore: Stage) -> list[Stage]:
        """PARO and a slowly decaying ridge, again after a kick for starts not yet exact."""
        again = dataclasses.replace(explore, budget=self._short(100), entry=Entry.KICKED)
        first = dataclasses.replace(explore, budget=explore.budget and again.budget)
        descend = Stage("gn", self._newton(self.shape, ridge=0.02), 300, 1e-2)
        return [first, descend, *[again, descend] * (_ROUNDS - 1)]

    def _short(self, budget: int) -> int:
        return min(budget, self.max_iter // 5)

    def _newton(self, shape: Shape, **settings: Any) -> GaussNewtonSolver:
        choice = self.method.linear_solver if isinstance(self.method, GaussNewton) else "auto"
        small = direct_size(shape, self.rank) <= _LARGEST_DIRECT
        return GaussNewtonSolver(choice == "direct" or (choice == "auto" and small), **settings)
