"""A mode without any constraint, and so the methods that every constraint has."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.rank1.vectors import unit


class Constraint:
    """Vectors lie along the last axis. A positive multiple of an allowed one must be allowed.

    Unless `among` has chosen some, the axis before that runs over all components.
    """

    # Whether the negative of an allowed vector is allowed.
    signed = True
    # Whether at most the entries' signs are restricted, which Gauss-Newton can follow.
    bounds_only = True
    # Whether each component's vector can be updated by itself, as PARO does.
    by_component = True
    penalised = False
    tied_to: int | None = None

    def columns(self, target: Array, curvature: Array, old: Array) -> Array:
        """Each allowed vector a with the least Σ h a² − 2⟨t, a⟩ + ‖a‖² · roughness."""
        return target / curvature

    def project(self, vectors: Array) -> Array:
        """The nearest allowed vectors."""
        return vectors

    def fold(self, vectors: Array) -> Array:
        """Allowed vectors, none of them zero, to start from."""
        return vectors

    def unit(self, contracted: Array, old: Array) -> tuple[Array, Array]:
        """For a rank-1 step: the largest inner products with allowed unit vectors, and those."""
        return unit(self.project(contracted), old)

    def improve(self, equations: Equations, factor: Array, passes: int) -> Array:
        """For ALS: an allowed factor A with a lower ⟨A, ΓA⟩ − 2⟨M, A⟩. `factor` may be overwritten.

        An iterative method can afford to go over the factor `passes` times.
        """
        return equations.solution()

    def movable(self, factor: Array, descent: Array) -> Array:
        """For Gauss-Newton: the entries that may follow a direction of descent."""
        return np.ones(factor.shape, bool)

    def roughness(self, vectors: Array) -> Array:
        """The penalty on each unit vector, for each unit of its component's squared weight."""
        return np.zeros(vectors.shape[:-1])

    def among(self, components: slice) -> "Constraint":
        """The constraint on a run of the components."""
        return self

    @property
    def loose(self) -> "Constraint":
        """The constraint on a vector that belongs to no component in particular."""
        return self

    def locked(self, rank: int) -> Array:
        """The components whose vectors cannot be replaced one by one."""
        return np.zeros(rank, bool)

    def affinity(self, vectors: Array) -> Array | float:
        """(R, R): how well each place suits each of one model's unit vectors."""
        return 0.0


class Columnwise(Constraint):
    """A constraint that `columns` defines. ALS updates one component's vector at a time."""

    bounds_only = False

    def project(self, vectors: Array) -> Array:
        return self.columns(vectors, np.ones(1), vectors)

    def fold(self, vectors: Array) -> Array:
        return self.project(vectors if self.signed else np.abs(vectors))

    def improve(self, equations: Equations, factor: Array, passes: int) -> Array:
        gram, diagonal = equations.gram, normal.diagonal(equations.gram)
        for r in list(range(factor.shape[1])) * min(passes, 2):
            one = slice(r, r + 1)
            old, curvature = factor[:, one], diagonal[:, one]
            target = equations.target[:, one] - normal.times(gram[:, one], factor) + curvature * old
            old[...] = self.among(one).columns(target, curvature, old)
        return factor
