"""A mode without any constraint, and so the methods that every constraint has."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.vectors import unit
from mpiparo.tensors.equations import Equations


class Constraint:
    """Vectors lie along the last axis. A positive multiple of an allowed one must be allowed."""

    # Whether the negative of an allowed vector is allowed.
    signed = True

    def project(self, vectors: Array) -> Array:
        """The nearest allowed vectors."""
        return vectors

    def fold(self, vectors: Array) -> Array:
        """Allowed vectors of about the same length, to start from."""
        return vectors

    def unit(self, contracted: Array, old: Array) -> tuple[Array, Array]:
        """For a rank-1 step: the largest inner products with allowed unit vectors, and those."""
        return unit(contracted, old)

    def improve(self, equations: Equations, factor: Array, passes: int) -> Array:
        """For ALS: an allowed factor A with a lower ⟨A, ΓA⟩ − 2⟨M, A⟩. `factor` may be overwritten.

        An iterative method can afford to go over the factor `passes` times.
        """
        return equations.solution()

    def movable(self, factor: Array, descent: Array) -> Array:
        """For Gauss-Newton: the entries that may follow a direction of descent."""
        return np.ones(factor.shape, bool)
