"""The forms in which known columns come, and weights that a precision cannot hold."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpiparo
from mpiparo import Axis, Fixed, InputError, LabelledTensor

KNOWN, EM = np.array([0.5, 2.5, 1.5, 0.25]), np.array([250, 260, 270, 280])
VALUES = np.einsum("i,j,k", [1.0, 2, 3], KNOWN, [2.0, 1])
DATA = LabelledTensor(VALUES, (Axis(), Axis("em", EM), Axis()))
SERIES = pd.Series(KNOWN, pd.Index(EM, name="em"), name="dye")


def fit(data, known, folder):
    if isinstance(known, str):
        (folder / "known.csv").write_text(known, "utf-8")
        known = folder / "known.csv"
    return mpiparo.decompose(data, 2, constraints={1: Fixed(known)}, max_iter=1)


@pytest.mark.parametrize(
    "known",
    [
        SERIES,
        SERIES.reset_index(),
        SERIES.reset_index()[["dye", "em"]].to_csv(index=False),
        SERIES.to_xarray(),
        tuple(KNOWN),
        SERIES.to_csv(),
        SERIES.to_csv(header=False),
        SERIES.to_csv(sep=";", decimal=","),
        "\ufeff" + SERIES.to_csv(index=False),
        pd.DataFrame(KNOWN).to_csv(),
        SERIES.to_frame().assign(free=np.nan).to_csv(),
    ],
)
def test_labels_are_not_taken_for_a_column(known, tmp_path):
    found = fit(DATA, known, tmp_path).factors[1][:, 0]
    np.testing.assert_allclose(found, KNOWN / np.linalg.norm(KNOWN))


@pytest.mark.parametrize(
    ("data", "known", "message"),
    [
        (DATA, SERIES[::-1], "differ in the labels"),
        (DATA, SERIES[::-1].to_csv(), "differ in the labels"),
        (DATA, xr.DataArray(KNOWN, {"em": EM + 1}), "differ in the labels"),
        (VALUES, SERIES.to_csv(header=False), "looks like labels"),
        (DATA, np.ma.array(KNOWN, mask=[0, 1, 0, 0]), r"not finite at index \(1, 0\)"),
    ],
)
def test_rows_that_may_not_be_the_datas_are_refused(data, known, message, tmp_path):
    with pytest.raises(InputError, match=message):
        fit(data, known, tmp_path)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_column_that_opposes_the_data_is_named(sign):
    result = mpiparo.decompose(VALUES, 1, nonneg=[0, 2], constraints={1: Fixed(sign * KNOWN)})
    assert any("opposite sign" in warning for warning in result.warnings) == (sign < 0)


@pytest.mark.parametrize("weight", [1e-42, 1e-50, 1e40])
def test_weights_beyond_single_precision_are_refused(weight):
    with pytest.raises(InputError, match="too far from 1 for float32"):
        mpiparo.decompose(VALUES, 1, entry_weights=[weight, weight / 2], dtype="float32")
    assert mpiparo.decompose(VALUES, 1, entry_weights=[weight, weight / 2]).relative_error < 1e-9
