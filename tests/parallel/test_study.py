"""Preparing, projecting and validating give the same on any number of processes."""

import h5py
import numpy as np
import pytest

import mpiparo
from mpiparo.fitting import splitting
from tests.api.common import assert_same_run, planted, random_mask
from tests.parallel.worlds import PLACEMENTS, decompose_on

pytestmark = pytest.mark.mpi

DATA = np.where(random_mask((9, 7, 6), 0.1), planted((9, 7, 6), 2, 0.1) + 2, np.nan)
PREPARED = {"center": [0, 2], "scale": [1], "exclude": {0: [0, 4], 2: 5}}


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_preparation_and_slice_errors(world, placement):
    keywords = {"method": "als", "max_iter": 5, **PREPARED}
    result, expected = (
        decompose_on(world, placement, DATA, 2, **keywords),
        mpiparo.decompose(DATA, 2, **keywords),
    )
    assert_same_run(result, expected)
    np.testing.assert_allclose(result.to_array(), expected.to_array())
    np.testing.assert_allclose(np.hstack(result.slice_errors), np.hstack(expected.slice_errors))


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize(
    "options", [{"center": [0], "scale": [1]}, {"loss": "huber", "nonneg": True}], ids=str
)
def test_projection(world, count, options):
    result = mpiparo.decompose(DATA, 2, max_iter=20, **options)
    found = result.project(DATA[:count] if world.rank == 0 else None, comm=world)
    expected = result.project(DATA[:count])
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-6)
    np.testing.assert_allclose(found.relative_errors, expected.relative_errors)


@pytest.mark.parametrize("largest", [0, 2**24], ids=["together", "apart"])
def test_split_half(world, largest, monkeypatch):
    options = {"method": "als", "max_iter": 8, "splits": 2, "exclude": 1}
    expected = mpiparo.split_half(DATA, 2, **options)
    monkeypatch.setattr(splitting, "_LARGEST_COPIED", largest)
    found = mpiparo.split_half(DATA if world.rank == 0 else None, 2, **options, comm=world)
    np.testing.assert_allclose(found.congruence, expected.congruence)


def test_split_half_of_an_open_dataset(world, tmp_path):
    options = {"method": "als", "max_iter": 8, "splits": 1}
    with h5py.File(tmp_path / f"{world.rank}.h5", "w") as file:
        file["X"] = DATA
        found = mpiparo.split_half(file["X"], 2, **options, comm=world)
    np.testing.assert_allclose(found.congruence, mpiparo.split_half(DATA, 2, **options).congruence)


def test_projection_with_excluded_slices_and_doubts(world):
    result, new = mpiparo.decompose(DATA, 2, max_iter=20, exclude={1: [0, 5]}), DATA.copy()
    new[0, 1:], new[1, 2, 3] = np.nan, 100
    found, expected = result.project(new, comm=world), result.project(new)
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-6)
    assert found.warnings == expected.warnings
    assert len(found.warnings) == 2
