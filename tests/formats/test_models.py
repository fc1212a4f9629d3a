import h5py
import numpy as np
import pandas as pd
import pytest
import pyttb
from tensorly.cp_tensor import CPTensor

from mpiparo.errors import InputError
from mpiparo.formats.export import export_model
from mpiparo.formats.models import read_model
from mpiparo.model import Model
from tests.formats.readers.common import TENSOR, save_v73
from tests.formats.readers.writers import WRITERS, matlab, npz

WEIGHTS = np.array([3.5, 2.0])
FACTORS = [np.arange(2.0 * size).reshape(size, 2) / 4 + size for size in (2, 3, 4)]
CELL = np.array([*FACTORS, None], object)[:-1]
MODEL = Model(WEIGHTS, FACTORS)


def assert_model(start, weights=WEIGHTS, factors=FACTORS):
    model = read_model(start)
    for found, given in zip([model.weights, *model.factors], [weights, *factors], strict=True):
        assert found.dtype == np.float64
        assert np.array_equal(found, given)
        assert not np.shares_memory(found, given)


@pytest.mark.parametrize(
    "start",
    [
        pytest.param(MODEL, id="model"),
        pytest.param(CPTensor((WEIGHTS, FACTORS)), id="tensorly"),
        pytest.param(pyttb.ktensor(FACTORS, WEIGHTS), id="pyttb"),
        pytest.param((WEIGHTS, FACTORS), id="pair"),
        pytest.param([WEIGHTS.tolist(), [factor.tolist() for factor in FACTORS]], id="lists"),
    ],
)
def test_objects(start):
    assert_model(start)


@pytest.mark.parametrize("modes", [2, 3])
def test_weights_default_to_one(modes):
    assert_model(FACTORS[:modes], np.ones(2), FACTORS[:modes])
    assert_model((None, FACTORS[:modes]), np.ones(2), FACTORS[:modes])


def save_result(path):
    with h5py.File(path, "w") as file:
        file.update({"weights": WEIGHTS} | {f"factors/{n}": f for n, f in enumerate(FACTORS)})


def save_in_a_spreadsheet(path):
    export_model(MODEL, path, "csv")
    frame = pd.read_csv(path).sort_values("loading", ascending=False)
    frame.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16")


FILES = {
    "result": save_result,
    "pyttb": lambda path: pyttb.export_data(pyttb.ktensor(FACTORS, WEIGHTS), path),
    "mat-ktensor": lambda path: matlab(path, X=TENSOR, M={"lambda": WEIGHTS, "u": CELL}),
    "mat73-ktensor": lambda path: save_v73(path, M={"lambda": WEIGHTS, "u": FACTORS}),
    "sorted-csv": save_in_a_spreadsheet,
}


@pytest.mark.parametrize("kind", FILES)
def test_files(tmp_path, kind):
    FILES[kind](tmp_path / "start")
    assert_model(tmp_path / "start")


def test_a_cell_of_factors(tmp_path):
    matlab(tmp_path / "start", Factors=CELL)
    assert_model(tmp_path / "start", np.ones(2))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (TENSOR, "of type ndarray, not a CP model"),
        (FACTORS[:1], "fewer than 2 factors"),
        ([FACTORS[0], FACTORS[1].T], "shapes 2x2, 2x3"),
        ([WEIGHTS] * 3, "shapes 2, 2, 2"),
        ((np.ones(3), FACTORS), "3 weights for 2 components"),
        ((WEIGHTS * 1j, FACTORS), "complex numbers in the weights"),
        ([FACTORS[0], FACTORS[1] * np.inf], "infinite value in factor 1"),
        ([FACTORS[0], [[1, 2], [3]]], "rows of equal length"),
    ],
)
def test_bad_objects(start, message):
    with pytest.raises(InputError, match=message):
        read_model(start)


@pytest.mark.parametrize(
    "format", ["hdf5", "npy", "npz", "mat", "mat73", "toolbox", "frostt", "csv"]
)
def test_data_are_not_a_model(tmp_path, format):
    WRITERS[format](tmp_path / "data", TENSOR)
    with pytest.raises(InputError, match="holds no CP model"):
        read_model(tmp_path / "data")


def without_lines(format, *numbers):
    def save(path):
        export_model(MODEL, path, format)
        lines = path.read_bytes().splitlines(keepends=True)
        path.write_bytes(b"".join(np.delete(np.array(lines, object), numbers)))

    return save


BAD_FILES = {
    "lacks factor 1": lambda path: npz(path, factor_0=FACTORS[0], factor_2=FACTORS[2]),
    "pickled Python objects": lambda path: npz(path, factor_0=CELL, factor_1=CELL),
    "several models: A, B": lambda path: matlab(path, A=CELL, B=CELL),
    "complex numbers in factor 0": lambda path: matlab(path, A=CELL * 1j),
    "ends before the last of a 4x2 factor": without_lines("ktensor", -1),
    "in the place of the word 'matrix'": without_lines("ktensor", 5),
    "mode 1 has not one row per index": without_lines("csv", 7, 8),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_files(tmp_path, message):
    BAD_FILES[message](tmp_path / "start")
    with pytest.raises(InputError, match=message):
        read_model(tmp_path / "start")
