import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiparo.arrays import whole
from mpiparo.kernels.modes import times_modes
from mpiparo.kernels.rebuild import model_tiles
from mpiparo.kernels.unfolding import Unfolding
from tests.api.common import SHAPES, full, gaussian

# The last three take several tiles, of rows, of columns and of a Khatri-Rao product.
ALL_SHAPES = [*SHAPES, (1, 1), (5, 1, 3), (1, 1, 4, 1), (700, 600), (2, 300, 290), (130, 3, 3, 140)]
TOLERANCE = {np.float64: 1e-12, np.float32: 1e-4}
everywhere = pytest.mark.parametrize("shape", ALL_SHAPES, ids=str)
variants = pytest.mark.parametrize(
    ("order", "dtype"), [("C", np.float64), ("F", np.float64), ("C", np.float32)]
)


def batch(shape, *leading, seed=1):
    return [gaussian((*leading, size), seed + mode) for mode, size in enumerate(shape)]


def all_but(tensors, vectors, kept):
    """Tensors (B, …) contracted with vectors (B, K, I_n) in every mode but one."""
    others = [x for n, vector in enumerate(vectors) if n != kept for x in (vector, [0, 1, n + 2])]
    return np.einsum(tensors, [0, *range(2, len(vectors) + 2)], *others, [0, 1, kept + 2])


def assert_close(actual, expected, dtype=np.float64):
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= TOLERANCE[dtype] * np.linalg.norm(expected)


@everywhere
@variants
@pytest.mark.parametrize("capacity", [2, 100])
def test_gradients(shape, order, dtype, capacity):
    tensor, vectors = gaussian(shape).astype(dtype, order=order)[None], batch(shape, 1, 5)
    gradients = Unfolding(tensor, whole(shape), capacity).mttkrps(vectors)
    assert len(gradients) == len(shape)
    for mode, gradient in enumerate(gradients):
        assert_close(gradient, all_but(tensor, vectors, mode), dtype)


@everywhere
@variants
@pytest.mark.parametrize("capacity", [2, 100])
def test_a_sweep_sees_the_vectors_replaced_so_far(shape, order, dtype, capacity):
    tensor = gaussian(shape).astype(dtype, order=order)[None]
    vectors, replacements = batch(shape, 1, 5), batch(shape, 1, 5, seed=20)
    sweep = Unfolding(tensor, whole(shape), capacity).mttkrp_sweep(vectors)
    for mode, contracted in zip(range(len(shape)), sweep, strict=True):
        assert_close(contracted, all_but(tensor, vectors, mode), dtype)
        vectors[mode] = replacements[mode]


@everywhere
@variants
@pytest.mark.parametrize("capacity", [1, 100])
def test_projection_on_pairs(shape, order, dtype, capacity):
    tensor, pairs = gaussian(shape).astype(dtype, order=order), batch(shape, 1, 3, 2)
    cores = Unfolding(tensor[None], whole(shape), capacity).project(pairs)
    expected = [tensor] * 3
    for pair in pairs:
        expected = [np.tensordot(t, p, (0, 1)) for t, p in zip(expected, pair[0], strict=True)]
    assert_close(cores, np.array([expected]), dtype)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("tensors", [1, 3], ids=["one tensor", "a tensor each"])
def test_a_batch_of_starts(shape, tensors):
    tensor, vectors = gaussian((tensors, *shape)), batch(shape, 3, 4)
    for mode, gradient in enumerate(Unfolding(tensor, whole(shape), 3).mttkrps(vectors)):
        assert_close(gradient, all_but(tensor, vectors, mode))


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 4)), min_size=2, max_size=5))
def test_a_block_takes_its_part_of_the_vectors(sides):
    box = tuple(slice(start, start + size) for start, size in sides)
    block, vectors = gaussian([1, *(size for _, size in sides)]), batch((6,) * len(box), 1, 3)
    own = [vector[..., side] for vector, side in zip(vectors, box, strict=True)]
    for mode, contracted in enumerate(Unfolding(block, box, 2).mttkrp_sweep(vectors)):
        assert_close(contracted, all_but(block, own, mode))


@pytest.mark.parametrize("order", "CF")
def test_the_tensor_is_not_copied(order):
    tensor, vectors = np.ones((100, 110, 120), order=order)[None], batch((100, 110, 120), 1, 4)
    tracemalloc.start()
    try:
        Unfolding(tensor, whole(tensor.shape[1:]), 4).mttkrps(vectors)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < tensor.nbytes / 2


@everywhere
@variants
@pytest.mark.parametrize("starts", [1, 2])
def test_tiles_cover_a_model_once(shape, order, dtype, starts):
    weights, vectors = gaussian((starts, 3), 9), batch(shape, starts, 3)
    total = np.zeros((starts, *shape))
    for box, values in model_tiles(weights, vectors, dtype, order == "F"):
        assert values.dtype == dtype
        total[:, *box] += values
    expected = [full(weights[b], [vector[b].T for vector in vectors]) for b in range(starts)]
    assert_close(total, np.array(expected), dtype)


def test_a_model_without_components_is_zero():
    tiles = model_tiles(np.ones((1, 0)), batch((3, 4, 5), 1, 0), float)
    assert sum(np.count_nonzero(values == 0) for _, values in tiles) == 60


@pytest.mark.parametrize("order", "CF")
def test_products_with_matrices(order):
    tensor = gaussian((4, 5, 3, 6)).copy(order)
    matrices = {0: gaussian((2, 4)), 2: gaussian((7, 3)), 3: gaussian((1, 6))}
    expected = np.einsum("ijkl,ai,ck,dl->ajcd", tensor, *matrices.values())
    assert_close(times_modes(tensor, matrices), expected)
