"""The answer depends on the observed values alone, however they are stored."""

import tracemalloc

import numpy as np
import pytest
import xarray

import mpiparo
from mpiparo import DataWarning, InputError
from tests.api.common import (
    METHODS,
    assert_same_run,
    assert_sound,
    planted,
    random_mask,
    random_model,
)

# Whole numbers that every type can hold. Above 2¹⁷ entries, an array is used without a copy.
SMALL, LARGE = (
    np.round(20 * planted(shape, 3, nonneg=True)) for shape in [(4, 6, 5), (47, 61, 53)]
)
FORMS = {
    "C": lambda x: x.copy(),
    "Fortran": np.asfortranarray,
    "permuted": lambda x: x.transpose(1, 0, 2).copy().transpose(1, 0, 2),
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "reversed": lambda x: x[::-1].copy()[::-1],
    "unaligned": lambda x: np.frombuffer(b"." + x.tobytes(), offset=1).reshape(x.shape),
    **{t: lambda x, t=t: x.astype(t) for t in [">f8", "f4", "f2", "g", "i1", "u8", ">i2"]},
}
SHORT = {"max_iter": 6, "tol": 0}


def frozen(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("data", [SMALL, LARGE], ids=["small", "large"])
def test_any_order_and_type(data, form):
    given = frozen(FORMS[form](data))
    assert_same_run(mpiparo.decompose(given, 2, **SHORT), mpiparo.decompose(data, 2, **SHORT), 1e-7)


@pytest.mark.parametrize(
    "keywords",
    [
        *({"method": method} for method in METHODS),
        *({"method": mpiparo.Paro(rank1=rank1)} for rank1 in ("roro", "r1lm")),
        *({"method": method, "starts": 2} for method in ("paro", "gn")),
        {"nonneg": True},
        {"init": "svd"},
        {"init": "epc"},
    ],
    ids=lambda keywords: " ".join(map(str, keywords.values()))[:20],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 2e-3)])
def test_fortran_order_without_a_copy(keywords, dtype, tolerance):
    runs = [
        mpiparo.decompose(frozen(LARGE.astype(dtype, order)), 2, dtype=dtype, **SHORT, **keywords)
        for order in "FC"
    ]
    assert_same_run(*runs, tolerance)
    assert_sound(runs[0], LARGE, nonneg=keywords.get("nonneg"))


@pytest.mark.parametrize("order", "CF")
def test_the_other_functions_take_large_read_only_arrays(order):
    data, model = frozen(LARGE.copy(order)), random_model(LARGE.shape, 2, nonneg=True)
    assert_sound(mpiparo.best_rank1(data, starts=2).result, LARGE)
    assert_sound(mpiparo.epc(data, model, max_iter=2), LARGE)
    (row,) = mpiparo.scan(data, [1], starts=2, max_iter=10).rows
    assert row.held_out_error == pytest.approx(row.relative_error, rel=0.05)


@pytest.mark.parametrize("order", "CF")
def test_a_large_array_is_not_copied(order):
    data = np.ones((150, 160, 170), order=order)
    tracemalloc.start()
    try:
        mpiparo.decompose(data, 2, method="als", max_iter=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < data.nbytes / 2


@pytest.mark.parametrize("method", METHODS)
def test_the_arguments_are_left_as_they_were(method):
    data, mask = (
        np.where(random_mask(SMALL.shape, 0.1, 1), SMALL, np.nan),
        random_mask((4, 6, 5), 0.1),
    )
    weights, factors = random_model(SMALL.shape, 2)
    arrays = data, mask, weights, *factors
    before = [array.tobytes() for array in arrays]
    mpiparo.decompose(data, 2, method=method, mask=mask, init=(weights, factors), **SHORT)
    assert [array.tobytes() for array in arrays] == before


OBSERVED = random_mask(SMALL.shape, 0.3)
GAPS = {
    "NaN": {"data": np.where(OBSERVED, SMALL, np.nan)},
    "infinity under a mask": {"data": np.where(OBSERVED, SMALL, np.inf), "mask": OBSERVED},
    "huge under a mask": {"data": np.where(OBSERVED, SMALL, -1e308), "mask": OBSERVED * 1.0},
    "masked array": {
        "data": np.ma.array(np.where(OBSERVED, SMALL, 99).astype(int), mask=~OBSERVED)
    },
    "marked": {"data": np.where(OBSERVED, SMALL, -999).astype("i2"), "missing_value": -999},
    "marked in float32": {
        "data": np.where(OBSERVED, SMALL, -9.9).astype("f4"),
        "missing_value": np.float64(-9.9),
    },
    "marked by infinity": {"data": np.where(OBSERVED, SMALL, np.inf), "missing_value": np.inf},
}


@pytest.mark.parametrize("keywords", GAPS.values(), ids=GAPS)
@pytest.mark.parametrize("method", METHODS)
def test_hidden_values_have_no_influence(method, keywords):
    settings = {"rank": 2, "method": method, "init": "svd", **SHORT}
    result = mpiparo.decompose(**keywords, **settings)
    assert_same_run(result, mpiparo.decompose(SMALL, mask=OBSERVED, **settings), 1e-14)
    assert_sound(result, SMALL, OBSERVED)


def test_a_missing_fibre_is_filled_in_without_a_warning():
    data = planted((6, 7, 5), 2)
    holed = data.copy()
    holed[2, 3] = np.nan
    np.testing.assert_allclose(mpiparo.decompose(holed, 2).to_array(), data, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_missing_slice_is_named(method):
    data = xarray.DataArray(SMALL.copy(), {"site": list("abcd")}, ["site", "day", "band"])
    data.loc["c"] = np.nan
    with pytest.warns(DataWarning, match=r"mode 0 \(site\) has no data in slice 2 \(c\)") as caught:
        result = mpiparo.decompose(data, 2, method=method, **SHORT)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in result.warnings
    assert_sound(result, SMALL, data.notnull().values)


def with_entry(data, value):
    data = data.copy()
    data[3, 1, 2] = value
    return data


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (with_entry(SMALL, np.inf), {}, r"infinite at index \(3, 1, 2\)"),
        (np.asfortranarray(with_entry(LARGE, -np.inf)), {}, r"infinite at index \(3, 1, 2\)"),
        (with_entry(SMALL, 1.7e308), {}, "weights would overflow"),
        (SMALL * np.nan, {}, "every entry of the input is missing"),
        (SMALL, {"mask": np.zeros(SMALL.shape)}, "every entry of the input is missing"),
        (SMALL, {"mask": OBSERVED.T}, "the mask is 5x6x4, but the input is 4x6x5"),
        (SMALL, {"mask": SMALL}, "other than 0 and 1"),
        (SMALL + 1j, {}, "complex"),
        (SMALL.astype(str), {}, "text"),
        (np.ones(5), {}, "at least 2 modes"),
        (np.ones((3, 0, 2)), {}, "empty|no entries"),
        (np.ones((1,) * 64), {}, "64 modes"),
        ("absent.h5", {}, "cannot read absent.h5"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused_data(data, keywords, message):
    with pytest.raises(InputError, match=message):
        mpiparo.decompose(data, 2, **keywords)


def test_a_mask_with_other_labels_is_refused():
    data = xarray.DataArray(SMALL, {"site": list("abcd")}, ["site", "day", "band"])
    with pytest.raises(InputError, match="labels of mode 0"):
        mpiparo.decompose(data, 2, mask=(data > 0)[::-1])


@pytest.mark.parametrize("method", METHODS)
def test_the_most_modes(method):
    data = SMALL.reshape(*SMALL.shape, *(1,) * 57)
    result = mpiparo.decompose(data, 2, method=method, max_iter=2)
    error = np.linalg.norm((result.to_array() - data).ravel()) / np.linalg.norm(SMALL)
    assert result.relative_error == pytest.approx(error)
