"""A numerical scheme's terms: (R, I + J + K), with each product's three vectors side by side."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import balance, split_weights

T = TypeVar("T")
# Long work yields now and then, so that its caller can mind the clock and the other processes.
Steps: TypeAlias = Generator[None, None, T]


def balanced(terms: Array, shape: Shape) -> Array:
    """The same terms, with the three vectors of each equally long."""
    return balance(*split_weights(terms, shape), 3)


def slices(tensor: Array, mode: int) -> Array:
    """A row for each index of the mode."""
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
