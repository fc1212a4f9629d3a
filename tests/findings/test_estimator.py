import subprocess
import sys

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import mpiparo
from tests.findings.cases import study


@pytest.mark.parametrize("form", ["array", "labelled", "rows"])
def test_a_grid_search_finds_the_rank_that_predicts(form):
    data, (amounts, *_) = study()
    data = data.values.reshape(24, -1) if form == "rows" else data
    step = mpiparo.CP(nonneg=True, sample_shape=(20, 5) if form == "rows" else None)
    search = GridSearchCV(make_pipeline(step, LinearRegression()), {"cp__rank": [1, 2]}, cv=2)
    search.fit(data.values if form == "array" else data, amounts[:, 0] - amounts[:, 1])
    assert (search.best_params_, search.best_score_ > 0.98) == ({"cp__rank": 2}, True)


def test_scores_lead_back_to_the_samples():
    data, model = study(noise=0)[0].values, mpiparo.CP(2, center=0, scale=1)
    with pytest.raises(NotFittedError):
        model.transform(data)
    scores = model.set_output(transform="pandas").fit(data[:12]).transform(data[12:])
    assert list(scores) == ["component_0", "component_1"]
    np.testing.assert_allclose(model.inverse_transform(scores), data[12:], atol=1e-6)
    assert model.score(data[12:]) == pytest.approx(1)


def test_a_fit_needs_no_extra():
    code = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "pandas", "matplotlib", "IPython", "PIL"]))
from mpiparo import *
fit = decompose(problems.random((4, 5, 6), rank=1).tensor(), 1)
assert "<table>" in fit._repr_html_()
for call, extra in (CP, "sklearn"), (fit.top, "tables"), (fit.plot, "plot"):
    try:
        sys.exit(f"{call()} needs nothing")
    except InputError as error:
        assert f"[{extra}]" in str(error)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
