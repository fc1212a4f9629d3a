"""Sparse storage, against the same data held dense."""

import numpy as np
import pytest
from scipy.sparse import coo_array

import mpiparo
from mpiparo import InputError, Paro
from mpiparo.kernels import fibres, row_grams
from tests.api.common import SHAPES, assert_same_run, error_of, gaussian, planted, random_mask


def listed(shape=(7, 6, 5), hidden=0.5, seed=0):
    """Values from 0 to 1, in no order, and the dense tensor with zeros in the place of the rest."""
    dense = np.minimum(np.abs(planted(shape, 2, 0.1, seed, True)), 1) * random_mask(
        shape, hidden, seed
    )
    places = np.random.default_rng(seed).permutation(np.argwhere(dense)).T
    return coo_array((dense[*places], tuple(places)), shape=shape), dense


def both(data, rank=3, **options):
    options = {"max_iter": 8, "tol": 0, "init": "random", "ridge": 0} | options
    return [mpiparo.decompose(data, rank, storage=kind, **options) for kind in ("sparse", "dense")]


def assert_same_results(sparse, dense, tolerance=1e-9):
    assert "Only the listed entries are held." in sparse.notes
    assert_same_run(sparse, dense, tolerance)
    assert sparse.objective == pytest.approx(dense.objective, rel=100 * tolerance)
    np.testing.assert_allclose(
        np.hstack(sparse.slice_errors), np.hstack(dense.slice_errors), atol=100 * tolerance
    )
    cores = [fit.diagnostics.core_consistency or 0 for fit in (sparse, dense)]
    assert cores[0] == pytest.approx(cores[1], rel=1e4 * tolerance)


@pytest.mark.parametrize("shape", [*SHAPES, (3, 30, 1, 4)], ids=str)
@pytest.mark.parametrize("absent", ["zero", "missing"])
@pytest.mark.parametrize("small_blocks", [False, True])
def test_als_makes_the_dense_iterates(shape, absent, small_blocks, monkeypatch):
    for name, value in (
        {"_BLOCK": 1, "_TILE": 1, "_MOST_COLUMNS": 4}.items() if small_blocks else ()
    ):
        monkeypatch.setattr(fibres, name, value)
        monkeypatch.setattr(row_grams, "_TILE_NUMBERS", 40)
    assert_same_results(*both(listed(shape, 0.3)[0], 2, method="als", absent=absent, ridge=1e-3))


@pytest.mark.parametrize(
    "options",
    [
        {"nonneg": True},
        {"loss": "poisson"},
        {"constraints": {0: "unimodal", 1: "orthogonal", 2: "smooth"}},
        {"method": mpiparo.GaussNewton(linear_solver="cg")},
        {"starts": 3, "layout": "starts"},
        {"exclude": {0: [0, 3], 2: 1}},
        *(
            {"absent": "missing", "loss": loss}
            for loss in ("poisson", "bernoulli", "huber", "absolute")
        ),
        {"absent": "missing", "missing_value": 1},
        {"absent": "missing", "method": "paro", "nonneg": True},
        {
            "absent": "missing",
            "method": Paro(step="overlap", period=2),
            "loss": "huber",
            "starts": 2,
        },
    ],
    ids=str,
)
def test_other_options_make_the_dense_iterates(options):
    assert_same_results(*both(listed()[0], **{"method": "als"} | options), tolerance=1e-7)


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_the_default_single_precision_and_an_empty_slice(absent):
    dense = planted((12, 10, 9), 2, nonneg=True) * 1e-30
    dense[3] = 0
    with (
        np.errstate(all="ignore"),
        pytest.warns(mpiparo.DataWarning) if absent == "missing" else np.errstate(),
    ):
        result = mpiparo.decompose(
            coo_array(dense), 2, absent=absent, storage="sparse", dtype="float32"
        )
    if absent == "missing":
        dense[3] = np.delete(dense, 3, axis=0).mean(axis=0)
    assert error_of(result, dense) < 5e-3
    assert result.stop_reason == "converged"


def test_more_cells_than_any_integer_counts(tmp_path):
    shape, rng = (60_000,) * 5, np.random.default_rng(0)
    places = np.stack(np.meshgrid(*rng.choice(60_000, (5, 2), replace=False)), -1).reshape(-1, 5)
    data = coo_array((np.full(32, 3.0), tuple(places.T)), shape=shape)
    result = mpiparo.decompose(data, 1, method="als", max_iter=3)
    np.testing.assert_allclose(result.at(places), 3)
    assert mpiparo.best_rank1(data, starts=0).weight == pytest.approx(3 * 32**0.5)
    with pytest.raises(InputError, match="with `at`"):
        result.to_array()
    with pytest.raises(InputError, match="with --at"):
        mpiparo.reconstruct(result, tmp_path / "all.h5")
    for options, message in (
        ({"center": [0]}, "fills in every entry"),
        ({"loss": "huber"}, "--loss huber, among zeros, does not support sparse data"),
        ({"method": mpiparo.Paro(residue="dense")}, "--residue dense"),
    ):
        with pytest.raises(InputError, match=message):
            mpiparo.decompose(data, 1, **options)


def test_the_best_rank_1_term():
    data = listed()[0]
    data.data *= np.sign(gaussian(data.nnz))
    wide = coo_array((data.data, data.coords), shape=(300, 200, 100))
    assert mpiparo.best_rank1(wide).weight == pytest.approx(
        mpiparo.best_rank1(data.toarray()).weight
    )


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_a_scan_and_a_validation(absent):
    dense = planted((14, 10, 9), 2, 0.05) * random_mask((14, 10, 9), 0.4 * (absent == "missing"))
    options = {"absent": absent, "storage": "sparse", "tol": 1e-3, "starts": 1}
    scan = mpiparo.scan(coo_array(dense), [1, 2, 3], **options)
    assert scan.suggested_rank == 2
    assert 0.02 < scan.rows[1].held_out_error < 0.15
    assert mpiparo.split_half(coo_array(dense), scan.results[2], splits=1, **options).passed


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, np.inf], {}, r"infinite at index \(2, 1, 0\)"),
        ([1, -1], {"loss": "poisson"}, r"-1 at index \(2, 1, 0\)"),
        ([np.nan, np.nan], {"absent": "missing"}, "every entry"),
        ([1, 2], {"init": "svd"}, "--init svd"),
        ([1, 2], {"absent": "none"}, "Choose one of zero, missing"),
    ],
)
def test_refusals(values, options, message):
    data = coo_array((np.array(values, float), ([0, 2], [0, 1], [1, 0])), shape=(3, 2, 2))
    with pytest.raises(InputError, match=message):
        mpiparo.decompose(data, 1, storage="sparse", **options)


@pytest.mark.parametrize(("count", "is_enough"), [(12_000, True), (1500, False)])
def test_completion_without_a_mean_succeeds_or_warns(count, is_enough):
    rng, shape = np.random.default_rng(1), (110, 100, 105)
    places = np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape)
    dense = planted(shape, 2)
    data = coo_array((dense[places], places), shape=shape)
    result = mpiparo.decompose(data, 2, absent="missing", max_iter=100)
    assert (error_of(result, dense) < 1e-6) == is_enough
    assert ("too few entries" in repr(result)) != is_enough


def test_a_tensor_without_entries():
    result = mpiparo.decompose(coo_array((400, 500, 300)), 2)
    assert (result.relative_error, result.stop_reason, result.weights.max()) == (0, "converged", 0)


def test_what_was_stored_for_dense_storage_resumes_in_it(tmp_path):
    data = listed()[0]
    wide = coo_array((data.data, data.coords), shape=(110, 100, 100))
    options = {"method": "als", "max_iter": 2, "resume": True}
    mpiparo.decompose(wide, 1, storage="dense", checkpoint=tmp_path / "state.h5", **options)
    assert (
        "storage"
        not in mpiparo.decompose(wide, 1, checkpoint=tmp_path / "state.h5", **options).options
    )
    assert mpiparo.decompose(wide, 1, method="als", max_iter=2).options["storage"] == "sparse"
    options |= {"starts": 1, "held_out": 0, "output": tmp_path / "scan"}
    first = mpiparo.scan(wide, [1], storage="dense", **options)
    assert mpiparo.scan(wide, [1], **options).rows == first.rows
