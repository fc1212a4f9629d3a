import json

import numpy as np
import pytest

import mpiparo
from mpiparo.cli import main
from tests.findings.cases import fitted, study


def test_frames_have_the_factors_under_their_labels():
    data, fit = fitted()
    frames = fit.to_pandas()
    assert list(frames) == list(data.dims)
    for (name, frame), factor in zip(frames.items(), fit.factors, strict=True):
        assert frame.index.tolist() == data[name].values.tolist()
        assert np.array_equal(frame, factor)
    assert list(mpiparo.decompose(data.values, 1).to_pandas()) == ["mode_0", "mode_1", "mode_2"]


def test_the_top_loadings_are_those_that_pandas_finds(tmp_path, capsys):
    fit = mpiparo.decompose(study()[0], 2, center=0)
    top, frames = fit.top(7), fit.to_pandas()
    assert list(top) == ["mode", "component", "label", "loading"]
    for (mode, component), rows in top.groupby(["mode", "component"]):
        column = frames[mode][component]
        assert rows.label.tolist() == column.abs().nlargest(7).index.tolist()
        assert rows.loading.tolist() == column[rows.label.tolist()].tolist()
    fit.save(tmp_path / "fit.h5")
    assert main(["top", str(tmp_path / "fit.h5"), "-n", "7", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["top"] == top.to_dict("records")


@pytest.mark.parametrize("rank", [2, 3, 4])
def test_a_model_takes_the_order_and_signs_of_another(rank):
    problem = mpiparo.problems.random((9, 8, 7), rank=3)
    fit = mpiparo.decompose(problem.tensor(), 3)
    # Other samples, and a component more or less.
    theirs = [np.c_[own[:, [2, 0, 1]], np.ones(len(own))][:, :rank] for own in fit.factors]
    theirs = [theirs[0][:5], -theirs[1], theirs[2]]
    aligned = fit.aligned(theirs)
    np.testing.assert_allclose(aligned.to_array(), fit.to_array(), atol=1e-12)
    for mode in 1, 2:
        np.testing.assert_allclose(aligned.factors[mode][:, :rank], theirs[mode][:, :3])
    with pytest.raises(mpiparo.InputError, match="no mode with the same size"):
        fit.aligned([own[:4] for own in theirs])


@pytest.mark.parametrize(
    ("mode", "wish", "left"),
    [
        ("nm", "310..385", [300, 305, 390, 395]),
        ("nm", ["..302.5", "311.."], [305, 310]),
        ("sample", "s2..s22", ["s0", "s1", "s23"]),
        ("sample", "#1..", ["s0"]),
        ("site", "2024-02..2024-02", ["2024-01-30", "2024-01-31"]),
    ],
)
def test_ranges_of_labels_are_excluded(mode, wish, left):
    data = study()[0].assign_coords(site=np.arange("2024-01-30", "2024-02-04", dtype="M8[D]"))
    fit = mpiparo.decompose(data, 1, exclude={mode: wish}, max_iter=1)
    assert fit.axes[data.dims.index(mode)].values.tolist() == left


def test_an_empty_range_is_refused():
    with pytest.raises(mpiparo.InputError, match="no slice in the range"):
        mpiparo.decompose(study()[0], 1, exclude={"nm": "380..310"})
