"""A mode that shares its factor with others. `objective/ties.py` keeps them equal."""

from dataclasses import dataclass, field

from mpiparo.arrays import Array
from mpiparo.kernels.equations import Equations
from mpiparo.objective.constraints.free import Constraint


@dataclass(frozen=True, eq=False)
class TiedMode(Constraint):
    """`tied_to` is the first mode of its group. By itself the mode follows `inner`."""

    tied_to: int = field()
    inner: Constraint
    signed: bool = field()
    penalised: bool = field()
    bounds_only = by_component = False

    def project(self, vectors: Array) -> Array:
        return self.inner.project(vectors)

    def fold(self, vectors: Array) -> Array:
        return self.inner.fold(vectors)

    def improve(self, equations: Equations, factor: Array, passes: int) -> Array:
        return self.inner.improve(equations, factor, passes)

    def roughness(self, vectors: Array) -> Array:
        return self.inner.roughness(vectors)

    @property
    def loose(self) -> Constraint:
        return self.inner.loose

    def locked(self, rank: int) -> Array:
        return self.inner.locked(rank)

    def affinity(self, vectors: Array) -> Array | float:
        return self.inner.affinity(vectors)
