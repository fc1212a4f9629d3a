import dataclasses
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from mpiparo.analysis.diagnostics import Diagnostics, Start
from mpiparo.analysis.ranks import RankSummary
from mpiparo.defaults import PLOT_KINDS
from mpiparo.errors import InputError
from mpiparo.model import Axis
from mpiparo.results.plots import picture_format, plot_fit, plot_scan, save_figure
from mpiparo.results.result import Result
from mpiparo.search.records import History
from mpiparo.search.stopping import StopReason
from tests.analysis.cases import random_model


def history_of(errors, stages=None, gammas=None):
    steps = np.arange(len(errors))
    stages = stages or ["start"] + ["als"] * (len(errors) - 1)
    gammas = np.full(len(errors), np.nan) if gammas is None else np.array(gammas, float)
    return History(steps, np.array(errors, float), steps / 10, np.array(stages), gammas)


def fit_of(model, axes=(), history=None, ends=(0.1,), degenerate=()):
    return Result(
        weights=model.weights,
        factors=model.factors,
        axes=axes,
        relative_error=min(ends),
        n_iter=2,
        stop_reason=StopReason.CONVERGED,
        history=history or history_of([1, 0.5, 0.1]),
        starts=tuple(
            Start(index, end, 2, 1.0, StopReason.CONVERGED, float(end == min(ends)))
            for index, end in enumerate(ends)
        ),
        diagnostics=Diagnostics(
            explained_variance=0.99,
            core_consistency=None,
            core_consistency_note="none",
            degenerate_components=degenerate,
            starts_at_best=1,
            start_agreement=None,
        ),
        method="als",
        layout="slabs",
        processes=1,
        seed=0,
        seconds=1.0,
        slice_errors=tuple(np.full(size, 1 / size) for size in model.shape),
    )


def titled(figure, title):
    (panel,) = [panel for panel in figure.axes if panel.get_title("left").startswith(title)]
    return panel


def first_mode(values, rank=2):
    model = random_model((len(values), 3), rank)
    figure = plot_fit(fit_of(model, (Axis("x", np.array(values)), Axis())), "factors")
    return model.factors[0], titled(figure, "x")


@pytest.mark.parametrize(
    ("kind", "panels"), list(zip(PLOT_KINDS, [5, 4, 1, 1, 4, 4, 6, 2, 2], strict=False))
)
def test_kinds_hold_their_panels(kind, panels):
    assert len(plot_fit(fit_of(random_model((4, 5, 6), 2)), kind).axes) == panels


def test_unknown_kind_is_refused():
    with pytest.raises(InputError, match="summary, factors, convergence"):
        plot_fit(fit_of(random_model((4, 5), 2)), "pie")


@pytest.mark.parametrize(("values", "inverted"), [([3, 1, 7, 2], False), ([9.5, 4, 2, 1], True)])
def test_curves_follow_numeric_axes(values, inverted):
    factor, panel = first_mode(values)
    expected = sorted(zip(values, factor[:, 1], strict=True))
    np.testing.assert_array_equal(panel.lines[-1].get_xydata(), expected)
    assert panel.xaxis_inverted() == inverted


def test_heat_maps_follow_numeric_axes():
    factor, panel = first_mode([3, 1, 7], rank=50)
    (mesh,) = panel.collections
    np.testing.assert_allclose(mesh.get_array(), (factor / abs(factor).max(0))[[1, 0, 2]].T)
    np.testing.assert_array_equal(mesh.get_coordinates()[0, :, 0], [0, 2, 5, 9])


@pytest.mark.parametrize("values", [["a", "b"], [2, 1, 2], [1.5, np.nan], [4.5]])
def test_other_axes_become_labels(values):
    factor, panel = first_mode(values)
    assert [label.get_text() for label in panel.get_xticklabels()] == list(map(str, values))
    assert [bar.get_height() for bar in panel.patches] == factor.T.ravel().tolist()


def test_long_modes_keep_their_extremes():
    factor, panel = first_mode(np.arange(50_000))
    drawn = panel.lines[-1].get_ydata()
    assert len(drawn) < 5000
    assert (drawn.min(), drawn.max()) == (factor[:, 1].min(), factor[:, 1].max())


@pytest.mark.parametrize(
    ("suffix", "signature"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_any_text_can_be_saved(tmp_path, suffix, signature):
    texts = [r"$\nonsense{$", "a\0\x1b\n<&-->", "波长 עב \ud800", "long " * 100]
    axes = Axis(texts[0], np.array(texts)), Axis("".join(texts[1:]))
    path = tmp_path / f"fit.{suffix}"
    save_figure(plot_fit(fit_of(random_model((4, 1), 2), axes), "factors"), path)
    assert path.read_bytes().startswith(signature)
    assert list(tmp_path.iterdir()) == [path]
    assert suffix != "svg" or ElementTree.parse(path).getroot().tag.endswith("svg")


def test_six_modes_at_high_rank_with_extreme_weights():
    fit = fit_of(random_model((1, 2, 3, 3000, 2, 2), 12), degenerate=(0, 1))
    figure = plot_fit(dataclasses.replace(fit, weights=np.r_[np.geomspace(1e200, 1e190, 11), 0]))
    figure.draw_without_rendering()
    assert titled(figure, "Mode 3").collections[0].get_array().shape == (12, 500)
    assert titled(figure, "Weights").lines[0].get_xdata().tolist() == [0, 1]


@pytest.mark.parametrize("errors", [[0.3], [0.0], [1, 0], [1, 1e-9, 0], [1, np.inf, 0.01]])
def test_every_finite_error_is_in_view(errors):
    figure = plot_fit(fit_of(random_model((2, 2), 1), history=history_of(errors)), "convergence")
    figure.draw_without_rendering()
    (panel,) = figure.axes
    low, high = panel.get_ylim()
    drawn = panel.lines[-1].get_ydata()
    assert ((low <= drawn) & (drawn <= high)).sum() == np.isfinite(errors).sum()


def test_stages_gamma_and_starts_are_shown():
    gammas = [np.nan, np.nan, 2, 3, np.nan]
    history = history_of([1, 0.5, 0.3, 0.2, 0.1], ["start", "als", "paro", "paro", "als"], gammas)
    fit = fit_of(random_model((2, 2), 1), history=history, ends=(0.3, 0.1, 0.2))
    errors, gamma, starts = plot_fit(fit, "convergence").axes
    assert [text.get_text() for text in errors.get_legend().get_texts()] == ["start", "als", "paro"]
    assert errors.collections[2].get_paths()[0].get_extents().intervalx.tolist() == [1, 3]
    np.testing.assert_array_equal(gamma.lines[0].get_ydata(), gammas)
    assert [line.get_ydata().tolist() for line in starts.lines] == [[0.1], [0.2, 0.3]]


@pytest.mark.parametrize("count", [1, 3])
def test_scan_shows_its_rows_and_reason(count):
    table = [(2, 0.5, None, None, None), (3, 0.01, 99, 1, 0.02), (7, 0, -1e9, 0.5, 0)][:count]
    rows = [
        RankSummary(
            rank=r,
            relative_error=e,
            core_consistency=c,
            stability=s,
            held_out_error=h,
            degenerate=r > 3,
        )
        for r, e, c, s, h in table
    ]
    figure = plot_scan(rows, 2, r"It costs $\oops{$.")
    figure.draw_without_rendering()
    assert figure.get_supxlabel() == r"It costs $\oops{$."
    drawn = titled(figure, "Core").lines[1].get_xydata()
    np.testing.assert_array_equal(drawn, [[2, np.nan], [3, 99], [7, 0]][:count])


@pytest.mark.parametrize("name", ["fit.jpg", "fit", "png"])
def test_other_suffixes_are_refused(name):
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        picture_format(name)


def test_a_missing_folder_is_reported(tmp_path):
    figure = plot_fit(fit_of(random_model((2, 2), 1)), "convergence")
    with pytest.raises(InputError, match="cannot write"):
        save_figure(figure, tmp_path / "absent" / "fit.svg")


def test_without_matplotlib_the_extra_is_named(pytestconfig):
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from mpiparo.results.plots import plot_scan\n"
        "plot_scan([None], 1, '')"
    )
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert "InputError: plotting needs matplotlib" in run.stderr
    assert 'pip install ".[plot]"' in run.stderr
