"""Inputs that list their entries: what is absent, duplicates, and the sparse HDF5 layout."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mpiparo
from mpiparo import InputError

PLACES = np.array([[0, 0, 0], [2, 1, 0], [1, 0, 3], [2, 1, 3]])
VALUES = np.array([1.5, -2.5, 3.5, 4.5])
SHAPE = (3, 2, 4)


def written(form, folder, places=PLACES, values=VALUES):
    lines = "".join(
        f"{i + 1} {j + 1} {k + 1} {v}\n" for (i, j, k), v in zip(places, values, strict=True)
    )
    coo, path = scipy.sparse.coo_array((values, tuple(places.T)), shape=SHAPE), folder / form
    if form == "scipy":
        return coo
    if form == "pydata":
        return pytest.importorskip("sparse").COO(places.T, values, SHAPE)
    if form == "pyttb":
        return pytest.importorskip("pyttb").sptensor(places, values[:, None], SHAPE)
    if form == "data.mat":
        fields = {"subs": places + 1.0, "vals": values[:, None], "size": np.array([SHAPE], float)}
        scipy.io.savemat(path, {"X": fields})
    elif form == "data.npz":
        scipy.sparse.save_npz(path, coo)
    else:
        path.write_text(f"sptensor\n3\n3 2 4\n{len(values)}\n" * (form == "toolbox.txt") + lines)
    return path


@pytest.mark.parametrize(
    "form", ["data.tns", "toolbox.txt", "data.mat", "data.npz", "scipy", "pydata", "pyttb"]
)
@pytest.mark.parametrize("absent", [None, "missing"])
def test_absent_entries_are_what_is_asked_and_a_note_says_so(form, absent, tmp_path):
    tensor = mpiparo.read(written(form, tmp_path), absent=absent)
    expected = np.full(SHAPE, np.nan if absent else 0.0)
    expected[*PLACES.T] = VALUES
    np.testing.assert_array_equal(tensor.values, expected)
    assert f"The 20 absent entries are {absent or 'zeros'}" in " ".join(tensor.notes)


@pytest.mark.parametrize("form", ["data.tns", "toolbox.txt"])
def test_duplicates_are_refused_or_merged(form, tmp_path):
    path = written(form, tmp_path, PLACES[[0, 1, 2, 3, 1, 1]], np.r_[VALUES, 4.5, np.nan])
    with pytest.raises(
        InputError, match=r"duplicate coordinates\. With --duplicates mean .* With --duplicates sum"
    ):
        mpiparo.read(path)
    assert [mpiparo.read(path, duplicates=rule).values[2, 1, 0] for rule in ("sum", "mean")] == [
        2,
        1,
    ]


def test_a_log_of_events(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("user,item,day,n\nann,tea,1,1\nbo,jam,2,2\nann,tea,1,4\nbo,tea,1,1\n")
    options = {"modes": "user,item,day", "absent": "zero"}
    with pytest.raises(InputError, match="--duplicates sum"):
        mpiparo.read(path, **options)
    assert mpiparo.read(path, duplicates="sum", **options).values.tolist() == [
        [[5, 0], [0, 0]],
        [[1, 0], [0, 2]],
    ]
    path.write_text("user,item\nann,tea\nbo,jam\nann,tea\n")
    counts = mpiparo.read(path, modes="user,item", duplicates="sum", absent="zero")
    assert counts.values.tolist() == [[2, 0], [0, 1]]


def test_dense_data_has_no_absent_entries():
    with pytest.raises(InputError, match="--absent is for inputs that list"):
        mpiparo.read(np.ones(SHAPE), absent="missing")
