"""The paper's starts: leading singular vectors, and sequential projection and truncation.

The sequential start (TT-SVD with all ranks 1) takes one mode's leading singular vector, contracts
the tensor with it, and goes on to the next mode. The result depends on the order of the modes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from mpiparo.arrays import Array, Shape


class Projectable(Protocol):
    """A tensor that can give singular vectors and be contracted, wherever its entries live."""

    @property
    def shape(self) -> Shape:
        """The size of each mode."""

    def leading_vectors(self, mode: int, count: int) -> Array:
        """The leading left singular vectors of an unfolding, as rows: (count, I_mode)."""

    def contracted(self, mode: int, vector: Array) -> "Projectable":
        """The tensor contracted with a vector in one mode, which stays as a mode of size 1."""


def svd_start(tensor: Projectable) -> list[Array]:
    """The leading left singular vector of every unfolding, each of shape (1, 1, I_n)."""
    return [tensor.leading_vectors(mode, 1)[None] for mode in range(len(tensor.shape))]


def mode_orders(order: int, cap: int = 24) -> list[tuple[int, ...]]:
    """Every order of the modes or, if there are more than `cap`, that many evenly spaced ones."""
    total = math.factorial(order)
    if total <= cap:
        return list(itertools.permutations(range(order)))
    return [_permutation(order, i * (total - 1) // max(1, cap - 1)) for i in range(cap)]


def _permutation(order: int, index: int) -> tuple[int, ...]:
    """The permutation at this place in lexicographic order."""
    left, chosen = list(range(order)), []
    while left:
        place, index = divmod(index, math.factorial(len(left) - 1))
        chosen.append(left.pop(place))
    return tuple(chosen)


def sequential_starts(tensor: Projectable, orders: Sequence[Sequence[int]]) -> list[Array]:
    """The sequential start for each order of the modes, as arrays (1, len(orders), I_n).

    Orders that begin alike share that work, and at most one contracted tensor per depth is alive.
    """
    starts = [np.empty((1, len(orders), size)) for size in tensor.shape]
    for mode, members, vector in _descend(tensor, dict(enumerate(orders))):
        starts[mode][0, members] = vector
    return starts


def _descend(
    tensor: Projectable, orders: dict[int, Sequence[int]]
) -> Iterator[tuple[int, list[int], Array]]:
    """Yield each vector with its mode and its starts, given the modes left for each start."""
    for mode in sorted({modes[0] for modes in orders.values()}):
        members = [start for start, modes in orders.items() if modes[0] == mode]
        vector = tensor.leading_vectors(mode, 1)[0]
        yield mode, members, vector
        if len(orders[members[0]]) > 1:
            rest = {start: orders[start][1:] for start in members}
            yield from _descend(tensor.contracted(mode, vector), rest)
