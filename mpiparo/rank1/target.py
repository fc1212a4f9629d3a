"""What the rank-1 methods need to know of the tensor that they approximate."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from mpiparo.arrays import Array


class Contractible(Protocol):
    """A tensor that can be contracted with a batch of vectors, wherever its entries live.

    Vectors are float64, one array of shape (B, K, I_n) per mode: B × K independent problems.
    If the tensor is distributed the calls are collective, so callers must not skip one on
    grounds that another process may not share.
    """

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        """Yield t_0, …, t_{N-1}: the tensor contracted with every vector but the n-th, (B, K, I_n).

        Each t_n is a new array, made from the vectors as they are when it is asked for. After
        receiving t_n the caller may replace `vectors[n]`, and no other.
        """


class Target(Contractible, Protocol):
    """The same, for the methods that work within two directions of each mode."""

    def project(self, pairs: Sequence[Array]) -> Array:
        """The tensor multiplied in each mode by two vectors: (B, K, 2, I_n) to (B, K, 2, …, 2)."""
