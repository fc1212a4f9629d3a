"""Exact arithmetic on a scheme's rows of fractions."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array

Row: TypeAlias = tuple[Fraction, ...]
Rows: TypeAlias = Sequence[Row]


def with_integer_inputs(u: Rows, v: Rows, w: Rows) -> tuple[Rows, Rows, Rows]:
    """The same sum without idle terms, in which u and v are coprime integers that begin with +."""
    terms = []
    for first, second, weights in zip(u, v, w, strict=True):
        if any(first) and any(second) and any(weights):
            a, b = _content(first), _content(second)
            terms.append((_times(first, 1 / a), _times(second, 1 / b), _times(weights, a * b)))
    return [t[0] for t in terms], [t[1] for t in terms], [t[2] for t in terms]


def denominator(row: Sequence[Fraction]) -> int:
    """The least that all these fractions share."""
    return math.lcm(*(number.denominator for number in row))


def first_mismatch(tensor: Array, u: Rows, v: Rows, w: Rows) -> tuple[int, ...] | None:
    """An index where Σ u_r ∘ v_r ∘ w_r differs from the tensor. Python's integers never round."""
    commons = [denominator([number for row in rows for number in row]) for rows in (u, v, w)]
    left = tensor.astype(object) * math.prod(commons)
    for term in zip(u, v, w, strict=True):
        places = [[i for i, number in enumerate(row) if number] for row in term]
        a, b, c = (
            np.array([int(row[i] * common) for i in used], object)
            for row, used, common in zip(term, places, commons, strict=True)
        )
        left[np.ix_(*places)] -= a[:, None, None] * b[:, None] * c
    wrong = np.argwhere(left != 0)
    return tuple(wrong[0].tolist()) if len(wrong) else None


def _content(row: Row) -> Fraction:
    size = Fraction(math.gcd(*(number.numerator for number in row)), denominator(row))
    return size if next(filter(None, row)) > 0 else -size


def _times(row: Row, factor: Fraction) -> Row:
    return tuple(number * factor for number in row)
