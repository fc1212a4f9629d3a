import numpy as np
import pytest

import mpiparo
from tests.api.common import (
    SHAPES,
    assert_sound,
    error_of,
    full,
    gaussian,
    planted,
    random_mask,
    random_model,
)
from tests.solvers.textbook import als

PLAIN = mpiparo.Als(extrapolate=False)


@pytest.mark.parametrize(
    ("shape", "order"),
    [*((shape, "C") for shape in SHAPES), ((45, 60, 55), "C"), ((45, 60, 55), "F")],
    ids=str,
)
def test_sweeps_are_the_textbook_ones(shape, order):
    data, start = planted(shape, 4, 0.2).copy(order), random_model(shape, 3, 1)
    errors, last = als(data, start, 6)
    result = mpiparo.decompose(data, 3, method=PLAIN, init=start, max_iter=6, tol=0)
    np.testing.assert_allclose(result.history.relative_error, errors, rtol=0, atol=1e-9)
    assert error_of(result, last) < 1e-8


@pytest.mark.parametrize("nonneg", [False, True, [1]], ids=str)
@pytest.mark.parametrize("hidden", [0, 0.4])
def test_the_error_never_rises(nonneg, hidden):
    data, mask = planted((7, 6, 5), 4, 0.2, nonneg=True), random_mask((7, 6, 5), hidden)
    result = mpiparo.decompose(data, 3, method=PLAIN, mask=mask, nonneg=nonneg, max_iter=40)
    assert np.diff(result.history.relative_error).max() < 1e-12


@pytest.fixture(scope="module")
def cancelling():
    """Data, and a fair model of it with two large terms that nearly cancel."""
    weights, factors = random_model((5, 6, 4), 3)
    data = full(weights, factors) + 0.05 * gaussian((5, 6, 4), 5)
    twins = [gaussian((len(f), 1), 7) + 1e-4 * gaussian((len(f), 2), 8) for f in factors]
    return data, (
        np.array([1, 1, 1, 50, -50]),
        [np.hstack(pair) for pair in zip(factors, twins, strict=True)],
    )


@pytest.mark.parametrize("slack", [1, 1.01, 1.5])
@pytest.mark.parametrize("hidden", [0, 0.2])
def test_correction_shrinks_the_weights_within_the_bound(cancelling, slack, hidden):
    (data, model), mask = cancelling, random_mask((5, 6, 4), hidden)
    before = mpiparo.epc(data, model, mask=mask, max_iter=0)
    after = mpiparo.epc(data, model, mask=mask, slack=slack)
    assert_sound(after, data, mask)
    assert before.relative_error == pytest.approx(error_of(model, data, mask))
    assert after.relative_error <= slack * before.relative_error * (1 + 1e-9)
    assert np.sum(after.weights**2) < 0.1 * np.sum(before.weights**2)


def test_correction_of_one_term_uses_up_the_bound_exactly():
    data = np.diag([4.0, 3.0])
    corrected = mpiparo.epc(data, ([4], [[[1], [0]]] * 2), slack=1.1)
    assert corrected.relative_error == pytest.approx(1.1 * 0.6)
    assert corrected.weights == pytest.approx([4 - np.sqrt(3.3**2 - 9)])


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_correction_follows_the_scale(cancelling, scale):
    data, (weights, factors) = cancelling
    scaled = mpiparo.epc(scale * data, (scale * weights, factors), max_iter=5)
    expected = mpiparo.epc(data, (weights, factors), max_iter=5)
    np.testing.assert_allclose(scaled.weights / scale, expected.weights, rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "model"),
    [
        pytest.param(np.zeros((3, 4, 2)), random_model((3, 4, 2), 2), id="zero data"),
        pytest.param(planted((3, 4, 2), 2), random_model((3, 4, 2), 2), id="exact"),
        pytest.param(gaussian((3, 4, 2)), random_model((3, 4, 2), 2), id="worse than none"),
        pytest.param(gaussian((3, 4)), [np.zeros((3, 2)), np.zeros((4, 2))], id="zero model"),
        pytest.param(gaussian((3, 4, 2)), random_model((3, 4, 2), 30), id="singular"),
    ],
)
def test_correction_of_degenerate_models(data, model):
    before, after = (mpiparo.epc(data, model, max_iter=count) for count in (0, 10))
    assert_sound(after, data)
    assert after.relative_error <= 1.05 * before.relative_error + 1e-12


@pytest.mark.parametrize(
    ("shape", "keywords", "message"),
    [((5, 6, 3), {}, "shape 5x6x4, but the tensor is 5x6x3"), ((5, 6, 4), {"slack": 0.9}, "slack")],
)
def test_correction_refuses(cancelling, shape, keywords, message):
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.epc(np.ones(shape), cancelling[1], **keywords)


def test_the_corrected_start_is_a_stage():
    result = mpiparo.decompose(planted((5, 6, 4), 3, 0.1), 3, method="paro", init="epc")
    assert list(dict.fromkeys(result.history.stage)) == ["start", "als", "epc", "paro"]
