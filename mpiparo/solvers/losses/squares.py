"""Least squares: ℓ(d) = d²/2."""

from mpiparo.arrays import Array
from mpiparo.kernels.rebuild import squared_norms


class Squares:
    def total(self, misfit: Array) -> Array:
        return squared_norms(misfit)

    def slope(self, gamma_r: Array) -> Array:
        """The paper's μ."""
        return gamma_r / (1 + gamma_r)

    def bend(self, gamma_r: Array) -> None:
        return None
