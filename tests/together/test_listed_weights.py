"""Scaling, masks, weights and gaps on data that stays a list."""

import numpy as np
import pytest
from scipy.sparse import coo_array

import mpiparo
from mpiparo import InputError, decompose
from tests.api.common import assert_same_run, gaussian, random_mask
from tests.together.cases import counts, exact, positive, table_of

Y = counts(2, 0.7, 2)
WEIGHTS = 0.2 + gaussian(Y.shape) ** 2
ON_LISTED = np.where(Y > 0, WEIGHTS, 1)
HOLES = np.where(random_mask(Y.shape, 0.1), Y, np.nan)
SHUFFLED = np.random.default_rng(0).permutation(np.count_nonzero(Y))


def as_list(values, order=slice(None)):
    places = np.argwhere(values != 0)[order].T
    return coo_array((values[*places], places), shape=values.shape)


@pytest.mark.parametrize("loss", ["squares", "poisson"])
@pytest.mark.parametrize(
    ("values", "listed", "dense"),
    [
        (
            Y,
            {"entry_weights": as_list(WEIGHTS * (Y > 0), SHUFFLED).data},
            {"entry_weights": ON_LISTED},
        ),
        (Y, {"entry_weights": WEIGHTS}, None),
        (Y, {"entry_weights": np.arange(12), "exclude": {1: [3]}}, None),
        (Y, {"mask": coo_array(random_mask(Y.shape, 0.3))}, None),
        (
            Y,
            {"entry_weights": WEIGHTS, "absent": "missing", "mask": ~np.eye(15, 12, dtype=bool)},
            None,
        ),
        (HOLES, {}, None),
        (Y, {"missing_value": 2}, None),
    ],
    ids=["vector", "weights", "by slice", "listed mask", "completion", "gaps", "marker"],
)
@pytest.mark.filterwarnings("ignore::mpiparo.DataWarning")
def test_a_list_has_the_iterates_of_the_dense_tensor(values, listed, dense, loss):
    data = as_list(values, SHUFFLED if values is Y else slice(None))
    method = mpiparo.Als(extrapolate=False)
    common = {"loss": loss, "method": method, "init": positive(Y.shape, 3), "max_iter": 4, "tol": 0}
    found = decompose(data, 3, **listed, **common, storage="sparse")
    expected = decompose(data, 3, **(dense or listed), **common, storage="dense")
    assert_same_run(found, expected, 1e-6)
    assert found.objective == pytest.approx(expected.objective)
    for ours, theirs in zip(found.slice_errors, expected.slice_errors, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_scaling_keeps_a_list_and_leaves_the_input_alone():
    data = as_list(Y)
    fits = [decompose(data, 3, scale=[1, 2], method="als", storage=s) for s in ("sparse", "dense")]
    np.testing.assert_allclose(fits[0].to_array(), fits[1].to_array(), atol=1e-6)
    np.testing.assert_array_equal(data.todense(), Y)


def test_weights_in_a_column_are_remembered():
    table = table_of(Y).assign(trust=WEIGHTS[Y > 0]).iloc[SHUFFLED]
    reading = {"dataset": "n", "modes": "a,b,c", "absent": "zero", "tol": 1e-9}
    result = decompose(table, 2, **reading, entry_weights="trust", storage="sparse")
    rows = np.ix_(*([int(label[1:]) for label in axis.values] for axis in result.axes))
    assert result.objective == pytest.approx(
        ON_LISTED[rows].ravel() @ (Y[rows] - result.to_array()).ravel() ** 2 / 2
    )
    np.testing.assert_allclose(
        result.project(table).scores, result.weights * result.factors[0], atol=1e-2
    )
    with pytest.raises(InputError, match="--duplicates does not support weights"):
        decompose(table, 2, **reading, entry_weights="trust", duplicates="sum")
    with pytest.raises(InputError, match=r"'trust.npy' are no file.*--entry-weights one of"):
        decompose(table, 2, **reading, entry_weights="trust.npy")


def test_listed_weights_say_that_they_hide_the_zeros():
    with pytest.warns(mpiparo.DataWarning) as caught:
        decompose(as_list(Y), 1, entry_weights=as_list(WEIGHTS * (Y > 0)), max_iter=1)
    assert "zeros count as missing" in str(caught[0].message)


def test_a_scan_with_weights_and_gaps_among_zeros():
    # Three equally strong blocks, so that the third matters on any seed.
    rates = 20 * exact([np.eye(3)[np.arange(size) % 3] for size in Y.shape])
    values = np.random.default_rng(3).poisson(rates)
    data = as_list(np.where(random_mask(Y.shape, 0.05), values, np.nan))
    trust = 0.5 + np.random.default_rng(0).random(data.nnz)
    found = mpiparo.scan(data, [2, 3], entry_weights=trust, storage="sparse", starts=1, tol=1e-3)
    assert found.rows[1].held_out_loss < 0.8 * found.rows[0].held_out_loss


def test_weights_for_countless_zeros_are_refused_by_name():
    data = coo_array(([1.0, 2.0], [[0, 5]] * 3), shape=(10**5,) * 3)
    with pytest.raises(InputError, match="--entry-weights, with values for so many unlisted"):
        decompose(data, 1, entry_weights=np.arange(10**5))


def test_paro_with_weights_among_zeros_is_not_run_on_the_list_alone():
    options = {"method": "paro", "entry_weights": WEIGHTS[0], "max_iter": 10}
    with pytest.raises(InputError, match="does not support --storage sparse"):
        decompose(as_list(Y), 2, **options, storage="sparse")
