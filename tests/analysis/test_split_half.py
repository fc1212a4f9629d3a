import dataclasses

import numpy as np
import pytest

import mpiparo
from mpiparo import InputError, problems
from mpiparo.analysis import halves
from tests.api.common import gaussian, planted, random_mask
from tests.solvers.test_shrinkage import thinned


@pytest.mark.parametrize("seed", range(4))
def test_the_planted_rank_passes_and_one_more_fails(seed):
    nonneg = seed % 2 == 1
    data = problems.random((20, 12, 10), 3, snr=20, nonneg=nonneg, rng=seed).tensor()
    right, more = (mpiparo.split_half(data, rank, nonneg=nonneg, tol=1e-4) for rank in (3, 4))
    assert (right.passed, more.passed) == (True, False)
    assert right.match > 0.95 > more.match
    assert "Not validated" in repr(more)


def test_the_congruence_is_that_of_fits_to_the_halves(tmp_path):
    data = np.where(random_mask((8, 7, 13), 0.1), planted((8, 7, 13), 2, 0.3), np.nan)
    np.save(tmp_path / "data.npy", data)
    found = mpiparo.split_half(tmp_path / "data.npy", 2, 2, splits=1, center=[2], exclude={2: 0})
    first, second = (mpiparo.decompose(data[..., k::2], 2, center=[2]) for k in (1, 2))
    for mode in 0, 1:
        cosines = np.abs(first.factors[mode].T @ second.factors[mode]).max(axis=1)
        np.testing.assert_allclose(np.sort(found.congruence[0, mode]), np.sort(cosines))
    assert np.isnan(found.congruence[:, 2]).all()
    assert [len(panel.lines) for panel in found.plot().axes] == [2] * 4


def test_a_scan_adds_the_match(tmp_path):
    data = planted((12, 8, 7), 2, 0.1)
    scan = mpiparo.scan(data, [2, 3], split_half=True, starts=1, held_out=0, output=tmp_path)
    assert scan.rows[0].split_half > 0.99 > scan.rows[1].split_half
    assert "split-half" in repr(mpiparo.load_scan(tmp_path))
    (line,) = [line for line in scan.plot().axes[2].lines if line.get_label() == "halves"]
    assert line.get_ydata().tolist() == [row.split_half for row in scan.rows]
    rows = dataclasses.replace(scan.rows[0], split_half=None), scan.rows[1]
    assert repr(dataclasses.replace(scan, rows=rows)).splitlines()[1].endswith(" -")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": 3}, "from 0 to 2"),
        ({"mode": 1}, "too few to split"),
        ({"constraints": {0: "smooth"}}, "is smooth"),
        ({"time_limit": 0}, "time limit"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        mpiparo.split_half(planted((8, 3, 5), 2, 0.1), 2, **options)


def test_halves_that_agree_do_not_validate_another_model():
    right, other = (mpiparo.decompose(gaussian((8, 7, 6), k), 2, max_iter=5) for k in (0, 1))
    assert halves.verdict([(right, right)], right, 0)[0]
    passed, verdict = halves.verdict([(right, right)], other, 0)
    assert not passed
    assert "add starts" in verdict


def test_the_verdict_suits_a_matrix_and_rank_one():
    matrix = gaussian((200, 2)) * [5, 1] @ np.linalg.qr(gaussian((9, 2), 1))[0].T
    assert "not unique" in mpiparo.split_half(matrix, 2, splits=1).verdict
    assert "Look for outliers" in mpiparo.split_half(gaussian((8, 7, 6)), 1, splits=1).verdict


def test_a_component_that_shrinkage_has_flattened_is_not_validated():
    data = thinned(planted((40, 36, 32), 2), 0.1, hidden=0.92)
    assert not (found := mpiparo.split_half(data, 3, splits=1, tol=1e-3)).passed
    assert found.congruence[0, 1:, :2].min() > 0.95


def test_rough_agreement_does_not_blame_the_rank():
    model = mpiparo.decompose(planted((8, 200, 200), 1), 1)
    noisy = [factor + 0.035 * gaussian(factor.shape) for factor in model.factors[1:]]
    other = dataclasses.replace(
        model, factors=[model.factors[0], *(factor / np.linalg.norm(factor) for factor in noisy)]
    )
    passed, verdict = halves.verdict([(model, other)], model, 0)
    assert (passed, "The rank may be right" in verdict) == (False, True)


def test_halves_are_compared_on_one_scale():
    found = mpiparo.split_half(planted((8, 9, 7), 2), 2, scale=[1], splits=1)
    assert found.match == pytest.approx(1)
