"""Problems whose best fit is known."""

import numpy as np
import pytest

import mpiparo
from mpiparo import Als, Auto, GaussNewton
from tests.api.common import (
    METHODS,
    SHAPES,
    assert_same_run,
    assert_sound,
    error_of,
    gaussian,
    planted,
    random_mask,
    random_model,
)

pytestmark = pytest.mark.manual

ALL_METHODS = [
    *METHODS,
    Als(extrapolate=True),
    GaussNewton(linear_solver="cg"),
    GaussNewton(linear_solver="direct"),
]


@pytest.mark.parametrize("method", ALL_METHODS, ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_exact_tensors_go_to_rounding_level(shape, method):
    data = planted(shape, 2)
    result = mpiparo.decompose(data, 2, method=method, starts=2)
    assert_sound(result, data)
    assert (result.stop_reason, result.warnings) == ("converged", ())
    assert result.relative_error < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_planted_factors_are_found_in_noise(method, dtype):
    data = planted((12, 10, 11), 3, 0.05)
    result = mpiparo.decompose(data, 3, method=method, dtype=dtype, init="svd")
    assert mpiparo.factor_match_score(result, random_model(data.shape, 3)) > 0.98
    assert result.stop_reason == "converged"


@pytest.mark.parametrize("method", METHODS)
def test_exact_tensors_go_to_the_rounding_level_of_float32(method):
    result = mpiparo.decompose(
        planted((12, 10, 11), 3), 3, method=method, dtype="float32", starts=2
    )
    assert result.stop_reason == "converged"
    assert result.relative_error < 2e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_gets_the_error_of_its_truncated_svd(method):
    data = planted((9, 12), 5)
    values = np.linalg.svdvals(data)
    best = np.linalg.norm(values[3:]) / np.linalg.norm(values)
    assert mpiparo.decompose(data, 3, method=method).relative_error == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("shape", [(50, 55, 60), (18, 20, 22, 19)], ids=str)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("noise", [0, 0.1])
def test_beginning_on_a_tucker_core_loses_nothing(shape, order, noise):
    data = planted(shape, 3, noise).copy(order)
    compressed = mpiparo.decompose(data, 3)
    plain = mpiparo.decompose(data, 3, method=Auto(compress=False), init=random_model(shape, 3))
    assert_sound(compressed, data)
    # Without noise the start is the answer already.
    assert not noise or compressed.history.stage[1].startswith("core")
    assert compressed.relative_error == pytest.approx(plain.relative_error, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("steps", [1, 5])
def test_a_run_stopped_on_the_core_returns_a_model_of_the_tensor(steps):
    data = planted((50, 55, 60), 3, 0.1)
    result = mpiparo.decompose(data, 3, callback=lambda progress: progress.iteration >= steps)
    assert result.history.stage[-1].startswith("core")
    assert_sound(result, data)


@pytest.mark.parametrize(
    ("shape", "rank"), [((7, 6, 5), 3), ((7, 2, 3), 5), ((64, 3, 3, 64), 4), ((3, 300, 200), 5)]
)
def test_the_svd_start_has_the_leading_singular_vectors(shape, rank):
    data = planted(shape, rank + 1)
    start = mpiparo.decompose(data, rank, method="paro", init="svd", max_iter=0)
    assert_sound(start, data)
    for mode, factor in enumerate(start.factors):
        unfolded = np.moveaxis(data, mode, 0).reshape(shape[mode], -1)
        leading = np.linalg.eigh(unfolded @ unfolded.T)[1][:, -rank:]
        np.testing.assert_allclose(np.abs(leading.T @ factor).max(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("hidden", [0.3, 0.8])
def test_hidden_entries_are_recovered(hidden):
    data, mask = planted((50, 50, 50), 5), random_mask((50, 50, 50), hidden)
    assert error_of(mpiparo.decompose(np.where(mask, data, np.nan), 5), data, ~mask) < 1e-6


@pytest.mark.parametrize("layout", ["components", "slabs", "starts"])
@pytest.mark.parametrize(
    ("method", "nonneg", "hidden"),
    [(m, n, h) for m in METHODS for n, h in [(False, 0.2), (True, 0), (True, 0.2)] if m != "gn"]
    + [("gn", False, 0.2)],
)
def test_gaps_and_nonnegativity_in_every_layout(layout, method, nonneg, hidden):
    weights, factors = random_model((8, 7, 9), 2, nonneg=True)
    data = mpiparo.problems.Problem(mpiparo.Model(weights, [f**3 for f in factors])).tensor()
    mask = random_mask(data.shape, hidden)
    settings = {"method": method, "nonneg": nonneg, "mask": mask, "layout": layout}
    result = mpiparo.decompose(data, 2, **settings, starts=2, target_error=1e-3)
    assert_sound(result, data, mask, nonneg)
    assert result.layout == layout
    assert error_of(result, data) < 1e-2


@pytest.mark.parametrize("method", ["auto", "paro", "als"])
def test_dead_components_are_revived(method):
    # The start lies wholly in the negative part, where every nonnegative update is zero.
    data = np.zeros((4, 4, 4))
    data[:2, :2, :2], data[2, 2, 2], data[3, 3, 3] = -0.1, 2, 1
    start = [np.array([[1, 0.5], [0.5, 1], [0, 0], [0, 0]])] * 3
    result = mpiparo.decompose(data, 2, method=method, nonneg=True, init=start, max_iter=500)
    assert result.weights.min() > 0.1
    # Without the default's swaps, both may come to life on one entry.
    assert result.weights == pytest.approx([2, 1], rel=1e-2) or (
        method != "auto" and result.warnings
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_gives_each_start_its_own_course(method):
    settings = {"method": method, "starts": 5, "max_iter": 12, "tol": 0}
    batched, single = (
        mpiparo.decompose(gaussian((4, 6, 5)), 3, layout=layout, **settings)
        for layout in ("starts", "slabs")
    )
    assert_same_run(batched, single)
    errors = [[start.relative_error for start in run.starts] for run in (batched, single)]
    np.testing.assert_allclose(*errors, rtol=1e-8)
    assert len(set(errors[0])) == 5


@pytest.mark.parametrize(
    ("sizes", "rank", "method", "starts", "least"),
    [
        # About 94% of PARO's starts succeed, and 85 is over three deviations below that.
        ((2, 2, 2), 7, "paro", 100, 85),
        ((2, 3, 2), 11, "auto", 50, 49),
    ],
)
def test_success_on_small_multiplication_tensors(sizes, rank, method, starts, least):
    data = mpiparo.problems.matmul(*sizes).tensor()
    result = mpiparo.decompose(data, rank, method=method, starts=starts, max_iter=5000)
    error, weight = (1e-6, np.inf) if method == "paro" else (1e-9, 10 * np.linalg.norm(data))
    solved = [s.relative_error <= error and s.largest_weight <= weight for s in result.starts]
    assert sum(solved) >= least


def test_a_border_rank_draws_the_degeneracy_warning():
    data = np.zeros((2, 2, 2))
    data[0, 0, 1] = data[0, 1, 0] = data[1, 0, 0] = 1
    result = mpiparo.decompose(data, 2, max_iter=300)
    assert result.diagnostics.degenerate_components == (0, 1)
    assert "cancel" in repr(result)


def test_a_loose_tolerance_shortens_the_early_stages():
    tensor = mpiparo.problems.random((12, 13, 14), 4, snr=20, collinearity=0.9).tensor()
    mask = np.random.default_rng(0).random(tensor.shape) < 0.7

    def first_sweeps(tol):
        stages = mpiparo.decompose(tensor, 4, mask=mask, tol=tol).history.stage.tolist()
        return stages[: stages.index("gn")].count("als")

    assert first_sweeps(0.1) < first_sweeps(1e-5)
