import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from mpiparo.objective.constraints import by_mode
from mpiparo.rank1.angles import best_222
from mpiparo.rank1.r1lm import r1lm_step
from mpiparo.rank1.roro import roro_step
from mpiparo.rank1.steps import STEPS, als_step
from mpiparo.rank1.vectors import unit
from tests.rank1.dense import Dense, assert_attained, outer, random_vectors, value

SHAPES = [(5, 4), (1, 1), (4, 3, 5), (2, 2, 2), (1, 4, 3), (3, 2, 1, 4), (3, 3, 2, 2, 3)]
every_step = pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


def problems(shape, batch=(2, 6)):
    rng = np.random.default_rng(0)
    tensors = rng.standard_normal(batch + shape) / np.sqrt(np.prod(shape))
    return tensors, random_vectors(rng, shape, batch)


def assert_climbs(step, tensors, vectors, iterations):
    before = np.abs(value(tensors, vectors))
    for _ in range(iterations):
        weights, vectors = step(Dense(tensors), vectors)
        assert_attained(tensors, weights, vectors)
        assert np.all(weights >= before - 1e-14 * (1 + before))
        before = weights
    return weights, vectors


@every_step
@every_shape
def test_weight_never_falls(step, shape):
    assert_climbs(step, *problems(shape), iterations=15)


@every_step
@given(data=st.data(), shape=array_shapes(min_dims=2, max_dims=5, max_side=3))
def test_degenerate_tensors_from_axis_vectors(step, data, shape):
    entries = st.sampled_from([0.0, 0.0, 1.0, -1.0, 1e-9, 1e-170])
    tensor = data.draw(arrays(float, shape, elements=entries))
    start = [np.eye(size)[data.draw(st.integers(0, size - 1))][None, None] for size in shape]
    assert_climbs(step, tensor, start, iterations=4)


@every_step
@every_shape
def test_zero_tensor_keeps_the_vectors(step, shape):
    tensors, start = problems(shape)
    weights, vectors = step(Dense(0 * tensors), start)
    assert not weights.any()
    assert_allclose(np.abs(value(outer(start), vectors)), 1)


@every_step
@every_shape
@pytest.mark.parametrize("sign", [1, -1])
def test_zero_gradient_keeps_the_term(step, shape, sign):
    _, start = problems(shape)
    _, vectors = assert_climbs(step, sign * outer(start), start, iterations=2)
    assert_allclose(outer(vectors), sign * outer(start), atol=1e-14)


@every_step
def test_leaves_a_start_of_zero_weight(step):
    tensor = np.zeros((3, 3, 3))
    tensor[1, 0, 0] = tensor[0, 1, 0] = tensor[0, 0, 1] = 1
    weights, _ = assert_climbs(step, tensor, [np.eye(3)[None, :1]] * 3, iterations=30)
    assert weights.item() >= 1 - 1e-12


@every_step
def test_converges_to_a_singular_pair(step):
    tensors, start = problems((4, 1, 3), batch=(1, 3))
    weights, (left, _, right) = assert_climbs(step, tensors, start, iterations=200)
    matrices = tensors[:, :, :, 0]
    assert_allclose(weights, np.linalg.norm(matrices, 2, axis=(2, 3)), rtol=1e-13)
    assert_allclose(np.abs(matrices @ right[..., None])[..., 0], weights[..., None] * np.abs(left))


@every_step
@every_shape
def test_result_does_not_depend_on_the_batch(step, shape):
    tensors, start = problems(shape, batch=(1, 5))
    tensors[0, 0] = 0

    def run(part):
        vectors = [vector[:, part] for vector in start]
        for _ in range(8):
            weights, vectors = step(Dense(tensors[:, part]), vectors)
        return np.concatenate([weights[..., None], *vectors], axis=-1)

    pieces = [run(part) for part in (slice(0, 2), slice(2, 2), slice(2, 3), slice(3, 5))]
    assert_allclose(np.concatenate(pieces, axis=1), run(slice(0, 5)), atol=1e-11)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("count", [0, 3])
def test_makes_fixed_calls_and_leaves_its_input(name, count):
    tensors, start = problems((3, 2, 4), batch=(2, count))
    for vector in start:
        vector.flags.writeable = False
    target = Dense(tensors)
    weights, _ = STEPS[name](target, tuple(start))
    assert weights.shape == (2, count)
    assert target.calls == [("sweep", 2 * count)] + [("project", 2 * count)] * (name != "als")


def test_roro_solves_2x2x2_in_one_step():
    tensors, start = problems((2, 2, 2))
    assert_allclose(roro_step(Dense(tensors), start)[0], best_222(tensors)[0], rtol=1e-13)


def damped_gauss_newton(tensor, factors):
    """A function from the damping to the factors after one step with an explicit Jacobian."""
    columns = [
        outer([*factors[:mode], axis, *factors[mode + 1 :]]).ravel()
        for mode, size in enumerate(tensor.shape)
        for axis in np.eye(size)
    ]
    transposed = np.array(columns)
    gradient = transposed @ (tensor - outer(factors)).ravel()

    def stepped(damping):
        hessian = transposed @ transposed.T + damping * np.eye(len(columns))
        moved = np.concatenate(factors) + np.linalg.lstsq(hessian, gradient, rcond=1e-12)[0]
        return np.split(moved, np.cumsum(tensor.shape)[:-1])

    return stepped


@pytest.mark.parametrize("shape", [(4, 5), (4, 3, 5), (3, 2, 3, 4)], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_r1lm_is_the_best_damped_gauss_newton_step(shape, seed):
    rng = np.random.default_rng(seed)
    tensor, start = rng.standard_normal(shape), random_vectors(rng, shape, ())
    start[0] *= np.sign(value(tensor, start))
    norm = value(tensor, start) ** (1 / len(shape))
    stepped = damped_gauss_newton(tensor, [norm * vector for vector in start])
    _, vectors = r1lm_step(Dense(tensor), [vector[None, None] for vector in start])

    gradient = next(Dense(tensor).mttkrp_sweep(start)) / value(tensor, start) - start[0]
    new = vectors[0][0, 0]
    length = (new @ gradient) / (new @ start[0]) / (gradient @ gradient)
    assert 0 < length <= 1 + 1e-12

    def model(length):
        return outer(stepped(norm ** (2 * len(shape) - 2) * (1 / length - 1)))

    chosen = model(length)
    assert_allclose(outer(vectors)[0, 0], chosen / np.linalg.norm(chosen), atol=1e-9)
    rivals = [*np.geomspace(1e-3, 1, 40), length * 0.999, min(1, length * 1.001)]
    least = min(np.linalg.norm(tensor - model(rival)) for rival in rivals)
    assert np.linalg.norm(tensor - chosen) <= least + 1e-12


def test_nonnegative_update_is_the_block_optimum():
    tensors, start = problems((4, 3, 5), batch=(1, 8))
    weights, vectors = als_step(Dense(tensors), start, [rule.unit for rule in by_mode(3, {0, 2})])
    assert vectors[0].min() >= 0 > vectors[1].min()
    for k in range(8):
        design = np.kron(np.kron(vectors[0][0, k], vectors[1][0, k])[:, None], np.eye(5))
        expected = nnls(design, tensors[0, k].ravel())[0]
        assert_allclose(weights[0, k] * vectors[2][0, k], expected, atol=1e-13)


def test_nonnegative_sweep_recovers_from_a_dead_update():
    step = functools.partial(
        als_step,
        vectors=[np.full((1, 1, 2), 0.5**0.5)] * 2,
        units=[rule.unit for rule in by_mode(2, {0, 1})],
    )
    weights, vectors = step(Dense([[-5, -5], [1, -2]]))
    assert_allclose(weights[..., None, None] * outer(vectors), [[[[0, 0], [1, 0]]]])
    weights, vectors = step(Dense(-np.ones((2, 2))))
    assert weights.item() == 0
    assert_allclose(np.sort(vectors), [[[[0, 1]]]] * 2)


def test_unit_handles_zero_and_underflow():
    lengths, vectors = unit(np.array([[3, 4], [0, 0], [3e-200, 4e-200]]), np.array([[0, 1]] * 3))
    assert_allclose(lengths, [5, 0, 5e-200])
    assert_allclose(vectors, [[0.6, 0.8], [0, 1], [0.6, 0.8]])
