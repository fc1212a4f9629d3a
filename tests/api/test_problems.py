import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiparo import InputError, problems
from tests.api.common import full, gaussian


@pytest.mark.parametrize(("m", "n", "p"), [(2, 2, 2), (2, 3, 4), (1, 3, 2)])
def test_the_multiplication_tensor_multiplies(m, n, p):
    a, b = gaussian((m, n)), gaussian((n, p), 1)
    product = np.einsum("ijk,i,j", problems.matmul(m, n, p).tensor(), a.ravel(), b.ravel())
    np.testing.assert_allclose(product, (a @ b).ravel("F"))


@pytest.mark.parametrize("snr", [-10, 0, 30])
@pytest.mark.parametrize("family", [problems.random, problems.collinear])
def test_the_noise_has_its_level(family, snr):
    problem = family((30, 40, 20), 4, snr=snr)
    signal = full(*problem.model)
    noise = problem.tensor() - signal
    assert 10 * np.log10(np.sum(signal**2) / np.sum(noise**2)) == pytest.approx(snr, abs=0.2)
    assert abs(np.corrcoef(noise[:-1].ravel(), noise[1:].ravel())[0, 1]) < 0.03


@given(st.tuples(*[st.builds(slice, st.integers(-6, 6), st.integers(-6, 6))] * 3))
def test_a_box_is_a_part_of_the_whole(box):
    problem = problems.random((5, 4, 6), 2, snr=10)
    np.testing.assert_allclose(problem.tensor(box), problem.tensor()[box], atol=1e-13)


def test_collinearity():
    for factor in problems.random((5, 4, 6), 3, collinearity=0.9).model.factors:
        np.testing.assert_allclose(np.abs(factor.T @ factor), 0.9 + 0.1 * np.eye(3))


def test_the_papers_blocks():
    model = problems.collinear().model
    assert (model.shape, model.rank) == ((5, 5, 5), 8)
    for factor in model.factors:
        assert ((np.abs(factor.T @ factor) >= 0.95).sum(axis=0) >= 4).all()


def test_nonnegative_factors_and_seeds():
    first, again, other = (problems.random((3, 4), 2, nonneg=True, rng=s) for s in (1, 1, 2))
    assert np.vstack(first.model.factors).min() >= 0
    assert (first.tensor() == again.tensor()).all()
    assert (first.tensor() != other.tensor()).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problems.matmul(2, 0, 2), "size is 0"),
        (lambda: problems.random(5, 2), "the shape is 5"),
        (lambda: problems.random([1] * 70, 2), "the shape is"),
        (lambda: problems.random((3, 3), 4, collinearity=0.5), "do not fit"),
        (lambda: problems.random((3, 3), 2, collinearity=1), "below 1"),
        (lambda: problems.random((3, 3), 2, collinearity=0.5, nonneg=True), "cannot be combined"),
        (lambda: problems.random((3, 3), 2, snr=np.nan), "snr is nan"),
        (lambda: problems.collinear(cosines=0.9), "two numbers"),
        (lambda: problems.collinear(cosines=(0.9, 1.01)), "two numbers"),
        (lambda: problems.matmul(2, 2, 2).tensor(np.s_[::2, :, :]), "without a step"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
