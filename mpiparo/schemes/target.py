"""The tensor that a scheme must equal, and the forms of it that the numerical work needs."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from mpiparo import problems
from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.errors import InputError
from mpiparo.schemes.symmetry import generators
from mpiparo.schemes.terms import slices

# Dense systems in the sum of the modes' squared sizes, and in all coefficients, must stay small.
LONGEST_MODE = 32
MOST_COEFFICIENTS = 8000
# Rounding must be able to tell a fraction from its neighbours beside the largest entry.
LARGEST_ENTRY = 10**6


@dataclass(frozen=True, eq=False)
class Target:
    """Three modes of integers."""

    entries: Array

    @classmethod
    def of(cls, values: Array, name: str) -> "Target":
        """Check a tensor. `name` is what messages call it."""
        check_shape(values.shape, name)
        _check_entries(values.astype(float), name)
        entries = values.astype(np.int64)
        entries.flags.writeable = False
        return cls(entries)

    @classmethod
    def of_product(cls, m: int, n: int, p: int) -> "Target":
        """The product of an m × n and an n × p matrix."""
        name = f"the tensor of the product <{m},{n},{p}>"
        check_shape((m * n, n * p, m * p), name)
        return cls.of(problems.matmul(m, n, p).tensor(), name)

    @property
    def shape(self) -> Shape:
        return self.entries.shape

    @functools.cached_property
    def spans(self) -> Shape:
        """How many of each mode's slices are independent."""
        return tuple(int(np.linalg.matrix_rank(slices(self.entries, mode))) for mode in range(3))

    def check_rank(self, rank: int) -> None:
        """Refuse a rank that no scheme has, that none needs, or that is beyond the search."""
        least = max(self.spans)
        plain = min(int(self.entries.any(axis=mode).sum()) for mode in range(3))
        what = f"the rank is {rank}, but {title(self.entries)}"
        if rank < least:
            raise InputError(f"{what} has {least} independent slices. Give at least {least}.")
        if rank > plain:
            raise InputError(f"{what} takes {plain} products with no trick. Give at most {plain}.")
        self.check_size(rank)

    def check_size(self, rank: int) -> None:
        if (count := rank * sum(self.shape)) > MOST_COEFFICIENTS:
            raise InputError(
                f"a scheme of rank {rank} for {title(self.entries)} has {count} coefficients, and "
                f"the search takes {MOST_COEFFICIENTS} at most. Give a smaller problem."
            )

    @functools.cached_property
    def unit(self) -> int:
        """What the entries are divided by, so that a scheme's coefficients come out near 1."""
        sizes = np.abs(self.entries[self.entries != 0])
        return int(max(sizes.min(), sizes.max() // 8))

    @functools.cached_property
    def values(self) -> Array:
        """The entries in that unit."""
        return self.entries / self.unit

    @functools.cached_property
    def symmetries(self) -> Array:
        return generators(self.values)


def check_shape(shape: Shape, name: str) -> None:
    if len(shape) != 3:
        raise InputError(
            f"{name} has {len(shape)} modes. A scheme needs three: two for the factors, and one "
            "for their product."
        )
    if max(shape) > LONGEST_MODE:
        raise InputError(
            f"{name} is {format_shape(shape)}, which is too large for a scheme. "
            f"Give a tensor with at most {LONGEST_MODE} indices a mode."
        )


def _check_entries(values: Array, name: str) -> None:
    if np.isnan(values).any():
        raise InputError(f"{name} has missing entries. Fill them in, or give --absent zero.")
    faults = {
        f"Give entries of size {LARGEST_ENTRY} at most.": np.abs(values) > LARGEST_ENTRY,
        "Give integers, by clearing any denominators.": values != np.rint(values),
    }
    for remedy, faulty in faults.items():
        if faulty.any():
            index = tuple(np.argwhere(faulty)[0].tolist())
            raise InputError(f"{name} has {float(values[index])!r} at {index}. {remedy}")
    if not values.any():
        raise InputError(f"{name} is all zero, and needs no product. Give another tensor.")


def title(entries: Array) -> str:
    if (sizes := matrix_sizes(entries)) is None:
        return f"a {format_shape(entries.shape)} tensor"
    m, n, p = sizes
    return f"the product of {m}x{n} and {n}x{p} matrices"


def sizes_for(shape: Shape) -> tuple[int, int, int] | None:
    """The (m, n, p) for which `problems.matmul` has this shape, if any."""
    volume = math.isqrt(math.prod(shape))
    p, m, n = (volume // size for size in shape)
    return (m, n, p) if (m * n, n * p, m * p) == shape else None


def matrix_sizes(entries: Array) -> tuple[int, int, int] | None:
    """The (m, n, p) for which `problems.matmul` has these entries, if any."""
    sizes = sizes_for(entries.shape)
    return sizes if sizes and np.array_equal(entries, problems.matmul(*sizes).tensor()) else None
