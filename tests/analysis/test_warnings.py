"""The warnings come where a model misleads, and nowhere else."""

import dataclasses

import numpy as np
import pytest

import mpiparo
from mpiparo.results.summaries import of_scan
from tests.api.common import full, gaussian, planted, random_mask, random_model

SHAPE = (12, 14, 10)


@pytest.mark.parametrize("hidden", [0, 0.4])
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_higher_rank_than_asked_is_no_reason(rank, nonneg, hidden):
    weights, factors = random_model(SHAPE, 6, nonneg=nonneg)
    data, mask = full(weights, [factor**3 for factor in factors] if nonneg else factors), None
    if hidden:
        mask = random_mask(SHAPE, hidden)
    result = mpiparo.decompose(data, rank, nonneg=nonneg, mask=mask)
    assert (result.stop_reason, result.warnings) == ("converged", ())


def doubled_beside_a_lost_one(seed):
    weights, factors = random_model(SHAPE, 3, seed)
    data = full(weights * [100, 1, 0.3], factors) + 1e-3 * gaussian(SHAPE)
    twins = [factor[:, [0, 0, 1]] + 1e-6 * gaussian(factor.shape, 3) for factor in factors]
    return data, ([50, 50, 1], twins)


def test_a_doubled_component_beside_a_lost_one():
    data, start = doubled_beside_a_lost_one(0)
    stuck = mpiparo.decompose(data, 3, method="paro", init=start, tol=0.5)
    (warning,) = stuck.warnings
    assert stuck.stop_reason == "converged"
    assert all(part in warning for part in ["local minimum", "component 0 or 1", "--starts"])


def test_the_default_mostly_rescues_such_a_start_and_otherwise_warns():
    cases = map(doubled_beside_a_lost_one, range(12))
    results = [mpiparo.decompose(data, 3, init=start) for data, start in cases]
    rescued = [result.relative_error < 1e-4 for result in results]
    assert rescued == [not result.warnings for result in results]
    assert sum(rescued) >= 8


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    ("place", "named"),
    [((3, 4, 5), "the entry (3, 4, 5)"), ((slice(None), 7, slice(None)), "slice 7 of mode 1")],
)
def test_a_spike_is_named(place, named, noise):
    data = planted(SHAPE, 2, noise)
    data[place] += 30
    (warning,) = mpiparo.decompose(data, 3).warnings
    assert f"is a spike at {named}" in warning


def test_a_best_term_may_be_one_entry():
    data = np.zeros(SHAPE)
    data[1, 2, 3] = 1
    assert mpiparo.best_rank1(data).result.warnings == ()


def test_a_slice_with_fewer_readings_than_the_rank():
    data = planted(SHAPE, 3, 0.01)
    data[4].flat[2:] = data[5].flat[3:] = np.nan
    warning = next(w for w in mpiparo.decompose(data, 3).warnings if "fewer entries" in w)
    assert "in slice 4 of mode 0, counted" in warning


@pytest.mark.parametrize(("corner", "warned"), [(1, False), (20, True)])
def test_wild_values_in_the_gaps(corner, warned):
    a = np.r_[corner, np.ones(9)]
    data = 1e-20 * np.einsum("i,j,k->ijk", a, a, np.linspace(1, 2, 6))
    data[0, 0] = np.nan
    warnings = [w for w in mpiparo.decompose(data, 1).warnings if "imputed values run" in w]
    assert len(warnings) == warned
    assert all("from 4e-18 to 8e-18, far outside the data's 1e-20 to 4e-19" in w for w in warnings)


def test_degeneracy_is_seen_beside_a_baseline():
    a, b = gaussian((2, 6))
    border = full(np.ones(3), [np.c_[a, a, b], np.c_[a, b, a], np.c_[b, a, a]])
    result = mpiparo.decompose(border + 1e6 + 1e-2 * gaussian(border.shape, 1), 3)
    assert result.diagnostics.degenerate_components == (1, 2)


def test_the_summary_has_the_notes_on_reading(tmp_path):
    path = tmp_path / "two.npz"
    np.savez(path, x=planted(SHAPE, 2), scale=np.ones(3))
    result = mpiparo.decompose(path, 2)
    assert result.notes
    assert all(f"note: {note}" in repr(result) for note in result.notes)


def test_no_number_breaks_a_summary():
    result = mpiparo.decompose(planted(SHAPE, 2), 2)
    low = dataclasses.replace(result.diagnostics, core_consistency=-34013.8)
    assert "core consistency    below 0\n" in repr(dataclasses.replace(result, diagnostics=low))
    row = mpiparo.RankSummary(
        rank=1234,
        relative_error=1.234567e-120,
        core_consistency=-3e25,
        stability=0.5,
        held_out_error=1.234567e200,
        degenerate=False,
    )
    header, line, _ = of_scan([row], 1234, "").splitlines()
    assert len(line) == len(header)
    assert line.split() == ["1234", "1.23457e-120", "1.23457e+200", "below", "0", "0.500"]
