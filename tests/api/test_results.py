import dataclasses
import json
import pickle

import h5py
import numpy as np
import pytest
import pyttb
import tensorly
import xarray

import mpiparo
from mpiparo import InputError
from tests.api.common import error_of, full, planted, random_mask

DATA = planted((4, 6, 5), 2, 0.1)


@pytest.fixture(scope="module")
def result():
    axes = {"site": ["Zürich", "b", "c", "d"], "day": np.arange(6) / 2}
    data = xarray.DataArray(DATA, axes, ["site", "day", "band"])
    return mpiparo.decompose(data, 2, starts=3, rng=2**70)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_result_reads_back_whole(result):
    result.save("result.h5")
    for copy in mpiparo.load("result.h5"), pickle.loads(pickle.dumps(result)):
        np.testing.assert_equal(dataclasses.asdict(copy), dataclasses.asdict(result))


def test_the_layout_of_the_file(result):
    result.save("result.h5")
    with h5py.File("result.h5") as file:
        model = file["weights"][()], [file[f"factors/{mode}"][()] for mode in range(3)]
        assert file.attrs["relative_error"] == pytest.approx(error_of(model, DATA))
        assert len(file["history/relative_error"]) == result.n_iter + 1
        assert file["axes/1"].attrs["name"] == "day"
        assert json.loads(file.attrs["options"])["starts"] == 3
        names = "format_version", "package_version", "stop_reason", "seed"
        expected = [2, mpiparo.__version__, "converged", str(2**70)]
        assert [file.attrs[name] for name in names] == expected


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 99), "newer|later|[Uu]pgrade"),
        (lambda file: file.pop("history"), "damaged"),
        (lambda file: file.pop("weights"), "not an mpiparo result"),
    ],
    ids=["newer", "incomplete", "no result"],
)
def test_files_that_cannot_be_loaded(result, damage, message):
    result.save("result.h5")
    with h5py.File("result.h5", "r+") as file:
        damage(file)
    with pytest.raises(InputError, match=message):
        mpiparo.load("result.h5")


@pytest.mark.parametrize(
    ("path", "message"),
    [("model.npz", "would be HDF5"), ("", "Give a path"), ("nowhere/r.h5", "cannot write")],
)
def test_names_that_cannot_be_saved_to(result, tmp_path, path, message):
    with pytest.raises(InputError, match=message):
        result.save(path)
    assert not list(tmp_path.iterdir())


def test_the_summary(result):
    text = repr(result)
    assert text.startswith("CP model of rank 2 for a 4x6x5 tensor\n")
    for part in f"{result.relative_error:.6g}", "core consistency", "site, day, band", "3 of 3":
        assert part in text


def test_a_result_is_a_pair(result):
    assert len(result) == 2
    assert result[0] is result.weights
    assert result[1] is result.factors


def test_other_packages_rebuild_the_same_tensor(result):
    tensors = (
        result.to_array(),
        tensorly.cp_to_tensor(result),
        result.to_tensorly().to_tensor(),
        result.to_pyttb().full().data,
    )
    for tensor in tensors:
        np.testing.assert_allclose(tensor, full(*result), atol=1e-13)


def test_other_packages_go_on_from_a_result(result):
    ours = result.to_array()
    by_tensorly = tensorly.decomposition.parafac(DATA, 2, init=result.to_tensorly(), n_iter_max=1)
    by_pyttb = pyttb.cp_als(pyttb.tensor(DATA), 2, init=result.to_pyttb(), printitn=0)[0]
    for start in by_tensorly, by_pyttb:
        assert error_of(mpiparo.decompose(DATA, 2, init=start, max_iter=0), ours) < 1e-3
    np.testing.assert_array_equal(result.to_array(), ours)


@pytest.mark.parametrize("name", ["model.npz", "model.mat", "model.tns", "model.csv", "result.h5"])
def test_every_export_is_a_start(result, name):
    (result.save if name.endswith(".h5") else result.export)(name)
    assert error_of(mpiparo.decompose(DATA, 2, init=name, max_iter=0), full(*result)) < 1e-14


def test_a_fit_from_a_result_is_no_worse(result):
    assert mpiparo.decompose(DATA, 2, init=result).relative_error <= result.relative_error + 1e-14


@pytest.mark.parametrize("scale", [1, 1e100])
@pytest.mark.parametrize("kind", ["model", "fill", "residual"])
def test_reconstruction(result, kind, scale):
    data, model, mask = scale * DATA, scale * full(*result), random_mask(DATA.shape, 0.3)
    expected = {
        "model": model,
        "fill": np.where(mask, data, model),
        "residual": np.where(mask, data - model, np.nan),
    }
    keywords = {} if kind == "model" else {kind: data, "mask": mask}
    mpiparo.reconstruct((scale * result.weights, result.factors), "out.npy", **keywords)
    np.testing.assert_allclose(np.load("out.npy"), expected[kind], rtol=0, atol=1e-13 * scale)


def test_a_reconstruction_keeps_the_axes(result):
    mpiparo.reconstruct(result, "out.h5", dtype="float32")
    again = mpiparo.decompose("out.h5", 2, init=result, max_iter=0)
    assert again.relative_error < 1e-6
    np.testing.assert_equal(*([dataclasses.asdict(a) for a in r.axes] for r in (again, result)))


@pytest.mark.parametrize(
    ("scale", "keywords", "message"),
    [
        (1, {"fill": DATA, "residual": DATA}, "exclude each other"),
        (1, {"missing_value": 0}, "no data"),
        (1, {"fill": DATA.T}, "shape 4x6x5, but the tensor is 5x6x4"),
        (1, {"path": "out.mat"}, "would be HDF5"),
        (1, {"path": None}, "Give a path"),
        (1e100, {"dtype": "float32"}, "do not fit in float32"),
        (1e-100, {"dtype": "float32"}, "do not fit in float32"),
        (1, {"fill": 1e100 * DATA, "dtype": "float32"}, "do not fit in float32"),
    ],
)
def test_refused_reconstructions(result, tmp_path, scale, keywords, message):
    with pytest.raises(InputError, match=message):
        mpiparo.reconstruct((scale * result[0], result[1]), **{"path": "out.h5"} | keywords)
    assert not list(tmp_path.iterdir())
