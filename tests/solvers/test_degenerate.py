"""Every method gives a sound answer on inputs that invite a division by zero."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import mpiparo
from mpiparo import Als, GaussNewton, Paro
from tests.api.common import METHODS, assert_sound, gaussian, planted, random_mask, random_model

pytestmark = pytest.mark.manual

VARIANTS = {
    **{name: {"method": name} for name in METHODS},
    "r1lm": {"method": Paro(rank1="r1lm")},
    "roro": {"method": Paro(rank1="roro")},
    "extrapolated": {"method": Als(extrapolate=True)},
    "cg": {"method": GaussNewton(linear_solver="cg")},
    "svd": {"init": "svd"},
    "epc": {"init": "epc"},
    "batch": {"starts": 3},
    "float32": {"dtype": "float32"},
}
NONNEG = {f"{name} nonneg": {"method": name, "nonneg": True} for name in ("auto", "paro", "als")}
ONE_ENTRY = np.pad([[[2.0]]], ((1, 1), (2, 1), (0, 1)))
# Each can be fitted exactly at its rank, with nonnegative factors too.
EXACT = {
    "zero": (np.zeros((3, 4, 2)), 2),
    "constant": (np.full((3, 4, 2), 7.0), 2),
    "one entry": (ONE_ENTRY, 3),
    "1x1": (np.array([[3.0]]), 1),
    "1x1x1 at rank 3": (np.array([[[3.0]]]), 3),
    "a fibre": (planted((1, 5, 1, 1), 1, nonneg=True), 2),
    "a mode of size 1": (planted((4, 1, 3), 1, nonneg=True), 1),
    "a matrix": (planted((5, 4), 1, nonneg=True), 1),
    "a rank far above the sizes": (planted((2, 3, 2), 2, nonneg=True), 25),
}


def for_each(variants):
    return pytest.mark.parametrize("keywords", variants.values(), ids=variants)


def fitted(data, rank, keywords, **more):
    result = mpiparo.decompose(data, rank, **keywords, **more)
    rounding = 1e-6 if "dtype" in keywords | more else 1e-12
    assert_sound(result, data, more.get("mask", True), keywords.get("nonneg"), rounding)
    return result


@for_each(VARIANTS | NONNEG)
@pytest.mark.parametrize(("data", "rank"), EXACT.values(), ids=EXACT)
def test_trivial_tensors_are_fitted(data, rank, keywords):
    assert fitted(data, rank, keywords, max_iter=400, target_error=0.02).relative_error < 0.021


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("data", "rank"), list(EXACT.values())[:6], ids=list(EXACT)[:6])
def test_iterating_past_an_exact_fit_does_no_harm(data, rank, method):
    result = fitted(data, rank, {"method": method}, max_iter=120, tol=0)
    assert np.isfinite(result.history.relative_error).all()
    assert result.weights.max() <= 100 * np.linalg.norm(data)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.parametrize("scale", [1e-300, 1e-100, 1e-30, 1e6, 1e30, 1e100, 1e300])
def test_the_scale_does_not_matter(method, dtype, tolerance, scale):
    data, keywords = planted((4, 6, 5), 2, 0.1), {"method": method, "max_iter": 8}
    plain, scaled = fitted(data, 2, keywords), fitted(scale * data, 2, keywords, dtype=dtype)
    assert scaled.relative_error == pytest.approx(plain.relative_error, abs=tolerance)


@for_each({name: (VARIANTS | NONNEG)[name] for name in [*METHODS, *NONNEG]})
@pytest.mark.parametrize(
    "kind", ["identical", "opposed", "one zero column", "zero weights", "zero"]
)
def test_a_degenerate_start_leads_on(kind, keywords):
    data = np.einsum("ir,jr,kr->ijk", *[np.array([[3, 0], [1, 1], [0, 2.0]])] * 3)
    weights, factors = random_model(data.shape, 2, nonneg=True)
    start = {
        "identical": (weights, [f[:, [0, 0]] for f in factors]),
        "opposed": ([1, -1], [f[:, [0, 0]] for f in factors]),
        "one zero column": (weights, [factors[0] * [1, 0], *factors[1:]]),
        "zero weights": (0 * weights, factors),
        "zero": (weights, [0 * f for f in factors]),
    }[kind]
    assert fitted(data, 2, keywords, init=start, target_error=1e-3).stop_reason == "target_error"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-200, 1e-40, 1e40, 1e200])
def test_a_start_of_the_wrong_size_leads_on(method, scale):
    data, start = scale * planted((4, 6, 5), 2), random_model((4, 6, 5), 2, seed=1)
    result = fitted(data, 2, {"method": method}, init=start, target_error=1e-3)
    assert result.stop_reason == "target_error"


@for_each(VARIANTS | NONNEG)
@pytest.mark.parametrize("max_iter", [0, 1, 7])
def test_hardly_any_iterations(max_iter, keywords):
    result = fitted(gaussian((4, 6, 5)), 3, keywords, max_iter=max_iter, tol=0)
    assert (result.n_iter, len(result.history)) == (max_iter, max_iter + 1)
    assert result.stop_reason == "max_iter"


@pytest.mark.parametrize("method", METHODS)
def test_no_iterations_return_the_start(method):
    data, start = planted((4, 6, 5), 3), random_model((4, 6, 5), 3)
    assert fitted(data, 3, {"method": method}, init=start, max_iter=0).relative_error < 1e-14


@for_each(NONNEG)
def test_negative_data_has_the_zero_model(keywords):
    result = fitted(-planted((4, 3, 5), 2, nonneg=True), 2, keywords, max_iter=60)
    assert result.relative_error == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "paro", "als"])
@pytest.mark.parametrize("nonneg", [[0, 1], [1, 2], [2]], ids=str)
def test_a_free_mode_takes_the_sign_of_negative_data(method, nonneg):
    data, keywords = -planted((4, 3, 5), 1, nonneg=True), {"method": method, "nonneg": nonneg}
    assert fitted(data, 1, keywords, target_error=1e-6).stop_reason == "target_error"


@for_each(VARIANTS | NONNEG)
def test_only_zeros_are_observed(keywords):
    mask = random_mask((3, 4, 2), 0.5)
    assert not fitted(5.0 * ~mask, 2, keywords, mask=mask).weights.any()


@given(
    arrays.arrays(np.int8, arrays.array_shapes(min_dims=2, max_dims=4, max_side=3)),
    st.integers(1, 5),
    st.sampled_from(list((VARIANTS | NONNEG).values())),
    st.sampled_from([0, 0.5]),
)
def test_any_small_tensor_has_a_sound_answer(data, rank, keywords, hidden):
    result = fitted(data, rank, keywords, mask=random_mask(data.shape, hidden), max_iter=25)
    assert result.relative_error <= result.history.relative_error.min() + 1e-6
