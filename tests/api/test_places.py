"""The forms in which entries are asked for."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mpiparo
from mpiparo import Axis, InputError, LabelledTensor

VALUES = np.arange(1.0, 61).reshape(4, 5, 3)
WANTED = np.array([[3, 4, 2], [0, 1, 1], [3, 4, 2]])
AXES = {
    "none": (),
    "words": (("s", ["=a", "b", "c", "d"]), ("em", [250, 260, 270, 280, 290]), ("ex", [3, 2, 1])),
    "numbers": (("s", [2, 3, 4, 5]), ("em", [1, 2, 3, 4, 9]), ("ex", [3, 2, 1])),
    "text": (("s", list("abcd")), ("em", list("vwxyz")), ("ex", list("pqr"))),
}


def fitted(kind):
    axes = tuple(Axis(name, np.array(labels)) for name, labels in AXES[kind])
    return mpiparo.decompose(LabelledTensor(VALUES, axes), 1, max_iter=1)


def asked(result, at, folder):
    if isinstance(at, str):
        (folder / "at.txt").write_text(at, "utf-8")
        at = folder / "at.txt"
    mpiparo.reconstruct(result, folder / "values.npy", at=at)
    return np.load(folder / "values.npy")


@pytest.mark.parametrize(
    ("kind", "at"),
    [
        ("none", "\ufeff4;5;3\r\n1;2;2\r\n4;5;3\r\n"),
        ("none", "4 5 3 0.5\n# a remark\n1\t2 2 0.5\n4 5 3 0.5\n"),
        ("none", "3 4 2 0.5\n0 1 1 0.5\n3 4 2 0.5\n"),
        ("none", "3 5 3 0.5\n0 2 2 0.5\n3 5 3 0.5\n"),
        ("none", "sptensor\n3\n4 5 3\n3\n4 5 3 1\n1 2 2 1\n4 5 3 1\n"),
        ("none", "i,j,k\n3,4,2\n0,1,1\n3,4,2\n"),
        ("none", pd.DataFrame(WANTED)),
        ("none", scipy.sparse.coo_array((np.ones(3), tuple(WANTED.T)))),
        ("words", "EX,note,s,Em\n1,x,d,290\n2,y,=a,260\n1,z,d,290\n"),
        ("words", "d,290,1,7\n=a,260,2,\nd,290,1,7\n"),
        ("words", pd.DataFrame({"em": [290, 260, 290], "s": ["d", "=a", "d"], "ex": [1, 2, 1]})),
        ("numbers", "5,9,1\n2,2,2\n5,9,1\n"),
        ("text", "s,em,ex\nd,z,r\na,w,q\nd,z,r\n"),
    ],
)
def test_each_row_gets_its_value_in_its_place(kind, at, tmp_path):
    result = fitted(kind)
    np.testing.assert_array_equal(asked(result, at, tmp_path), result.at(WANTED))


@pytest.mark.parametrize("kind", AXES)
def test_a_written_table_asks_for_the_same_entries(kind, tmp_path):
    result = fitted(kind)
    mpiparo.reconstruct(result, tmp_path / "first.csv", at=WANTED)
    found = asked(result, tmp_path / "first.csv", tmp_path)
    np.testing.assert_array_equal(found, result.at(WANTED))


@pytest.mark.parametrize(
    ("kind", "at", "message"),
    [
        (
            "none",
            "1 1 1\n5 2 2\n",
            "line 2 of .* has 5 for mode 0. Give a whole number from 1 to 4",
        ),
        ("none", "1 1\n2 2\n", "the header mode_0,mode_1,mode_2"),
        ("words", "s,em,ex\nz,250,1\n", "no z in mode 0"),
        ("words", "s,em,ex\nb,250,1\nb,,1\n", "line 3 .* no coordinate under 'em'"),
    ],
)
def test_refusals(kind, at, message, tmp_path):
    with pytest.raises(InputError, match=message):
        asked(fitted(kind), at, tmp_path)
