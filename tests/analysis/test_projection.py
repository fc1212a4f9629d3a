"""New samples' scores, against least squares by hand and the model's own scores."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import nnls

import mpiparo
from mpiparo import Axis, InputError, LabelledTensor, Smooth
from tests.api.common import full, gaussian, planted, random_mask, random_model
from tests.solvers.test_losses import data_for

SHAPE = (7, 8, 6)
AXES = (
    Axis("sample", np.array(list("abcdefg"))),
    Axis("em", 0.1 * np.arange(8)),
    Axis("ex", np.array(list("uvwxyz"))),
)


@pytest.fixture(scope="module")
def labelled():
    data = LabelledTensor(planted(SHAPE, 2, 0.05), AXES)
    return data, mpiparo.decompose(data, 2, center=[0], scale=[1], tol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mask": random_mask(SHAPE, 0.2), "center": [0], "scale": [1, 2]},
        {"center": [1, 2], "scale": [0]},
        {"loss": "poisson"},
        {"loss": "bernoulli", "ridge": 0.01},
        {"loss": "huber", "ridge": 0.01},
        {"loss": "huber:0.3", "entry_weights": np.arange(1, 7)},
        {"loss": "absolute"},
        {"ridge": 0.05, "constraints": {1: Smooth(0.1)}, "nonneg": [0, 2]},
    ],
    ids=lambda options: ",".join([options.get("loss", ""), *options]),
)
def test_a_models_own_data_gives_back_its_scores(options):
    data = data_for(options.get("loss", "squares"))
    result = mpiparo.decompose(data, 2, tol=1e-10, max_iter=400, **options)
    reading = {name: options[name] for name in ("mask", "entry_weights") if name in options}
    tolerance = 1e-2 if options.get("loss") == "absolute" else 1e-4
    for mode in 0, 2:
        found, own = result.project(data, mode, **reading), result.weights * result.factors[mode]
        np.testing.assert_allclose(found.scores, own, atol=tolerance * np.abs(own).max())
        np.testing.assert_allclose(found.leverage, result.leverage[mode], atol=10 * tolerance)


@pytest.mark.parametrize("nonneg", [False, True])
def test_each_sample_is_its_own_least_squares_problem(nonneg):
    result = mpiparo.decompose(planted(SHAPE, 3, nonneg=True), 3, nonneg=nonneg)
    new = np.where(random_mask((5, 8, 6), 0.4), gaussian((5, 8, 6)), np.nan)
    found, design = result.project(new), np.einsum("jr,kr->jkr", *result.factors[1:])
    for sample, scores, error in zip(new, found.scores, found.relative_errors, strict=True):
        seen = ~np.isnan(sample)
        best = (nnls if nonneg else np.linalg.lstsq)(design[seen], sample[seen])[0]
        np.testing.assert_allclose(scores, best, atol=1e-9)
        misfit = sample[seen] - design[seen] @ best
        assert error == pytest.approx(np.linalg.norm(misfit) / np.linalg.norm(sample[seen]))


def test_a_stranger_and_an_empty_sample_stand_out():
    weights, factors = random_model(SHAPE, 2)
    result = mpiparo.decompose(full(weights, factors), 2)
    new = full(weights, [np.array([factors[0][0], [1, 0], [30, 30], [1, 1]]), *factors[1:]])
    new[1], new[3] = gaussian(SHAPE[1:]), np.nan
    found = result.project(new)
    assert found.relative_errors[[0, 2]].max() < 1e-9 < 0.8 < found.relative_errors[1]
    assert found.leverage[0] < 1 < found.leverage[2]
    assert np.isnan(found.scores[3]).all()
    assert "too few entries" in repr(found)


def test_modes_and_labels_are_matched_by_name(labelled):
    data, result = labelled
    em, ex = [5, 0, 3, 7, 1, 2, 4], [3, 1, 0, 2, 5, 4]
    axes = Axis("ex", AXES[2].values[ex]), Axis("run"), Axis("em", AXES[1].values[em].astype("f4"))
    found = result.project(LabelledTensor(data.values[:, em][..., ex].transpose(2, 0, 1), axes))
    mask = np.broadcast_to((np.arange(8) != 6)[:, None], SHAPE)
    np.testing.assert_allclose(found.scores, result.project(data, mask=mask).scores)
    assert "lacks 1 of the labels of mode 1 (em)" in repr(found)


def test_one_sample_needs_no_mode_of_its_own(labelled):
    data, result = labelled
    np.testing.assert_allclose(
        result.project(data.values[2]).scores, result.project(data).scores[[2]]
    )
    matrix = mpiparo.decompose(data.values[0], 2)
    assert matrix.project(data.values[0, 3]).scores.shape == (1, 2)


def test_the_csv_has_the_samples_names_as_text(labelled, tmp_path):
    data, result = labelled
    found = result.project({"=1+1": data.values[0], "007": data.values[1]})
    found.save(tmp_path / "scores.csv")
    header, *rows = csv.reader((tmp_path / "scores.csv").read_text("utf-8-sig").splitlines())
    assert header == ["sample", "component_0", "component_1", "relative_error", "leverage"]
    assert [row[0] for row in rows] == ["'=1+1", "007"]
    assert [float(row[2]) for row in rows] == found.scores[:, 1].tolist()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (np.ones((2, 9, 6)), r"mode 1 \(em\) has 9 indices in the new data, but 8"),
        (np.ones((2, 8, 6, 2)), "the model is for 7x8x6"),
        (
            LabelledTensor(np.ones((1, 2, 6)), (Axis(), Axis("em", np.array([0.1, 0.15])), Axis())),
            r"no 0.15 in mode 1 \(em\)",
        ),
    ],
)
def test_a_mismatch_is_named(labelled, new, message):
    with pytest.raises(InputError, match=message):
        labelled[1].project(new)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {0: "unimodal"}}, "is unimodal"),
        ({"entry_weights": gaussian(SHAPE) ** 2}, "--entry-weights"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        mpiparo.decompose(gaussian(SHAPE), 2, max_iter=2, **options).project(gaussian(SHAPE))


def test_results_of_format_version_1_project():
    paths = list(Path(__file__).parents[1].glob("data/format-1/result.h5"))
    assert paths
    for result in map(mpiparo.load, paths):
        scores = result.project(result.to_array()).scores
        np.testing.assert_allclose(scores, result.weights * result.factors[0], atol=1e-9)
        assert result.leverage[0].sum() == pytest.approx(result.rank)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"center": [0], "scale": [1]}, {"center": [1]}, {"loss": "huber:0.1"}]
)
def test_what_the_model_excludes_is_left_out_of_new_samples(named, options):
    values, weights = planted(SHAPE, 2, 0.05), 1 + np.arange(6)
    values[:, [0, 3, 4]] = 50
    data = LabelledTensor(values, AXES) if named else values
    exclude = {1: ["#0", "#3", "#4"]}
    result = mpiparo.decompose(data, 2, exclude=exclude, entry_weights=weights, **options)
    found = result.project(data, entry_weights=weights)
    expected = result.project(np.delete(values, [0, 3, 4], axis=1), entry_weights=weights)
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-5)
    np.testing.assert_allclose(found.relative_errors, expected.relative_errors, rtol=1e-5)
    one = result.project(values[2], entry_weights=np.broadcast_to(weights, SHAPE[1:]))
    np.testing.assert_allclose(one.scores[0], expected.scores[2], rtol=1e-5)


def test_a_score_is_unknown_if_its_component_lies_in_the_gaps():
    weights, factors = random_model(SHAPE, 2)
    factors[1][:4, 0] = 0
    data = full(weights, factors) + 1e-5 * gaussian(SHAPE)
    result, new = mpiparo.decompose(data, 2), data[:3].copy()
    new[0, 4:] = new[1, :4] = np.nan
    found, own = result.project(new), (result.weights * result.factors[0])[:3]
    lost = np.abs(result.factors[1][:4]).max(axis=0).argmin()
    own[0, lost] = np.nan
    np.testing.assert_allclose(found.scores, own, atol=1e-3)
    assert "too few entries of sample 0 " in found.warnings[0]


@pytest.mark.parametrize("unit", [1, 1e-150, 1e150])
def test_a_sample_that_fits_badly_is_named_but_not_a_faint_bright_or_blank_one(unit):
    data = planted(SHAPE, 2, 0.02)
    result, new = mpiparo.decompose(unit * data, 2), data[:5].copy()
    brightest = max(data, key=np.linalg.norm)
    new[1], new[2], new[3] = 0.01 * data.std() * gaussian(SHAPE[1:]), 100 * brightest, 0
    new[4, 2, 3] += 10 * data.std()
    found = result.project(unit * new)
    (warning,) = found.warnings
    assert "fits sample 4 far worse" in warning
    assert found.relative_errors[3] == 0


def test_dates_match_in_any_unit():
    def dated(values, days):
        return LabelledTensor(values, (Axis("day", days), Axis(), Axis()))

    data, days = planted(SHAPE, 2), np.datetime64("2024-01-01") + np.arange(7)
    result, new = (
        mpiparo.decompose(dated(data, days), 2),
        dated(data[2:], days[2:].astype("M8[ns]")),
    )
    own = result.weights * result.factors[2]
    np.testing.assert_allclose(result.project(new, 2).scores, own, atol=1e-6)
    assert result.project(new).labels.tolist()[0] == "2024-01-03"


@pytest.mark.parametrize("rank", [1, 4, 12])
def test_nonnegative_scores_are_those_of_scipys_nnls(rank):
    factors = [np.abs(gaussian((size, rank), size)) for size in (5, 6, 7)]
    result = mpiparo.decompose(gaussian((5, 6, 7)), rank, nonneg=True, init=factors, max_iter=0)
    new = gaussian((200, 6, 7), 1) + 0.3
    terms = np.einsum("jr,kr->jkr", *result.factors[1:]).reshape(-1, rank)
    expected = [nnls(terms, sample.ravel())[0] for sample in new]
    np.testing.assert_allclose(result.project(new).scores, expected, atol=1e-9)
