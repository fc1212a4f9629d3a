import collections
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpiparo.rank1.starts import mode_orders, sequential_starts, svd_start
from tests.rank1.dense import Dense, outer, random_vectors, value


def tensor_train(tensor, order):
    """The vectors of a TT-SVD with all ranks 1, taking the modes in this order."""
    rest, vectors = tensor.transpose(order), {}
    for mode in order:
        left, values, right = np.linalg.svd(rest.reshape(tensor.shape[mode], -1))
        vectors[mode], rest = left[:, 0], values[0] * right[0]
    return [vectors[mode] for mode in range(tensor.ndim)]


@pytest.mark.parametrize("shape", [(3, 4), (4, 3, 5), (3, 1, 2, 4), (2, 3, 2, 3, 2)], ids=str)
def test_sequential_starts_are_tensor_trains(shape):
    tensor = np.random.default_rng(0).standard_normal(shape)
    orders = mode_orders(len(shape))[::-1]
    expected = np.array([outer(tensor_train(tensor, order)) for order in orders])
    assert_allclose(np.abs(value(expected, sequential_starts(Dense(tensor), orders))), 1)


def test_sequential_starts_share_prefixes(monkeypatch):
    modes, contracted = [], Dense.contracted

    def counting(self, mode, vector):
        modes.append(mode)
        return contracted(self, mode, vector)

    monkeypatch.setattr(Dense, "contracted", counting)
    sequential_starts(Dense(np.ones((2, 2, 2, 2))), mode_orders(4))
    assert len(modes) == 4 + 12 + 24


def test_svd_start_finds_a_rank1_tensor():
    tensor = outer(random_vectors(np.random.default_rng(0), (3, 4, 2), ()))
    assert_allclose(np.abs(value(tensor, svd_start(Dense(tensor)))), np.ones((1, 1)), strict=True)


def test_low_orders_give_every_permutation():
    assert mode_orders(4) == list(itertools.permutations(range(4)))


@pytest.mark.parametrize(("order", "cap"), [(5, 24), (8, 24), (30, 24), (4, 7), (3, 1)])
def test_capped_orders_are_distinct_and_spread(order, cap):
    orders = mode_orders(order, cap)
    assert len(set(orders)) == cap
    assert all(sorted(modes) == list(range(order)) for modes in orders)
    first = collections.Counter(modes[0] for modes in orders)
    assert len(first) == min(order, cap)
    assert max(first.values()) - min(first.values()) <= 1
