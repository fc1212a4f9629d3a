"""Small bilinear maps, built from their definitions, and a check that shares no code with ours."""

import functools
import itertools
from fractions import Fraction

import numpy as np

import mpiparo


def tensor_of(product, size):
    """The tensor of a bilinear function of two vectors."""
    units = np.eye(size, dtype=int)
    return np.array([[product(a, b) for b in units] for a in units])


def quadratic(square):
    """The product of numbers x + y√square."""
    return tensor_of(lambda a, b: [a[0] * b[0] + square * a[1] * b[1], a @ b[::-1]], 2)


def polynomials(terms):
    return tensor_of(np.convolve, terms)


def _hamilton(a, b):
    return [a[0] * b[0] - a[1:] @ b[1:], *(a[0] * b[1:] + b[0] * a[1:] + np.cross(a[1:], b[1:]))]


COMPLEX, QUATERNIONS = quadratic(-1), tensor_of(_hamilton, 4)
# The derivative of a product of three: rank 3, but border rank 2.
DERIVATIVE = quadratic(0)


def matmul(m, n, p):
    tensor = np.zeros((m * n, n * p, m * p), int)
    for i, j, k in itertools.product(range(m), range(n), range(p)):
        tensor[i * n + j, j * p + k, k * m + i] = 1
    return tensor


def adds_up(tensor, u, v, w):
    u, v, w = (np.array([[Fraction(x) for x in row] for row in rows]) for rows in (u, v, w))
    return np.array_equal(sum(map(np.multiply.outer, map(np.outer, u, v), w)), tensor)


def assert_scheme_of(tensor, scheme):
    assert adds_up(tensor, scheme.u, scheme.v, scheme.w)


@functools.cache
def found(sizes, rank):
    return mpiparo.find_scheme(sizes, rank).scheme


def function_of(source):
    names = {}
    exec(source, names)
    return names["multiply"]


def after(rounds):
    """A callback that stops a search, whatever the machine's speed."""
    return lambda search: search.rounds >= rounds
