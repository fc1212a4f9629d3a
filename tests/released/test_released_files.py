"""Files of every released format version open, whole."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.sparse import coo_array

import mpiparo
from mpiparo.results import result_file, scan_file
from mpiparo.search import checkpoint
from tests.released.stored import CHECKPOINTS, FACTORED, LISTED, OBJECTIVES, SMALL

DATA = Path(__file__).parents[1] / "data"
each_version = pytest.mark.parametrize(
    "folder", [DATA / "format-1", DATA / "format-2"], ids=lambda p: p.name
)


@pytest.mark.parametrize("module", [checkpoint, result_file, scan_file])
def test_the_present_version_has_its_files(module):
    assert (DATA / f"format-{module.FORMAT_VERSION}").is_dir()


@each_version
def test_result(folder):
    result = mpiparo.load(folder / "result.h5")
    misfit = SMALL - np.einsum("r,ir,jr,kr->ijk", result.weights, *result.factors)
    assert result.relative_error == pytest.approx(np.linalg.norm(misfit) / np.linalg.norm(SMALL))
    assert (result.seed, result.method, result.stop_reason) == (5, "auto", "converged")
    assert [axis.name for axis in result.axes] == ["sample", "time", "channel"]
    assert result.axes[0].values.tolist() == ["a", "b", "ü", "=1"]
    assert result.axes[1].values.tolist() == [0, 0.5, 1, 1.5, 2]
    assert [start.index for start in result.starts] == [0, 1]
    assert len(result.history) == result.n_iter + 1
    assert result.history.stage[0] == "start"
    assert result.diagnostics.core_consistency > 90
    assert result.options["starts"] == 2


@each_version
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_checkpoint_resumes_where_it_stopped(folder, name, tmp_path):
    tensor, rank, options, stage = CHECKPOINTS[name]
    path = shutil.copy(folder / f"checkpoint-{name}.h5", tmp_path)
    with h5py.File(path) as file:
        groups = list(file["paused"].values())
        earlier = np.concatenate([group["trace"][:, 0] for group in groups])
        iterations = [int(count) for group in groups for count in group["state/iteration"]]
    seen = []
    resumed = mpiparo.decompose(
        tensor, rank, **options, checkpoint=path, resume=True, callback=seen.append
    )
    exactly = name == "paro" or folder.name != "format-1"
    assert seen[0].iteration - 1 in iterations
    assert seen[0].stage == stage or not exactly
    assert any("go on from their best models" in note for note in resumed.notes) != exactly
    assert np.isin(resumed.history.relative_error[: min(iterations) + 1], earlier).all()
    fresh = mpiparo.decompose(tensor, rank, **options)
    assert resumed.relative_error == pytest.approx(fresh.relative_error, rel=1e-2, abs=1e-12)
    if name == "paro":
        courses = (run.history.relative_error[:50] for run in (resumed, fresh))
        np.testing.assert_allclose(*courses, rtol=1e-8)


def test_a_checkpoint_with_a_factored_residue(tmp_path):
    path = shutil.copy(DATA / "format-3" / "checkpoint-factored.h5", tmp_path)
    options = FACTORED | {"max_iter": 20}
    runs = (
        mpiparo.decompose(SMALL, 2, **options, **more)
        for more in ({}, {"checkpoint": path, "resume": True})
    )
    np.testing.assert_allclose(*(run.history.relative_error for run in runs), rtol=1e-8)


def test_the_history_keeps_the_names_of_stages_that_are_gone(tmp_path):
    tensor, rank, *_ = CHECKPOINTS["core"]
    path = shutil.copy(DATA / "format-1" / "checkpoint-core.h5", tmp_path)
    keywords = {"checkpoint": path, "resume": True}
    mpiparo.decompose(tensor, rank, **keywords, callback=lambda _: True)
    stages = mpiparo.decompose(tensor, rank, **keywords).history.stage
    assert stages[:4].tolist() == ["start", "core paro", "core paro", "core als"]


@pytest.mark.parametrize("change", ["stage", "variable"])
@pytest.mark.parametrize("name", ["core", "nonneg-gaps", "starts", "paro"])
def test_a_changed_recipe_goes_on_from_the_best_models(name, change, tmp_path):
    tensor, rank, options, _ = CHECKPOINTS[name]
    path = shutil.copy(DATA / "format-2" / f"checkpoint-{name}.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        best = min(group["state/best_error"][()].min() for group in file["paused"].values())
        for key in list(file["paused"]):
            if change == "stage":
                file.move(f"paused/{key}", f"paused/former {key}")
            else:
                file[f"paused/{key}/state/own_former"] = file[f"paused/{key}/state/error"][()]
    keywords = options | {"checkpoint": path, "resume": True}
    resumed = mpiparo.decompose(tensor, rank, **keywords, callback=lambda _: True)
    assert "go on from their best models" in repr(resumed)
    assert resumed.relative_error <= best * (1 + 1e-9)
    assert len(resumed.starts) == options.get("starts", 1)


@each_version
def test_scan_opens_and_goes_on(folder, tmp_path):
    stored = mpiparo.load_scan(folder / "scan")
    assert stored.suggested_rank == 1
    assert stored.rows[0].relative_error == stored.results[1].relative_error
    copy = shutil.copytree(folder / "scan", tmp_path / "scan")
    longer = mpiparo.scan(SMALL, [1, 2], starts=2, output=copy, resume=True)
    assert longer.rows[0].held_out_error == pytest.approx(stored.rows[0].held_out_error)
    assert longer.suggested_rank == 2


def test_a_later_version_is_refused(tmp_path):
    path = shutil.copy(DATA / "format-1" / "result.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = result_file.FORMAT_VERSION + 1
    with pytest.raises(mpiparo.InputError, match="Upgrade mpiparo"):
        mpiparo.load(path)


def test_a_prepared_result_under_a_loss():
    result = mpiparo.load(DATA / "format-2" / "result-prepared.h5")
    scores = result.project(SMALL[:3]).scores
    np.testing.assert_allclose(scores, result.weights * result.factors[0], rtol=0.02)
    assert np.linalg.norm(result.to_array() - SMALL[:3]) < 0.2 * np.linalg.norm(SMALL[:3])
    assert result.objective == pytest.approx(result.history.objective.min())


def test_the_sparse_layout():
    tensor = mpiparo.read(DATA / "format-2" / "sparse.h5")
    np.testing.assert_array_equal(tensor.values, SMALL[..., ::2])
    assert tensor.axes[0].values.tolist() == ["a", "b", "ü", "=1"]


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_checkpoint_keeps_the_objective_of_its_release(name, tmp_path):
    tensor, options = OBJECTIVES[name]
    path = shutil.copy(DATA / "format-2" / f"checkpoint-{name}.h5", tmp_path)
    ridge = checkpoint.read_identity(path)["ridge"]
    keywords = options | {"checkpoint": path, "resume": True}
    mpiparo.decompose(tensor, 2, **keywords, callback=lambda _: True)
    resumed = mpiparo.decompose(tensor, 2, **keywords)
    plain = mpiparo.decompose(tensor, 2, **options, ridge=ridge, keep_outliers=True, init=resumed)
    assert (resumed.set_aside, resumed.options["ridge"]) == (None, ridge)
    assert resumed.objective == pytest.approx(plain.objective, rel=1e-2)


def test_a_scan_of_a_list_keeps_its_held_out_entries_and_its_loss(tmp_path):
    copy = shutil.copytree(DATA / "format-2" / "scan-listed", tmp_path / "scan")
    stored = mpiparo.load_scan(copy).rows[0]
    options = {"starts": 1, "loss": "huber", "output": copy, "resume": True} | LISTED
    for _ in range(2):
        scan = mpiparo.scan(coo_array(SMALL), [1, 2], **options)
        assert scan.rows[0].held_out_loss == pytest.approx(stored.held_out_loss)
        assert scan.results[2].set_aside is None
