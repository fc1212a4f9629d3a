import csv

import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.io
import tensorly

from mpiparo.errors import InputError
from mpiparo.formats.export import FORMATS, export_format, export_model
from mpiparo.formats.models import read_model
from mpiparo.formats.readers import open_tensor
from mpiparo.model import Axis, Model

AXES = (
    Axis("site", np.array(["Zürich", "東京"])),
    Axis(),
    Axis("wavelength", np.array([-1.5, 300, 350, 400])),
)


def make_model(shape=(2, 3, 4), rank=3, axes=(), dtype=float):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, rank)).astype(dtype) for size in shape]
    return Model(rng.uniform(1, 2, rank).astype(dtype), factors, axes)


def by_tensorly(path):
    with np.load(path) as arrays:
        factors = [arrays[f"factor_{mode}"] for mode in range(3)]
        return tensorly.cp_to_tensor((arrays["weights"], factors))


def by_loadmat(path):
    variables = scipy.io.loadmat(path)
    return np.einsum("r,ir,jr,kr", variables["lambda"][:, 0], *variables["U"][:, 0])


def by_pyttb(path):
    return pyttb.import_data(str(path)).double()


def by_pandas(path):
    frame = pd.read_csv(path)
    modes = [rows for _, rows in frame.groupby("mode")]
    factors = [rows.pivot(index="index", columns="component", values="loading") for rows in modes]
    return np.einsum("r,ir,jr,kr", frame.groupby("component").weight.first(), *factors)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize(
    ("suffix", "rebuild"),
    [("npz", by_tensorly), ("mat", by_loadmat), ("tns", by_pyttb), ("csv", by_pandas)],
)
def test_other_tools_rebuild_the_tensor(tmp_path, suffix, rebuild, rank):
    model, path = make_model(rank=rank, axes=AXES), tmp_path / f"model.{suffix}"
    export_model(model, path)
    expected = np.einsum("r,ir,jr,kr", model.weights, *model.factors)
    np.testing.assert_allclose(rebuild(path), expected, rtol=0, atol=1e-13)


# OpenFluor keeps only the spectra of a model of EEMs.
WHOLE_FORMATS = [format for format in FORMATS if format != "openfluor"]
MODELS = {
    "plain": make_model(),
    "axes": make_model(axes=AXES),
    "rank-1": make_model(rank=1, axes=tuple(Axis("n", np.arange(n)) for n in (2, 3, 4))),
    "matrix": make_model((1, 5)),
    "eleven-modes": make_model((2, 1, 3) * 3 + (4, 5)),
    "float32": make_model(dtype="f4"),
    "delimiters": make_model((2, 2), axes=(Axis("a;1;b\t2\t|", np.array(['"x",', "y\nz"])),) * 2),
}


@pytest.mark.parametrize("format", WHOLE_FORMATS)
@pytest.mark.parametrize("kind", MODELS)
def test_an_export_reads_back_exactly(tmp_path, format, kind):
    model, path = MODELS[kind], tmp_path / "model"
    export_model(model, path, format)
    assert list(tmp_path.iterdir()) == [path]
    weights, factors = read_model(path)
    assert np.array_equal(weights, model.weights)
    assert all(np.array_equal(*pair) for pair in zip(factors, model.factors, strict=True))


@pytest.mark.parametrize("format", WHOLE_FORMATS)
def test_an_export_is_not_taken_for_data(tmp_path, format):
    export_model(MODELS["axes"], tmp_path / "model", format)
    with pytest.raises(InputError, match="a CP model, not a tensor"):
        open_tensor(tmp_path / "model").__enter__()


def test_axes_reach_npz(tmp_path):
    export_model(MODELS["axes"], tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as arrays:
        assert arrays["mode_names"].tolist() == ["site", "", "wavelength"]
        assert arrays["axis_0"].tolist() == ["Zürich", "東京"]
        assert "axis_1" not in arrays


def test_axes_reach_mat(tmp_path):
    export_model(MODELS["axes"], tmp_path / "model.mat")
    variables = scipy.io.loadmat(tmp_path / "model.mat", squeeze_me=True)
    assert variables["mode_names"][2] == "wavelength"
    assert [values.tolist() for values in variables["axis_values"]] == [
        ["Zürich", "東京"],
        [],
        [-1.5, 300, 350, 400],
    ]


def first_csv_row(path, axis):
    export_model(make_model((1, 2), axes=(axis, Axis())), path, "csv")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return next(csv.DictReader(file))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1+1", "\t1", "＝1+1"])
def test_labels_that_look_like_formulas_stay_text(tmp_path, text):
    row = first_csv_row(tmp_path / "model", Axis(text, np.array([text])))
    assert row["mode_name"] == row["label"] == f"'{text}"


@pytest.mark.parametrize("label", [-1.5, "a=b"])
def test_other_labels_are_left_alone(tmp_path, label):
    assert first_csv_row(tmp_path / "model", Axis("x", np.array([label])))["label"] == str(label)


@pytest.mark.parametrize(
    ("name", "format", "expected"),
    [("m.NPZ", None, "npz"), ("m.txt", None, "ktensor"), ("m.txt", "csv", "csv")],
)
def test_the_format_follows_the_suffix_unless_given(name, format, expected):
    assert export_format(name, format) == expected


@pytest.mark.parametrize(
    ("name", "format", "message"),
    [
        ("model.xlsx", None, "does not tell the format"),
        ("model.csv", "xlsx", "no export format 'xlsx'"),
        ("absent/model.csv", None, "cannot write"),
    ],
)
def test_refusals(tmp_path, name, format, message):
    with pytest.raises(InputError, match=message):
        export_model(MODELS["plain"], tmp_path / name, format)
    assert not list(tmp_path.iterdir())
