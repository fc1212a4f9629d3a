"""What an error under some loss says about the size of the noise."""

from dataclasses import dataclass

from mpiparo.arrays import Array


@dataclass(frozen=True)
class Noise:
    """An error e is worth as much as squared residuals that sum to (scale · e²)^power.

    `variance` is that of one reading, if the loss itself decides it. The tensor has unit norm.
    """

    scale: float = 1.0
    power: int = 1
    variance: float | None = None

    def squares(self, errors: Array) -> tuple[Array, Array]:
        """Those sums, and their derivatives by the squared errors."""
        base = self.scale * errors**2
        return base**self.power, self.power * self.scale * (base + 1e-100) ** (self.power - 1)

    def errors(self, squares: Array) -> Array:
        return (squares ** (1 / self.power) / self.scale) ** 0.5
