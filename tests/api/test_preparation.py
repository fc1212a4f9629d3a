"""Centring, scaling and excluding, against doing it by hand."""

import datetime as dt

import numpy as np
import pytest

import mpiparo
from mpiparo import Axis, InputError, LabelledTensor
from tests.api.common import assert_same_run, full, gaussian, planted, random_mask

SHAPE = (6, 7, 5)
QUICK = {"method": "als", "max_iter": 10}
NAMED = LabelledTensor(
    planted(SHAPE, 2, 0.1),
    (Axis("sample", np.array(list("abcdef"))), Axis("nm", np.arange(1, 8)), Axis()),
)


def by_hand(data, center, scale):
    for mode in center:
        data = data - np.nanmean(data, axis=mode, keepdims=True)
    for mode in scale:
        others = tuple(set(range(data.ndim)) - {mode})
        data = data / np.sqrt(np.nanmean(data**2, axis=others, keepdims=True))
    return data


@pytest.mark.parametrize(("center", "scale"), [([0], []), ([], [1]), ([0], [1]), ([0, 2], [1, 2])])
@pytest.mark.parametrize("hidden", [0, 0.1])
@pytest.mark.parametrize("unit", [1, 1e-100])
def test_preparation_equals_doing_it_by_hand(center, scale, hidden, unit, tmp_path):
    data = unit * np.where(random_mask(SHAPE, hidden), planted(SHAPE, 2, 0.1) + 5, np.nan)
    prepared = by_hand(data, center, scale)
    mpiparo.decompose(data, 2, center=center, scale=scale, **QUICK).save(tmp_path / "fit.h5")
    result = mpiparo.load(tmp_path / "fit.h5")
    assert_same_run(result, mpiparo.decompose(prepared, 2, **QUICK))
    sizes = np.ones(SHAPE)
    for mode, scales in result.scales.items():
        np.moveaxis(sizes, mode, -1)[...] *= scales
    misfit = sizes * (prepared - full(*result))
    np.testing.assert_allclose(data - result.to_array(), misfit, atol=1e-12 * unit)
    mpiparo.reconstruct(tmp_path / "fit.h5", tmp_path / "misfit.npy", residual=data)
    np.testing.assert_allclose(np.load(tmp_path / "misfit.npy"), misfit, atol=1e-12 * unit)
    np.testing.assert_allclose(result.at(np.argwhere(sizes)), result.to_array().ravel())


def test_the_callers_array_is_left_alone():
    data = gaussian((70, 60, 70))
    mpiparo.decompose(data, 1, center=[0], scale=[1], method="als", max_iter=1).project(data)
    np.testing.assert_array_equal(data, gaussian((70, 60, 70)))


def test_a_constant_slice_is_not_blown_up_and_an_empty_fibre_stays_unknown():
    data = planted(SHAPE, 2)
    data[:, 3], data[:, 0, 0] = 0.1, np.nan
    result = mpiparo.decompose(data, 2, center=0, scale=1)
    assert result.relative_error < 1e-10
    np.testing.assert_allclose(result.to_array(), data, atol=1e-9)
    assert "no data to centre by" in repr(result)


@pytest.mark.parametrize(
    ("exclude", "rows", "columns"),
    [
        (["b", "e"], [1, 4], []),
        ("f", [5], []),
        (np.arange(6) % 3 == 1, [1, 4], []),
        ([0, "#2"], [0, 2], []),
        ({0: "a", 1: ["3", "#0", 7]}, [0], [0, 2, 6]),
    ],
)
def test_excluding_equals_deleting(exclude, rows, columns):
    def cut(array):
        return np.delete(np.delete(array, rows, axis=0), columns, axis=1)

    mask, weights = random_mask(SHAPE, 0.1), np.broadcast_to(np.arange(1, 8)[:, None], SHAPE)
    options = {"mask": mask, "entry_weights": weights[0, :, :1], **QUICK}
    result = mpiparo.decompose(NAMED, 2, exclude=exclude, **options)
    expected = mpiparo.decompose(
        cut(NAMED.values), 2, mask=cut(mask), entry_weights=cut(weights), **QUICK
    )
    assert_same_run(result, expected)
    assert result.axes[0].values.tolist() == np.delete(NAMED.axes[0].values, rows).tolist()


def test_exclude_takes_names_of_modes_dates_and_rounded_numbers():
    days = np.datetime64("2024-01-01") + np.arange(6)
    axes = Axis("day", days.astype("M8[ns]")), Axis("nm", 0.1 * np.arange(7)), Axis()
    exclude = {0: dt.datetime(2024, 1, 2), "day": "2024-01-05", "nm": "0.3"}
    result = mpiparo.decompose(LabelledTensor(NAMED.values, axes), 2, exclude=exclude, **QUICK)
    assert result.options["exclude"] == {"0": [1, 4], "1": [3]}


def test_unlabelled_samples_keep_their_positions_as_labels():
    result = mpiparo.decompose(NAMED.values, 2, exclude=["1", 3], **QUICK)
    assert result.axes[0].values.tolist() == [0, 2, 4, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "z"}, r"no slice 'z'.*a to f"),
        ({"exclude": {1: 3}}, "could mean position 2 or 3"),
        ({"exclude": list("abcdef")}, "every slice"),
        ({"exclude": {3: 0}}, "from 0 to 2"),
        ({"center": [3]}, "--center names mode 3"),
        ({"center": [0], "loss": "poisson"}, "--center has no meaning under --loss poisson"),
        ({"scale": [0], "loss": "bernoulli"}, "--scale has no meaning"),
        ({"center": [0], "nonneg": True}, "sum to zero"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        mpiparo.decompose(NAMED, 2, **options)


@pytest.mark.parametrize("other", [{}, {"center": [1]}, {"center": [0], "exclude": "a"}])
def test_a_checkpoint_knows_its_preparation(other, tmp_path):
    options = {"checkpoint": tmp_path / "state.h5", "resume": True, **QUICK}
    mpiparo.decompose(NAMED, 2, center=[0], **options)
    with pytest.raises(InputError, match="belongs to another run"):
        mpiparo.decompose(NAMED, 2, **options, **other)


@pytest.mark.parametrize("indices", [[[0, 0]], [[0, 0, 5]], [[-1, 0, 0]], [[0.5, 0, 0]], "abc"])
def test_at_refuses_what_is_no_position(indices):
    with pytest.raises(InputError, match=r"indices|has no 0\.5"):
        mpiparo.decompose(NAMED, 2, **QUICK).at(indices)
