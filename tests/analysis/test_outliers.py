import numpy as np
import pytest

import mpiparo
from mpiparo import Axis, LabelledTensor, problems
from tests.api.common import gaussian, planted, random_mask


def test_leverage_and_slice_errors_agree_with_tlviz(tmp_path):
    outliers = pytest.importorskip("tlviz.outliers")
    data = planted((9, 8, 7), 3, 0.2)
    mpiparo.decompose(data, 3).save(tmp_path / "fit.h5")
    result = mpiparo.load(tmp_path / "fit.h5")
    for mode, factor in enumerate(result.factors):
        np.testing.assert_allclose(result.leverage[mode], outliers.compute_leverage(factor))
        expected = outliers.compute_slabwise_sse(result.to_array(), data, mode=mode)
        np.testing.assert_allclose(result.slice_errors[mode], expected)


def test_clean_data_names_no_outlier():
    named = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        shape, rank = rng.integers(5, 30, 3).tolist(), int(rng.integers(1, 5))
        data = problems.random(shape, rank, snr=20, nonneg=seed % 2 == 1, rng=seed).tensor()
        mask = random_mask(shape, 0.4 * (seed % 3 == 0), seed)
        named += any(mpiparo.decompose(data, rank, mask=mask).diagnostics.outliers)
    assert named <= 1


def test_outliers_are_named_by_the_labels_that_exclude_takes():
    values = planted((20, 12, 10), 3, 0.05)
    values[4] += gaussian((12, 10))
    values[9] += 3 * np.outer(gaussian(12, 1), gaussian(10, 2))
    names = np.array([f"$s{k}" for k in range(20)])
    data = LabelledTensor(
        values, (Axis("sample", names), Axis("a", np.arange(12)), Axis("b", np.arange(10)))
    )
    result = mpiparo.decompose(data, 4)
    assert result.diagnostics.outliers == ((4, 9), (), ())
    assert "outliers in sample  $s4, $s9" in repr(result)
    assert {"$s4", "$s9"} <= {
        text.get_text() for text in result.plot(kind="outliers").axes[0].texts
    }
    assert not any(mpiparo.decompose(data, 3, exclude=["$s4", "$s9"]).diagnostics.outliers)


@pytest.mark.parametrize("kind", ["landscape", "image"])
def test_a_component_over_two_modes(kind, tmp_path):
    data = LabelledTensor(
        planted((4, 5, 6), 2), (Axis("$a", np.array(list("$b\\d"))), Axis(), Axis())
    )
    result = mpiparo.decompose(data, 2)
    figure = result.plot(tmp_path / "picture.png", kind=kind, modes=[2, 0], components=[1])
    (panel,) = [panel for panel in figure.axes if panel.get_title("left")]
    assert (panel.get_title("left"), {panel.get_xlabel(), panel.get_ylabel()}) == (
        "Component 1",
        {"$a", "mode 2"},
    )
    if kind == "image":
        expected = np.outer(result.factors[2][:, 1], result.factors[0][:, 1])
        np.testing.assert_allclose(panel.collections[0].get_array(), expected)
    with pytest.raises(mpiparo.InputError, match="two different"):
        result.plot(kind=kind, modes=[1])


def test_samples_in_the_last_mode_are_judged_though_they_have_numbers():
    values = planted((10, 12, 20), 2, 0.05)
    values[..., 4] += gaussian((10, 12))
    assert "outliers in mode 2  4\n" in repr(mpiparo.decompose(values, 2, exclude={2: [1]}))
    for name, expected in ("Sample ID", (4,)), ("nm", ()):
        data = LabelledTensor(values, (Axis(), Axis(), Axis(name, np.arange(300, 320))))
        assert mpiparo.decompose(data, 2).diagnostics.outliers[2] == expected


@pytest.mark.parametrize("dtype", ["U10", "M8[ns]"])
@pytest.mark.parametrize("kind", ["landscape", "image"])
def test_dates_on_a_surface_are_dates(kind, dtype):
    days = Axis("day", (np.datetime64("2024-01-01") + 30 * np.arange(6)).astype(dtype))
    result = mpiparo.decompose(LabelledTensor(planted((6, 6), 1), (days, days)), 1)
    figure = result.plot(kind=kind)
    figure.draw_without_rendering()
    for ticks in figure.axes[0].get_xticklabels(), figure.axes[0].get_yticklabels():
        assert "Mar" in [tick.get_text() for tick in ticks]


@pytest.mark.parametrize("loss", ["squares", "poisson", "huber", "absolute", "bernoulli"])
def test_a_faulty_slice_is_named_and_a_large_one_is_not(loss):
    rng = np.random.default_rng(0)
    scores = (1 + rng.random((20, 2))) * np.r_[8, np.ones(19)][:, None]
    mean = np.einsum("ir,jr,kr->ijk", scores, *rng.gamma(2, size=(2, 16, 2)))
    faulty = mean.copy()
    faulty[5] = rng.permutation(mean[5].ravel()).reshape(16, 16)
    if loss == "bernoulli":
        signs = rng.choice([-1, 1], (2, 16, 2))
        faulty = (
            np.einsum("ir,jr,kr->ijk", scores.clip(max=3), *signs)
            * (np.arange(20) != 5)[:, None, None]
        )
        data = rng.logistic(size=mean.shape) < faulty
    else:
        # The noise grows with the slice.
        noise = 0.02 * scores.sum(axis=1)[:, None, None] * rng.normal(size=mean.shape)
        data = rng.poisson(5 * faulty) if loss == "poisson" else faulty + noise
    assert mpiparo.decompose(data, 2, loss=loss).diagnostics.outliers[0] == (5,)


def test_a_label_that_repeats_is_told_apart_by_its_position():
    data = planted((12, 9, 8), 2) + 0.01 * gaussian((12, 9, 8))
    data[3] += 0.2 * gaussian((9, 8))
    axes = Axis("run", np.array(list("abcdef") * 2)), Axis(), Axis()
    assert "d (#3)\n" in repr(mpiparo.decompose(LabelledTensor(data, axes), 2))
