"""A result remembers how its data was read, and what follows the fit treats other data alike."""

import numpy as np
import pytest
from scipy.sparse import coo_array

import mpiparo
from mpiparo import InputError, decompose
from tests.together.cases import (
    counts,
    exact,
    log_of,
    named,
    noisy,
    off,
    own_scores,
    positive,
    table_of,
)

EVENTS = {"modes": list("abc"), "duplicates": "sum", "absent": "zero"}
SCATTER = ~np.eye(8, 7, dtype=bool)


def reloaded(result):
    result.save("result.h5")
    return mpiparo.load("result.h5")


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_the_samples_of_a_log_get_their_own_scores_together_and_alone(loss, storage):
    log = log_of(counts(1, 0.4))
    result = reloaded(
        decompose(log, 3, **EVENTS, loss=loss, nonneg=True, storage=storage, tol=1e-9)
    )
    found = result.project(log.sample(frac=1, random_state=0)[list("cab")], "a")
    assert off(found.scores, own_scores(result, found.labels)) < 1e-3
    for label in result.axes[0].values[:4]:
        for alone in log[log.a == label], log[log.a == label].drop(columns="a"):
            assert off(result.project(alone).scores, own_scores(result, [label])) < 1e-2


def test_other_columns_in_a_new_table_are_not_misread_in_silence():
    table, log = table_of(counts()), log_of(counts())
    result = decompose(table, 3, **EVENTS, tol=1e-9)
    found = result.project(table.rename(columns={"a": "id"}))
    assert off(found.scores, own_scores(result, found.labels)) < 1e-3
    with pytest.warns(
        mpiparo.DataWarning, match="column 'price', but the model's own were 'count'"
    ):
        decompose(log, 1, **EVENTS).project(log.assign(price=np.linspace(1, 2, len(log))))


def test_the_index_of_a_filtered_log_is_no_column_of_values():
    log = log_of(counts())[1::2]
    log.to_csv("log.csv")
    for given in log, "log.csv":
        assert mpiparo.read(given, **EVENTS).values.sum() == len(log)
    assert set(mpiparo.read(log.drop_duplicates(), modes=list("abc")).values.flat) == {0, 1}


def test_outliers_on_one_components_peak_do_not_become_its_score():
    factors = positive((20, 12, 8), 2)
    factors[1] = np.exp(-(((np.arange(12)[:, None] - [2, 7]) / [0.8, 3]) ** 2))
    y = exact(factors) + 0.01 * np.random.default_rng(0).standard_normal((20, 12, 8))
    result, new = decompose(y, 2, loss="huber", tol=1e-3), y[:1].copy()
    new[0, 2, :6] += 30
    assert off(result.project(new).scores, own_scores(result)[:1]) < 0.05


def test_absent_entries_keep_their_meaning_in_another_format_unless_told_otherwise():
    y = counts()
    result = decompose(coo_array(y), 3, tol=1e-9)
    table = table_of(y).assign(**dict(zip("abc", np.nonzero(y), strict=True)))
    whole = table
    for new in y, whole:
        found = result.project(new)
        assert off(found.scores, own_scores(result)[found.labels]) < 1e-3
    assert off(np.nan_to_num(result.project(whole, absent="missing").scores), found.scores) > 0.1


def test_coordinates_may_end_before_the_last_index():
    y = counts(size=3)
    y[0, -2:], y[0, :, -1] = 0, 0
    result = decompose(y, 3, exclude={1: [4]}, tol=1e-9)
    np.savetxt("one.tns", np.c_[np.argwhere(y[:1]) + 1, y[:1][y[:1] > 0]], "%d")
    assert off(result.project("one.tns").scores, own_scores(result)[:1]) < 1e-3


def test_a_large_log_is_projected_without_a_dense_tensor():
    rng = np.random.default_rng(0)
    places = np.unique(rng.zipf(1.3, (3, 3000)) % 20_000, axis=1)
    events = coo_array((np.ones(places.shape[1]), places), shape=(20_000,) * 3)
    result = decompose(events, 2, max_iter=60, tol=1e-9)
    assert off(result.project(events).scores, own_scores(result)) < 1e-2


@pytest.mark.parametrize(
    "keywords",
    [
        {"mask": SCATTER},
        {"mask": np.broadcast_to(SCATTER, (12, 8, 7)).copy()},
        {"entry_weights": SCATTER * np.arange(1, 8)},
        {"missing_value": -9},
    ],
    ids=["mask", "whole mask", "weights", "marker"],
)
def test_what_was_hidden_from_the_fit_stays_hidden(keywords):
    y = np.where(SCATTER, noisy(), -9)
    result = reloaded(decompose(y, 2, **keywords, exclude={0: [3], 2: [1]}, tol=1e-9))
    assert result.relative_error < 0.1
    assert off(np.delete(result.project(y).scores, 3, 0), own_scores(result)) < 1e-4
    assert off(result.project(y[5]).scores, own_scores(result)[4:5]) < 1e-4
    mpiparo.reconstruct("result.h5", "left.npy", residual=y)
    expected = np.delete(np.delete(np.where(SCATTER, y, np.nan), 3, 0), 1, 2) - result.to_array()
    np.testing.assert_allclose(np.load("left.npy"), expected, atol=1e-12)
    assert mpiparo.split_half(y, "result.h5", splits=1).passed
    nothing = {"mask": True, "entry_weights": 1, "missing_value": np.nan}
    assert result.project(y, **nothing).relative_errors.min() > 0.5


def test_a_mask_that_differs_by_sample_is_not_kept():
    mask = np.random.default_rng(0).random((12, 8, 7)) < 0.8
    assert decompose(noisy(), 2, mask=mask).shared == {}
    with pytest.raises(InputError, match="do not share"):
        decompose(noisy(), 2, entry_weights=np.arange(1, 13)[:, None, None]).project(noisy())


def test_data_is_aligned_with_its_model_by_name_and_label():
    y = named(noisy(), a=[f"s{k}" for k in range(12)], b=np.arange(8.0))
    result = decompose(y, 2, exclude={"a": ["s1"], "b": ["3"]})
    other = y.isel(a=slice(None, None, -1), b=[5, 0, 3, 2, 7, 1, 4, 6]).transpose(*"cab")
    mpiparo.reconstruct(result, "left.npy", residual=other)
    kept = y.drop_sel(a="s1", b=3.0).values
    np.testing.assert_allclose(np.load("left.npy"), kept - result.to_array(), atol=1e-12)
    with pytest.warns(mpiparo.DataWarning, match="by position"):
        mpiparo.reconstruct(result, "other.npy", fill=named(kept, a=list("ABCDEFGHIJK")))


def test_scaled_samples_come_with_a_warning_and_their_scales():
    y = exact(positive((12, 14, 12), 3))
    found = decompose(y, 3, scale=[0]).project(np.stack([y[0], 10 * y[0]]))
    amounts = found.scores * found.scales[:, None]
    np.testing.assert_allclose(amounts[1], 10 * amounts[0])
    assert "proportions" in found.warnings[0]


def test_centring_within_a_sample_needs_all_of_its_labels():
    y = named(noisy(), b=np.arange(8))
    assert "means then differ" in decompose(y, 2, center="b").project(y[:, :6]).warnings[0]


def test_a_correction_keeps_the_reading_and_the_preprocessing():
    y = np.where(SCATTER, noisy(), 50)
    result = decompose(y, 3, mask=SCATTER, center=[0], scale=[1], exclude=[2], max_iter=30)
    corrected = mpiparo.epc(y, reloaded(result))
    assert corrected.relative_error <= 1.05 * result.relative_error + 1e-9
    assert off(corrected.to_array()[:, SCATTER], result.to_array()[:, SCATTER]) < 0.05
    assert corrected.options["exclude"] == {"0": [2]}


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"nonneg": True}, "--nonneg"),
        ({"constraints": {1: "unimodal"}}, "--constrain"),
        ({"loss": "huber"}, "--loss huber"),
        ({"entry_weights": np.arange(1, 8)}, "--entry-weights"),
    ],
)
def test_a_correction_is_refused_what_it_would_not_keep(keywords, name):
    with pytest.raises(InputError, match=f"epc does not support a result with {name}"):
        mpiparo.epc(noisy(), decompose(noisy(), 2, **keywords, max_iter=5))


def test_a_stored_model_is_validated_as_it_was_fitted(facts, run):
    log_of(counts(size=2, shape=1)).to_csv("log.csv", index=False)
    flags = "--modes a,b,c --duplicates sum --absent zero --loss poisson --exclude a03"
    flags += " --rank 1"
    facts(f"decompose log.csv {flags} -o result.h5")
    stored, anew = (facts(f"validate log.csv --splits 1 {f}") for f in ("--model result.h5", flags))
    np.testing.assert_allclose(*(np.array(x["congruence"], float) for x in (stored, anew)))
    assert "Give its own data" in run("validate data.npy --model result.h5 --exclude 0").err


def test_pictures_leave_out_what_the_fit_left_out():
    y = named(noisy(), b=250.0 + np.arange(8))
    result = reloaded(decompose(y, 2, mask=SCATTER, scale="b", exclude={"b": ["253"]}))
    curve = result.plot(kind="factors").axes[1].lines[1]
    assert np.flatnonzero(np.isnan(curve.get_ydata())).tolist() == [3]
    cells = result.plot(kind="image", modes=["b", "c"]).axes[0].collections[0].get_array()
    np.testing.assert_array_equal(cells.mask, ~np.delete(SCATTER, 3, 0))
    first = np.outer(result.scales[1] * result.factors[1][:, 0], result.factors[2][:, 0])
    np.testing.assert_allclose(cells.compressed(), first[~cells.mask])


def test_a_model_in_every_form():
    result = decompose(noisy(), 1)
    result.save("result.h5")
    factors = [result.factors[0] * result.weights, *result.factors[1:]]
    for model in "result.h5", factors, result.to_pyttb(), mpiparo.best_rank1(noisy()):
        assert mpiparo.factor_match_score(model, result) > 0.999
        assert decompose(noisy(), 1, init=model, max_iter=0).relative_error < 0.3
