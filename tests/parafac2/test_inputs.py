import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.io import savemat

import mpiparo
from tests.parafac2.common import planted

SLICES = planted()[0]
NAMES, COLUMNS = [f"s{k}" for k in range(6)], [f"ion{j}" for j in range(8)]
FRAMES = {
    name: pd.DataFrame(x, pd.Index(k + 0.5 * np.arange(len(x)), name="time"), COLUMNS)
    for k, (name, x) in enumerate(zip(NAMES, SLICES, strict=True))
}


@pytest.fixture(scope="module")
def plain():
    return mpiparo.parafac2(SLICES, 2)


def as_folder(path):
    for name, frame in FRAMES.items():
        # Columns are matched by their labels.
        frame.iloc[:, :: -1 if name == "s3" else 1].to_csv(path / f"{name}.csv")
    return path, {}


def as_table(path):
    table = pd.concat(FRAMES, names=["sample"]).rename_axis(columns="ion").stack().rename("y")
    table.to_csv(path / "long.csv")
    return path / "long.csv", {"modes": "ion,sample,time", "shifting": "time", "mode": "sample"}


def as_cells_of_donors(path):
    """No two samples have a row's label in common."""
    table = pd.concat(FRAMES, names=["donor"]).reset_index().drop(columns="time")
    table.insert(1, "cell", [f"c{k}" for k in range(len(table))])
    return table, {"modes": "donor,cell", "shifting": "cell"}


def as_cell(path):
    savemat(path / "x.mat", {"X": np.array([*(x.T for x in SLICES), None], object)[:-1]})
    return path / "x.mat", {"shifting": 2}


def as_tensor(path):
    padded = [np.pad(x, ((0, 20 - len(x)), (0, 0)), constant_values=-9) for x in SLICES]
    tensor = xarray.DataArray(np.array(padded), dims=("sample", "time", "ion")).T
    return tensor, {"shifting": "time", "mode": "sample", "missing_value": -9}


@pytest.mark.parametrize(
    "form",
    [
        as_folder,
        as_table,
        as_cells_of_donors,
        as_cell,
        as_tensor,
        lambda _: (FRAMES, {}),
        lambda _: ([x.tolist() for x in SLICES], {}),
    ],
)
def test_every_form_of_the_slices_gives_one_model(form, plain, tmp_path):
    data, options = form(tmp_path)
    found = mpiparo.parafac2(data, 2, **options)
    for ours, theirs in zip(found.to_slices(), plain.to_slices(), strict=True):
        np.testing.assert_allclose(ours[: len(theirs)], theirs, atol=1e-5)
        assert np.isnan(ours[len(theirs) :]).all()
    scores = found.weights * found.factors[0]
    np.testing.assert_allclose(found.project(data).scores, scores, rtol=1e-3)
    found.save(tmp_path / "result.h5")
    again = mpiparo.load(tmp_path / "result.h5")
    assert repr(again) == repr(found)
    for key, table in found.to_pandas().items():
        pd.testing.assert_frame_equal(again.to_pandas()[key], table)


def test_samples_rows_and_columns_can_be_excluded():
    cut = [x[1:, [0, 1, 3, 4, 5, 6, 7]] for x in SLICES[1:]]
    found = mpiparo.parafac2(SLICES, 2, exclude={0: [0], 1: [0], 2: [2]})
    assert found.relative_error == pytest.approx(mpiparo.parafac2(cut, 2).relative_error)
    new = found.project(SLICES[1][1:])
    np.testing.assert_allclose(new.scores[0], found.weights * found.factors[0][0], rtol=1e-3)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (np.ones((5, 7)), "'s2'.* has 7 columns, and 's0'.* has 8"),
        (FRAMES["s2"].rename(columns={"ion1": "ion9"}), "'s2'.* does not have the columns.*ion1"),
        (np.ones((4, 8)), "only one of 's2'.* has labels"),
        (FRAMES["s2"].iloc[:1], "'s2'.* has 1 row with readings, fewer than the rank"),
        (np.ones((0, 8)), "'s2'"),
        (FRAMES["s2"] * np.nan, "'s2'.* is empty"),
        (FRAMES["s2"] * np.inf, "'s2'.* has an infinite value"),
        (np.ones((4, 8)) * 1j, "'s2'.*complex"),
        (np.ones((4, 8, 2)), "'s2'.* is 4x8x2"),
    ],
)
def test_a_bad_slice_is_refused_by_its_name(odd, message):
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.parafac2(FRAMES | {"s2": odd}, 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((4, 5)), {}, "needs 3 modes"),
        (np.zeros((4, 5, 6)), {}, "all zero"),
        (np.ones((4, 5, 1)), {}, "fewer than the rank"),
        (SLICES, {"shifting": 0}, "lie along mode 0"),
        (SLICES, {"shifting": "time"}, "--shifting names mode 'time'"),
        (SLICES, {"nonneg": [3]}, "--nonneg names mode 3"),
        (SLICES, {"init": [np.ones((6, 2))] * 3}, "no PARAFAC2 result"),
    ],
)
def test_a_bad_request_is_refused(data, options, message):
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.parafac2(data, 2, **options)
