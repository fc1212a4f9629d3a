"""The overlap step, and the default's recipe for high ranks."""

import numpy as np
import pytest

import mpiparo
from mpiparo import Paro
from mpiparo.kernels.packing import pack
from mpiparo.solvers.paro import dense as residue
from mpiparo.solvers.paro import overlap
from tests.api.common import assert_same_run, assert_sound, full, gaussian, planted, random_mask

pytestmark = pytest.mark.manual

OVERLAP = Paro(step="overlap")


def test_the_overlap_step_needs_far_fewer_iterations_at_a_high_rank():
    data = planted((20, 22, 21), 60, 0.1)
    paper = mpiparo.decompose(data, 60, method="paro", max_iter=200, tol=0)
    ours = mpiparo.decompose(data, 60, method=OVERLAP, max_iter=40, tol=0)
    assert ours.relative_error < paper.relative_error


@pytest.mark.parametrize(
    ("rank1", "nonneg"), [("als", False), ("als", True), ("r1lm", False), ("roro", False)]
)
@pytest.mark.parametrize("hidden", [0, 0.2])
@pytest.mark.parametrize("shape", [(9, 8), (7, 8, 6), (4, 5, 6, 3)], ids=str)
def test_the_overlap_step_fits_planted_tensors(rank1, nonneg, hidden, shape):
    data, mask = planted(shape, 3, nonneg=nonneg), random_mask(shape, hidden)
    options = {"method": Paro(step="overlap", rank1=rank1), "nonneg": nonneg, "mask": mask}
    result = mpiparo.decompose(data, 3, target_error=1e-2, starts=3, **options)
    assert_sound(result, data, mask, nonneg)
    assert result.stop_reason == "target_error"


def test_a_step_that_overshoots_is_undone(monkeypatch):
    monkeypatch.setattr(overlap, "_FIRST_CAUTION", 1e-3)
    result = mpiparo.decompose(planted((9, 8, 7), 12) + 9, 12, method=OVERLAP, max_iter=60)
    errors = result.history.relative_error
    assert errors[1] == pytest.approx(errors[0])
    assert errors.max() < 1.5 * errors[0]
    assert result.relative_error < 0.3


@pytest.mark.parametrize("step", [1, 1e-7])
def test_distances_between_terms(step):
    def terms(weights, parts):
        return np.array([full(weights[[r]], [p[[r]].T for p in parts]) for r in range(2)])

    shape = (3, 4, 5)
    models = []
    for shift in 0, step:
        parts = [gaussian((2, n), n) + shift * gaussian((2, n), 9) for n in shape]
        models.append(
            (np.array([2.0, 3 + shift]), [p / np.linalg.norm(p, axis=1)[:, None] for p in parts])
        )
    found = overlap.squared_distances(*((w, pack(parts)) for w, parts in models), shape)
    expected = ((terms(*models[0]) - terms(*models[1])) ** 2).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("step", ["paper", "overlap"])
def test_threads_change_no_iterate(step, monkeypatch):
    data, options = planted((40, 90, 80), 24, 0.1), {"method": Paro(step=step), "max_iter": 5}
    alone = mpiparo.decompose(data, 24, **options)
    for module in residue, overlap:
        monkeypatch.setattr(module, "threads_for", lambda work: 3 if work else 1)
    assert_same_run(mpiparo.decompose(data, 24, **options), alone)


def test_a_checkpoint_of_another_step_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "state.h5", "resume": True, "max_iter": 2}
    mpiparo.decompose(gaussian((3, 4, 5)), 2, method="paro", **options)
    with pytest.raises(mpiparo.InputError, match="step was paper and is now overlap"):
        mpiparo.decompose(gaussian((3, 4, 5)), 2, method=OVERLAP, **options)


@pytest.mark.parametrize(("hidden", "nonneg"), [(0, False), (0.2, False), (0, [2])])
def test_the_default_finds_a_planted_model_of_high_rank(hidden, nonneg):
    factors = [gaussian((size, 110), size) for size in (30, 31, 32)]
    factors[2] = np.maximum(factors[2], 0)
    data, mask = full(np.ones(110), factors), random_mask((30, 31, 32), hidden)
    result = mpiparo.decompose(data, 110, mask=mask, nonneg=nonneg)
    assert (result.relative_error < 1e-10, result.stop_reason) == (True, "converged")


def test_the_default_stops_and_says_so_when_only_larger_weights_would_gain():
    data = gaussian((40, 40, 9))
    result = mpiparo.decompose(data, 110)
    plain = mpiparo.decompose(data, 110, method="als", max_iter=result.n_iter)
    assert result.stop_reason == "stalled"
    assert result.warnings
    assert result.relative_error < plain.relative_error
    assert result.weights @ result.weights < plain.weights @ plain.weights
