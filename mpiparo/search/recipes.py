"""The stages of each method, as the table in docs/methods.md has them."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from mpiparo.arrays import Shape
from mpiparo.data.subspaces import core_shape
from mpiparo.kernels.hessian import direct_size
from mpiparo.kernels.masked_hessian import solve_cost
from mpiparo.model import Model, is_matrix
from mpiparo.objective.constraints import Constraints, are_bounds, restricted
from mpiparo.objective.ties import Ties
from mpiparo.search import tuning
from mpiparo.search.algebraic import groupings
from mpiparo.search.attempts import UntilExact, WhileInDoubt
from mpiparo.search.stages import Recipe, Stage
from mpiparo.search.starts import LARGEST_GATHERED, LARGEST_MATRIX
from mpiparo.search.stopping import Limits, is_diverging, is_futile, is_swelling
from mpiparo.search.swaps import Swaps
from mpiparo.solvers.als.anderson import AndersonSolver
from mpiparo.solvers.als.descent import DescentSolver
from mpiparo.solvers.als.momentum import AlsSolver
from mpiparo.solvers.als.relaxed import RelaxedSolver
from mpiparo.solvers.epc import EpcSolver
from mpiparo.solvers.gauss_newton import GaussNewtonSolver
from mpiparo.solvers.options import Als, Auto, GaussNewton, Method, Paro
from mpiparo.solvers.paro.overlap import OverlapSolver
from mpiparo.solvers.paro.solver import ParoSolver
from mpiparo.solvers.svd import SvdSolver


def outgrows_sweeps(shape: Shape, rank: int, constraints: Constraints) -> bool:
    """Under a loss a sweep has an R × R matrix for each index, and PARO has none."""
    large = rank**2 * max(shape) > max(tuning.ROOM_BY_INDEX, math.prod(shape))
    return large and all(rule.by_component for rule in constraints)


@dataclass(frozen=True, kw_only=True)
class Task:
    """What decides a recipe. `missing` is the largest share that any slice lacks."""

    method: Method
    shape: Shape
    rank: int
    init: str | Model
    constraints: Constraints
    missing: float
    limits: Limits
    # Another loss than least squares, or entry weights; and whether it is the screen for outliers.
    has_loss: bool = False
    screens: bool = False
    has_ridge: bool = False
    # The count of listed entries, if only those are held.
    entries: int | None = None
    # Under shrinkage, the count of observed entries.
    shrinkage: int | None = None
    # The form of PARO's residue, once the layout has settled it.
    residue: str = "auto"
    # Whether the data is streamed, and the core of any compression that stands in for it.
    is_streamed: bool = False
    sketch: Shape | None = None

    def recipe(self) -> Recipe:
        recipe = self._with_preparation(self._stages())
        # Under such a penalty nothing diverges, so every fit has an end.
        gives_up = () if self.has_ridge or self.shrinkage else recipe.gives_up
        return dataclasses.replace(recipe, rank=self.rank, gives_up=gives_up)

    def _stages(self) -> Recipe:
        method, rules = self.method, self.constraints
        if isinstance(method, Paro):
            return self._alone(Stage("paro", self._paro(method)))
        if isinstance(method, GaussNewton):
            return self._alone(Stage("gn", self._newton(self.shape, ridge=1e-3, decay=0.9)))
        if isinstance(method, Als) and (self.has_loss or self.is_streamed or Ties.of(rules)):
            return self._alone(Stage("als", self._descender(extrapolate=method.extrapolate)))
        if isinstance(method, Als):
            return self._alone(Stage("als", AlsSolver(method.extrapolate)))
        if self.is_streamed:
            if not (self.sketch and are_bounds(rules)):
                return self._by_sweeps()
            return (
                self._wide(method) if self._is_wide and self._is_fresh else self._ordinary(method)
            )
        if self._is_plain and self._is_fresh and is_matrix(self.shape) and not self.has_ridge:
            return self._matrix()
        if self.entries is not None or self.shrinkage:
            return self._by_sweeps()
        if self.has_loss and outgrows_sweeps(self.shape, self.rank, rules):
            return self._alone(Stage("paro", self._paro(Paro(step="overlap"))))
        if self.has_loss or not are_bounds(rules):
            return self._by_sweeps()
        if self._is_wide and self._is_fresh:
            return self._wide(method)
        return self._hard(method) if self._is_hard else self._ordinary(method)

    def _with_preparation(self, recipe: Recipe) -> Recipe:
        if self.init != "epc":
            return recipe
        # Many more sweeps would lead into the very swamps that PARO avoids.
        fit = Stage("als", AlsSolver(), at_most=self._short(10))
        correct = Stage("epc", EpcSolver(), at_most=self._short(20))
        return dataclasses.replace(recipe, prepare=(fit, correct))

    def _alone(self, stage: Stage) -> Recipe:
        return Recipe(init=self.init, finish=stage)

    def _matrix(self) -> Recipe:
        """A matrix has no minimum but its SVD."""
        init = "algebraic" if self.init == "auto" else self.init
        return dataclasses.replace(self._alone(Stage("svd", SvdSolver())), init=init)

    def _ordinary(self, method: Auto) -> Recipe:
        rules, core = self.constraints, self._core(method)
        on = "core " if core else ""
        work = math.prod(core or self.shape) * self.rank * (3 if self.missing else 1)
        misses = min(tuning.MOST_MISSES, tuning.SPARE_WORK // work)
        return Recipe(
            init="algebraic" if self.init == "auto" else self.init,
            core=core,
            attempt=(
                self._sweeps(on + ("hals" if restricted(rules) else "als")),
                self._descent(on + "gn", core if core and self._is_plain else self.shape),
            ),
            retry=WhileInDoubt(misses, self.limits.tol) if self._is_fresh else None,
            finish=Stage("gn", self._finisher()),
            gives_up=(is_futile,),
        )

    def _by_sweeps(self) -> Recipe:
        """For all that Gauss-Newton does not suit: losses, shrinkage, other constraints, lists."""
        rules, dear = self.constraints, bool(self.has_loss or self.missing)
        name = "irls" if self.has_loss else "hals" if restricted(rules) else "als"
        name = "screen" if self.screens else name
        prelude: tuple[Stage, ...] = ()
        if self.entries is None and not self.shrinkage:
            cost = math.prod(self.shape) * (8 if self.has_loss else 3 if self.missing else 1)
            misses = max(1, tuning.SPARE_SWEEPS // (cost * self.rank))
            patience, until_gain = 6, 3e-5
            finish, gives_up = DescentSolver(), is_futile
            if self._reads:
                misses, patience, finish = misses - 1, 3, self._descender(patience=8)
        else:
            cost = (self.shrinkage or self.entries or 1) * (128 if dear else 32)
            misses, patience, until_gain = tuning.SPARE_SWEEPS // (cost * self.rank) - 1, 3, 1e-4
            finish, gives_up = self._descender(patience=5), is_diverging
            ridged = self._short(40) if self._is_fresh and not dear and are_bounds(rules) else 0
            relaxed = RelaxedSolver(first=0.3, fade=0.5)
            prelude = (Stage(f"ridged {name}", relaxed, ridged, 1e-3),)
        swaps = Swaps(first=10) if self._is_fresh else None
        sweeps = Stage(
            name, self._descender(patience=patience), self._short(400), until_gain, swaps
        )
        retry = WhileInDoubt(min(misses, tuning.MOST_MISSES), self.limits.tol, True)
        return Recipe(
            init="algebraic" if self.init == "auto" else self.init,
            attempt=(*prelude, sweeps),
            retry=retry if self._is_fresh else None,
            finish=Stage(name, finish),
            gives_up=(gives_up,),
        )

    def _wide(self, method: Auto) -> Recipe:
        """Sweeps cost a small part of a Gauss-Newton step here, and do most of the work."""
        usual = self._ordinary(method)
        (first, descent), solver = usual.attempt, RelaxedSolver()
        sweeps = Stage(first.name, solver, at_most=self._short(1000), until_gain=5e-4)
        init = "random" if self.init == "auto" else self.init
        gives_up = (*usual.gives_up, is_swelling)
        return dataclasses.replace(usual, init=init, attempt=(sweeps, descent), gives_up=gives_up)

    def _hard(self, method: Auto) -> Recipe:
        explorer = self._paro(method.paro)
        # Gauss-Newton solves more of these from a random model than from PARO's.
        explores = self._is_fresh and method.paro != Paro()
        newton = self._newton(self.shape, ridge=0.02, cg_steps=30, most_cg_steps=30)
        return Recipe(
            init=self.init,
            attempt=(
                Stage("paro", explorer, at_most=self._short(100) if explores else 0),
                Stage("gn", newton, at_most=300, until_gain=1e-2),
            ),
            retry=UntilExact(attempts=8) if self._is_fresh else None,
            finish=Stage("gn", self._finisher(), at_most=500),
        )

    def _sweeps(self, name: str) -> Stage:
        initial_ridge = 300 * min(1, 2 * self.missing) ** 2 if self._is_fresh else 0
        solver = AlsSolver(extrapolate=True, initial_ridge=initial_ridge, patience=2)
        if self.missing:
            return Stage(name, solver, at_most=self._short(30), until_gain=5e-3)
        if restricted(self.constraints):
            return Stage(name, solver, at_most=self._short(100), until_gain=2e-4)
        return Stage(name, solver, at_most=self._short(10), until_gain=1e-3)

    def _descent(self, name: str, shape: Shape) -> Stage:
        # Far from the answer, as without an algebraic start, a stronger ridge avoids swamps.
        ridge = 0.02 if self._is_crowded else 1e-3
        has_few_gaps = 0 < self.missing < tuning.FEW_GAPS
        dearest = tuning.DEAREST_IF_FEW_GAPS if has_few_gaps else tuning.DEAREST_MASKED
        newton = self._newton(shape, dearest, ridge=ridge, decay=0.9, negligible=1e-4, damping=0.03)
        return Stage(name, newton, at_most=500, until_gain=2e-5, swaps=Swaps())

    def _descender(self, **settings: Any) -> DescentSolver:
        return (AndersonSolver if self._reads else DescentSolver)(**settings)

    def _paro(self, options: Paro) -> ParoSolver:
        options = dataclasses.replace(options, residue=self.residue)
        return (OverlapSolver if options.step == "overlap" else ParoSolver)(options)

    def _finisher(self) -> GaussNewtonSolver:
        return self._newton(self.shape, damping=1e-2, cg_steps=50)

    def _newton(
        self, shape: Shape, dearest: int = tuning.DEAREST_MASKED, **settings: Any
    ) -> GaussNewtonSolver:
        choice = self.method.linear_solver if isinstance(self.method, GaussNewton) else "auto"
        if self._is_plain:
            largest = tuning.LARGEST_DIRECT_IF_HARD if self._is_hard else tuning.LARGEST_DIRECT
            cheap = direct_size(shape, self.rank) <= largest
        else:
            cheap = solve_cost(shape, self.rank, bool(self.missing or self.has_loss)) <= dearest
        direct = choice == "direct" or (choice == "auto" and cheap and self.entries is None)
        return GaussNewtonSolver(direct, **settings)

    def _core(self, method: Auto) -> Shape | None:
        if not (method.compress and self._is_fresh) or self.init == "epc" or self.missing:
            return None
        if self.sketch:
            return self.sketch
        # Under constraints a core gives only estimates, and of a matrix only nearly its SVD.
        least = tuning.LARGEST_UNCOMPRESSED if self._is_plain else LARGEST_GATHERED
        large = math.prod(self.shape) > (LARGEST_MATRIX if is_matrix(self.shape) else least)
        return core_shape(self.shape, self.rank) if large else None

    def _short(self, iterations: int) -> int:
        return min(iterations, self.limits.max_iter // 5)

    @property
    def _reads(self) -> bool:
        """Whether every sweep reads the file."""
        return self.is_streamed and not self.sketch

    @property
    def _is_plain(self) -> bool:
        return not (self.missing or self.has_loss or restricted(self.constraints))

    @property
    def _is_fresh(self) -> bool:
        """A given model has found its basin, and exploring would only lead it out again."""
        return not isinstance(self.init, Model)

    @property
    def _is_crowded(self) -> bool:
        """The rank is too high for an algebraic start."""
        return self.rank > 1 and not (is_matrix(self.shape) or groupings(self.shape, self.rank))

    @property
    def _is_wide(self) -> bool:
        """Crowded, and with so many components that their R × R matrices set the pace."""
        return self._is_crowded and self.rank**2 * sum(self.shape) >= tuning.LEAST_WIDE

    @property
    def _is_hard(self) -> bool:
        """Crowded and small, with at most two entries an unknown: local minima abound."""
        small = math.prod(self.shape) <= min(tuning.LARGEST_HARD, 2 * self.rank * sum(self.shape))
        return self._is_crowded and small and not (self._is_wide or restricted(self.constraints))
