import io
import pickle
import re
import shlex
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import mpiparo
from mpiparo import Axis, LabelledTensor
from mpiparo.cli import main
from tests.findings.cases import HOSTILE, fitted, study


def joined(panel):
    return any(len(line.get_xdata()) > 2 and line.get_linestyle() == "-" for line in panel.lines)


@pytest.mark.parametrize(
    ("axis", "is_line"),
    [
        (Axis(), False),
        (Axis("subject", np.arange(100, 112)), False),
        (Axis("gene", np.array(list("abcdefghijkl"))), False),
        (Axis("hour", np.arange(12)), True),
        (Axis(None, 250.0 + np.arange(12)), True),
        (Axis("when", np.array([f"{k}:30" for k in range(12)][::-1])), True),
    ],
)
def test_only_ordered_axes_have_lines(axis, is_line):
    values = np.einsum("i,j,k->ijk", np.tile([1, 3], 6), [1, 2], [1, 2])
    fit = mpiparo.decompose(LabelledTensor(values, (axis, Axis(), Axis())), 1)
    assert joined(fit.plot(kind="scores").axes[0]) == is_line


def test_time_runs_forwards_and_no_factor_meets_a_title():
    data = (1e7 * study()[0]).rename(nm="time").assign_coords(time=np.arange(20.0)[::-1] / 2)
    (figure := mpiparo.decompose(data, 2).plot(kind="factors")).savefig(io.BytesIO())
    assert not figure.axes[1].xaxis_inverted()
    assert not any(panel.yaxis.get_offset_text().get_text() for panel in figure.axes)


def test_bands_are_95_percent_intervals():
    data, fit = fitted()
    panel = fit.plot(kind="grid", modes=["nm"], components=[1], data=data).axes[0]
    edge = panel.collections[0].get_paths()[0].vertices
    reach = 1.96 * fit.standard_errors(data)[1][0, 1]
    assert np.ptp(edge[edge[:, 0] == 300, 1]) == pytest.approx(2 * reach)


@pytest.mark.parametrize("form", ["list", "series", "file"])
def test_samples_are_coloured_by_their_condition(form, tmp_path):
    groups = pd.Series(["_ill", "$well$"] * 12, [f"s{k}" for k in range(24)], name="group")
    groups[::-1].to_csv(tmp_path / "groups.csv")
    given = {"list": groups.tolist(), "series": groups[::-1], "file": tmp_path / "groups.csv"}[form]
    fit = mpiparo.decompose(study()[0], 2, exclude="s0")
    panel = fit.plot(tmp_path / "scores.png", kind="scores", condition=given).axes[1]
    dots = {line.get_label().strip(): line.get_ydata() for line in panel.lines[1:]}
    assert np.array_equal(dots["_ill"], fit.factors[0][1::2, 1])
    assert np.array_equal(dots["$well$"], fit.factors[0][::2, 1])


def test_a_sample_is_shown_beside_its_model_in_its_own_units():
    data = study()[0]
    fit = mpiparo.decompose(data, 2, center=0, scale=1)
    panels = fit.plot(kind="sample", data=data, sample="s5").axes[:3]
    measured, model = data.values[5].T, fit.to_array()[5].T
    for panel, expected in zip(panels, [measured, model, measured - model], strict=True):
        np.testing.assert_allclose(panel.collections[0].get_array(), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "sample"}, "needs the model's data"),
        ({"kind": "top", "condition": [1]}, "That is for grid, scores"),
        ({"kind": "scores", "condition": [1, 2]}, "2 values for 24 samples"),
        ({"kind": "scores", "condition": {"x": 1}}, "none of the samples' labels"),
        ({"errors": [np.ones(2)]}, "not shaped like the factors"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mpiparo.InputError, match=message):
        fitted()[1].plot(**options)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_a_notebook_shows_labels_as_text_and_figures_as_pictures():
    page = Page(fitted()[1]._repr_html_())
    assert "script" not in page.tags
    assert HOSTILE[0] in page.text
    assert pickle.loads(pickle.dumps(fitted()[1].plot(kind="top")))._repr_png_()[1:4] == b"PNG"


@pytest.mark.filterwarnings("ignore::mpiparo.DataWarning")
def test_a_report_has_its_warnings_first_and_a_command_that_makes_it_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study()[0].to_dataframe("the signal").to_csv("my data.csv")
    np.save("mask.npy", np.arange(20)[:, None] != np.arange(5))
    how = {"mask": "mask.npy", "exclude": {0: "s3..s5"}, "scale": "site", "nonneg": [0], "rng": 7}
    how |= {"constraints": {"nm": mpiparo.Smooth(0.1)}, "modes": "sample,nm,site", "max_iter": 2}
    (fit := mpiparo.decompose("my data.csv", 2, **how)).save("fit.h5")
    assert main(["report", "fit.h5", "--data", "my data.csv", "-o", "report.html"]) == 0
    page = Page(source := (tmp_path / "report.html").read_text("utf-8"))
    assert page.text.index("iteration limit") < page.text.index("Component 0")
    assert all(text in page.text for text in (*HOSTILE, "no intervals", f"numpy {np.__version__}"))
    assert not page.tags & {"script", "link", "a"}
    assert "http" not in re.sub(r"base64,\S+", "", source)
    command = re.search(r"mpiparo (decompose .*?)Fitted", page.text)[1]
    assert main([*shlex.split(command), "-o", "again.h5"]) == 0
    assert np.array_equal(mpiparo.load("again.h5").to_array(), fit.to_array())
