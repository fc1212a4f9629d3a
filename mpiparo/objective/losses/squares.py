"""Least squares, and so the methods that every loss has."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.objective.losses.noise import Noise

# The values, the derivatives, and the data less what the model stands for.
Expansion: TypeAlias = tuple[Array, Array, Array | float, Array]


@dataclass(frozen=True)
class Loss:
    """ℓ(y, x) = ½(y − x)². Methods get a tile of the data y, and of a batch of models x.

    `scale` is the residual's robust scale for a loss that `follows_residual`, and otherwise the
    data's mean magnitude.
    """

    name: ClassVar[str] = "squares"
    # The power of the data's unit that the loss has.
    degree: ClassVar[int] = 2
    in_logits: ClassVar[bool] = False
    needs_positive_model: ClassVar[bool] = False
    follows_residual: ClassVar[bool] = False
    follows_dispersion: ClassVar[bool] = False
    is_robust: ClassVar[bool] = False
    # Whether a model far above the data costs so little that it may be the best.
    is_lenient: ClassVar[bool] = False
    # For a loss whose threshold follows the scale.
    threshold_in_scales: ClassVar[float] = 0.0
    # A slice may be an outlier once the root of its mean loss is this many times the expected.
    outlying_level: ClassVar[float] = 4.0
    # The range of the data, and the message's words for it.
    lowest: ClassVar[float] = float("-inf")
    highest: ClassVar[float] = float("inf")
    takes: ClassVar[str] = "numbers"

    def __str__(self) -> str:
        return self.name

    def given(self, setting: float) -> "Loss":
        """The loss with the number that a user has put after its name and a colon."""
        raise InputError(f"--loss {self.name} takes no number. Leave out :{setting:g}.")

    @property
    def is_open(self) -> bool:
        """Whether it has a dispersion that is yet to be estimated."""
        return False

    def dispersion_score(self, y: Array, x: Array, dispersion: float, leverage: float) -> Array:
        """The log-likelihood's derivative by log φ, for entries of this mean leverage."""
        raise NotImplementedError

    def described(self) -> dict[str, Any]:
        return {"loss": str(self)}

    @property
    def least_outlier(self) -> float:
        """A threshold that the user has set; 0 if there is none."""
        return 0.0

    def for_data_over(self, power_of_two: int) -> Self:
        """The same loss, for data that has been divided by 2 to this power."""
        return self

    def typical_curvature(self, magnitude: float, square: float) -> float:
        """About ℓ″, for data of this mean magnitude and mean square."""
        return 1.0

    def noise(self, magnitude: float, square: float, norm: float, count: float) -> Noise:
        """For `count` readings, whose errors are relative to `norm`."""
        return Noise(self.typical_curvature(magnitude, square))

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return (y - x) ** 2 / 2

    def beyond_floor(self, y: Array, x: Array, scale: Array) -> Array:
        """For one model that must be positive: what `values` leaves out, so as to stay finite."""
        return 0 * x

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array | float]:
        """−ℓ′, and the curvature of a parabola that is safe to step along."""
        return y - x, 1.0

    def expansion(self, y: Array, x: Array, scale: Array, rough: bool) -> Expansion:
        """All that a sweep needs. If `rough`, logarithms and the like need only seven digits.

        Most processors take those several times as fast in single precision.
        """
        if type(self) is Loss:
            return np.square(residual := y - x) / 2, residual, 1.0, residual
        return self.values(y, x, scale), *self.derivatives(y, x, scale), y - self.expected(x)

    def residuals(self, y: Array, x: Array, scale: Array) -> Array:
        """Where a model lacks something: like −ℓ′, and not ruled by single entries."""
        return self.derivatives(y, x, scale)[0]

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        """The x that minimises step · ℓ(y, x) + ½(x − v)². A step may be zero."""
        return (v + step * y) / (1 + step)

    def expected(self, x: Array) -> Array:
        """The data that a model's entries stand for."""
        return x

    def linearised(self, y: Array) -> Array:
        """Values whose least-squares model is a fair start."""
        return y


LOSS = SQUARES = Loss()
