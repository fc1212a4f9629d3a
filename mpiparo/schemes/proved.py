"""The coefficients of a scheme, and their proof. Its texts and files depend on these alone."""

import functools
import numbers
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.checks import listed
from mpiparo.errors import InputError
from mpiparo.schemes.rows import Rows, first_mismatch
from mpiparo.schemes.target import Target, matrix_sizes


@dataclass(frozen=True, eq=False, repr=False)
class ProvedScheme:
    """Making one proves it, so there is no other kind. `Scheme` describes the fields to users."""

    tensor: Array
    u: Rows
    v: Rows
    w: Rows

    def __post_init__(self) -> None:
        tensor = Target.of(np.asarray(self.tensor), "the scheme's tensor").entries
        u, v, w = map(_checked, "uvw", (self.u, self.v, self.w), tensor.shape)
        if not len(u) == len(v) == len(w):
            raise InputError(
                f"u, v and w have {len(u)}, {len(v)} and {len(w)} rows. Give each one per product."
            )
        if (index := first_mismatch(tensor, u, v, w)) is not None:
            raise InputError(
                f"the products do not add up to the tensor's entry at {index}, so this is no "
                "scheme. Correct the coefficients, or search again."
            )
        vars(self).update(tensor=tensor, u=u, v=v, w=w)

    @property
    def shape(self) -> Shape:
        return self.tensor.shape

    @property
    def rank(self) -> int:
        """The number of products."""
        return len(self.u)

    @functools.cached_property
    def sizes(self) -> tuple[int, int, int] | None:
        """(m, n, p), if the tensor is that of `problems.matmul`."""
        return matrix_sizes(self.tensor)

    @functools.cached_property
    def coefficients(self) -> tuple[Fraction, ...]:
        """The values that occur, in ascending order."""
        return tuple(sorted({x for rows in (self.u, self.v, self.w) for row in rows for x in row}))

    @property
    def ternary(self) -> bool:
        """Whether every coefficient is −1, 0 or 1."""
        return height(self) == 1

    @functools.cached_property
    def additions(self) -> int:
        """The additions and subtractions in the formulas, which reuse no partial sum."""
        sums = *self.u, *self.v, *zip(*self.w, strict=True)
        return sum(max(0, sum(map(bool, row)) - 1) for row in sums)


def height(scheme: ProvedScheme) -> int:
    """The largest numerator or denominator."""
    return max(max(abs(x.numerator), x.denominator) for x in scheme.coefficients)


def _checked(name: str, given: Any, size: int) -> Rows:
    rows = [listed(row) or [] for row in listed(given) or [[]]]
    if any(len(row) != size for row in rows):
        raise InputError(f"{name} does not fit the tensor. Give a row of {size} for each product.")
    return tuple(tuple(_fraction(name, number) for number in row) for row in rows)


def _fraction(name: str, number: object) -> Fraction:
    if isinstance(number, bool) or not isinstance(number, numbers.Rational):
        raise InputError(f"{name} has {number!r:.40}. Give integers, or fractions such as 1/2.")
    # NumPy's integers would overflow within a Fraction.
    return Fraction(int(number.numerator), int(number.denominator))
