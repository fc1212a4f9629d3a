"""Modes by name and indices by label, wherever a number is taken."""

import csv
import datetime as dt

import numpy as np
import pandas as pd
import pytest

import mpiparo
from mpiparo import DataWarning, InputError, decompose
from tests.together.cases import named, noisy

ODD = ["#1", "#2", "a,b", "'quoted", "two\nlines", "=1+1", "'=1+1", " wide ", "b=c", "1=x", '"q"']
DAYS = np.arange("2024-02-26", "2024-03-04", dtype="datetime64[D]").astype("datetime64[ns]")
Y = named(noisy((11, 8, 7)), a=ODD, b=250 + np.arange(8), c=DAYS)


@pytest.fixture(scope="module")
def result():
    return decompose(Y, 2)


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:  # noqa: PTH123
        return list(csv.reader(file))[1:]


def test_names_and_numbers_give_the_same_fit(facts):
    Y.to_netcdf("y.nc")
    numbers = {"center": [0], "scale": [1, 2], "nonneg": [1], "constraints": {2: "smooth"}}
    names = {"center": "a", "scale": ["c", 1], "nonneg": ["b"], "constraints": {"c": "smooth"}}
    by_number, by_name = (decompose(Y, 2, **own, max_iter=9) for own in (numbers, names))
    assert by_name.options == by_number.options
    flags = "--center a --scale c,1 --nonneg b --constrain c=smooth --max-iter 9"
    assert facts(f"decompose y.nc --rank 2 {flags} -o r.h5")["objective"] == by_name.objective
    assert len(facts("project r.h5 y.nc --mode b")["labels"]) == 8
    assert facts("validate y.nc --rank 1 --mode b --splits 1")["mode"] == 1
    assert facts("scan y.nc --ranks 1 --split-half b --starts 1")["rows"][0]["split_half"] > 0.9
    assert facts("rank1 y.nc --nonneg b --init c,a,b")["options"]["init"] == [2, 0, 1]
    assert facts("decompose y.nc --rank 1 --exclude b=250,251")["shape"] == [11, 6, 7]


@pytest.mark.parametrize("keyword", ["center", "scale", "nonneg", "constraints", "exclude"])
def test_an_unknown_name_is_refused_with_the_known_ones(keyword):
    value = {"d": "nonneg"} if keyword in ("constraints", "exclude") else ["d"]
    with pytest.raises(InputError, match=r"names mode 'd'.*one of a, b, c"):
        decompose(Y, 2, **{keyword: value})


@pytest.mark.parametrize("label", ODD)
def test_any_label_can_be_excluded(label, facts):
    left = decompose(Y, 1, exclude=[label], max_iter=0).axes[0].values.tolist()
    assert left == [other for other in ODD if other != label]
    Y.to_netcdf("y.nc")
    typed = (
        '"' + label.replace('"', '""') + '"' if set(label) & {*',"'} or label[0] in " 1" else label
    )
    quoted = "'" + typed.replace("'", "'\\''") + "'"
    found = facts(f"decompose y.nc --rank 1 --max-iter 0 --exclude {quoted}")
    assert found["options"]["excluded_labels"] == {"0": [label]}


def test_any_label_survives_a_request_and_its_answer(result, facts):
    result.save("result.h5")
    with open("at.csv", "w", newline="") as file:  # noqa: PTH123
        csv.writer(file).writerows([list("abc")] + [[a, 251, "2024-02-28"] for a in ODD[:6]])
    facts("reconstruct result.h5 --at at.csv -o once.csv")
    np.testing.assert_allclose(
        [float(r[3]) for r in rows_of("once.csv")], result.to_array()[:6, 1, 2]
    )
    mpiparo.reconstruct(result, "all.csv", at=[[k, 1, 2] for k in range(11)])
    facts("reconstruct result.h5 --at all.csv -o twice.csv")
    assert rows_of("twice.csv") == rows_of("all.csv")


def test_entries_by_label(result):
    expected = result.to_array()[[0, 2], 1, 3]
    for asked in (
        [[0, 1, 3], [2, 1, 3]],
        [["#1", 251.0, "2024-02-29"], ("a,b", 1, dt.date(2024, 2, 29))],
        {"c": DAYS[3], "a": ["#1", "a,b"], "b": 251},
        pd.DataFrame({"b": [251, 251], "rest": 0, "c": DAYS[[3, 3]], "a": ["#1", "a,b"]}),
    ):
        np.testing.assert_allclose(result.at(asked), expected)


def test_an_unknown_label_spoils_only_its_row(result, run):
    asked = pd.DataFrame({"a": ["#2", "new", "#2"], "b": ["252", "252", "n.a."], "c": "2024-02-26"})
    expected = [result.to_array()[1, 2, 0], np.nan, np.nan]
    with pytest.warns(DataWarning, match="no new in mode 0.*no n.a. in mode 1.*row 1, 2"):
        np.testing.assert_allclose(result.at(asked), expected)
    result.save("result.h5")
    asked.to_csv("asked.csv", index=False)
    code, _, said = run("reconstruct result.h5 --at asked.csv -o values.csv --quiet")
    assert (code, said[:38]) == (0, "mpiparo: warning: the model has no new")
    assert [row[:2] for row in rows_of("values.csv")] == asked[["a", "b"]].to_numpy().tolist()
    np.testing.assert_allclose([float(row[3]) for row in rows_of("values.csv")], expected)
    with pytest.raises(InputError, match="no new in mode 0"):
        result.at(asked[1:2])


@pytest.mark.parametrize("stored", [False, True])
def test_one_long_label_takes_only_its_own_room(stored):
    rng, labels = np.random.default_rng(0), ["x" * 5000] + [f"u{i}" for i in range(2000)]
    table = pd.DataFrame({"a": labels, "b": rng.choice(list("pq"), 2001), "c": "z", "v": 1.5})
    table.to_csv("long.csv", index=False)
    found = decompose("long.csv" if stored else table, 1, absent="zero", modes="a,b,c", max_iter=2)
    found.save("result.h5")
    for result in found, mpiparo.load("result.h5"):
        assert result.axes[0].values.nbytes < 1e5
        assert result.axes[0].values.tolist() == labels
        assert result.at([labels[0], table.b[0], "z"]) == result.at([0, 0, 0])
    assert found.project(table[:5], 1).scores.shape[1] == 1


def test_a_scheme_is_read_like_any_tensor(facts):
    places = np.argwhere(mpiparo.problems.matmul(1, 2, 2).tensor())
    pd.DataFrame(places, columns=list("ijk")).to_csv("terms.csv", index=False)
    assert facts("scheme terms.csv --rank 4 --modes i,j,k --duplicates sum --absent zero")[
        "verified"
    ]


@pytest.mark.parametrize(
    "command",
    [
        *(f"decompose data.npy --rank 1000000 --loss {name}" for name in ("squares", "huber")),
        "decompose data.npy --rank 1000000 --method paro",
        "decompose data.npy --rank 200000 --method als --loss huber",
        "scan data.npy --ranks 1,1000000 --loss absolute",
        "validate data.npy --rank 2 --splits 1000000000",
        "rank1 data.npy --starts 1000000000000",
        "generate random --shape 1000000x1000000x1000000 --rank 1 -o big.h5",
        "generate random --shape 3x3x3 --rank 1000000000000 -o big.h5",
        "generate collinear --shape 3x3x3 --rank 1000000000000 -o big.h5",
        "generate matmul 100000 100000 100000 -o big.h5",
    ],
)
def test_an_absurd_size_is_refused_at_once(command, run):
    code, _, message = run(command)
    assert code == 2
    assert "Unable to allocate" not in message
