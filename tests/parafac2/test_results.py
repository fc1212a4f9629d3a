import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpiparo
from mpiparo.cli import main
from mpiparo.results.pages.command import command_for
from tests.parafac2.common import error_of, peaks, planted, with_gaps
from tests.parallel.conftest import folder, world  # noqa: F401
from tests.released.stored import RAGGED

SLICES, SCORES = planted([9, 14, 6, 11, 20, 8, 7, 10])[:2]
NAMED = dict(zip(["=1+1", "<b>", *"cdef"], SLICES, strict=False))


@pytest.fixture(scope="module")
def result():
    return mpiparo.parafac2(NAMED, 2)


def test_tables_have_each_samples_own_profiles(result, tmp_path):
    tables = result.to_pandas()
    np.testing.assert_array_equal(tables["mode_1"].loc["<b>"], result.profiles[1])
    assert set(result.top(2)["mode"]) == {"sample", "mode_2"}
    result.export(tmp_path / "model.csv")
    table = pd.read_csv(tmp_path / "model.csv", float_precision="round_trip").set_index("part")
    np.testing.assert_array_equal(table.loc["profile"].iloc[:, 2:], np.vstack(result.profiles))
    assert not table["sample"].str.startswith("=").any()


def test_tensorly_rebuilds_the_same_slices(result):
    from tensorly.parafac2_tensor import parafac2_to_slices

    assert error_of(result.to_slices(), parafac2_to_slices(result.to_tensorly())) < 1e-12


def test_pictures_and_the_report_show_the_profiles(result, tmp_path):
    lines = result.plot().axes[1].lines[1:]
    assert [len(line.get_xdata()) for line in lines] == [len(x) for x in NAMED.values()]
    for kind in "top", "scores", "outliers", "convergence":
        assert result.plot(kind=kind).axes
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "PARAFAC2 model of rank 2" in page
    assert "&lt;b&gt;" in page
    assert "<b></td>" not in result._repr_html_()


def test_new_samples_get_their_planted_scores(result):
    found = result.project(with_gaps(SLICES[6:], 0.1))
    np.testing.assert_allclose(np.sort(found.scores), np.sort(SCORES[6:]), rtol=0.15)
    assert ([len(own) for own in found.profiles], found.warnings) == ([7, 10], ())
    assert "far worse" in result.project(np.random.default_rng(0).normal(size=(9, 8))).warnings[0]
    with pytest.raises(mpiparo.InputError, match="the model's 8 columns"):
        result.project(np.ones((9, 7)))


@pytest.mark.parametrize(
    "use",
    [
        lambda result: result.to_array(),
        lambda result: result.at([[0, 0, 0]]),
        lambda result: result.fmax(),
        lambda result: result.to_pyttb(),
        lambda result: result.aligned(result),
        lambda result: result.export("model.npz"),
        lambda result: result.standard_errors(SLICES),
        lambda result: result.plot(kind="landscape"),
        lambda result: result.plot(kind="top", modes=[1]),
        lambda result: result.project(SLICES, mask=np.ones(8)),
        lambda result: mpiparo.factor_match_score(result, result),
        lambda result: mpiparo.reconstruct(result, "model.h5"),
        lambda result: mpiparo.decompose(np.ones(result.shape), 2, init=result),
        lambda result: mpiparo.epc(np.ones(result.shape), result),
        lambda result: mpiparo.split_half(np.ones(result.shape), result),
    ],
)
def test_nothing_takes_it_for_a_cp_model(use, result):
    with pytest.raises(mpiparo.InputError, match="PARAFAC2"):
        use(result)


def test_a_scan_finds_the_rank_and_resumes(tmp_path):
    options = {"shifting": 1, "output": tmp_path / "scan", "starts": 1, "max_iter": 80}
    cut = mpiparo.scan(SLICES, [1, 2, 3], **options, callback=lambda now: now.rank == 3)
    assert ([row.rank for row in cut.rows], cut.stop_reason) == ([1, 2], "callback")
    found = mpiparo.scan(SLICES, [1, 2, 3], **options, resume=True)
    assert found.suggested_rank == 2
    assert found.rows[1].held_out_error < 0.06 < found.rows[0].held_out_error
    assert repr(mpiparo.load_scan(tmp_path / "scan")) == repr(found)
    assert len(mpiparo.scan(SLICES, [1], **options, resume=True).rows) == 1
    assert len(mpiparo.load_scan(tmp_path / "scan").rows) == 3
    with pytest.raises(mpiparo.InputError, match="--shifting does not support --loss"):
        mpiparo.scan(SLICES, [1], shifting=1, loss="huber")


def test_the_command_line_fits_and_its_stated_command_fits_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    for k, x in enumerate(peaks()[0]):
        np.save(f"runs/{k}.npy", x.T)
    given = "parafac2 runs --rank 2 --shifting 2 --nonneg 0,1 --exclude 1=#0 -o r.h5 --json"
    assert main(given.split()) == 0
    first = json.loads(capsys.readouterr().out)
    assert main([*shlex.split(command_for(mpiparo.load("r.h5")))[1:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["weights"] == pytest.approx(first["weights"])
    for command in "project r.h5 runs", "top r.h5", "export r.h5 -o r.csv", "info r.h5":
        assert main(command.split()) == 0
    assert main(["reconstruct", "r.h5", "-o", "x.h5"]) == 2


def test_a_stored_run_opens_and_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data/format-3/parafac2.h5", tmp_path)
    stored = mpiparo.load(path)
    assert stored.axes[0].values.tolist() == list(RAGGED)
    assert error_of(RAGGED.values(), stored.to_slices()) == pytest.approx(stored.relative_error)
    resumed = mpiparo.parafac2(RAGGED, 2, checkpoint=path, resume=True)
    assert resumed.n_iter > stored.n_iter
    assert resumed.relative_error <= stored.relative_error * (1 + 1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("count", "gaps", "nonneg"), [(6, 0, False), (6, 0.1, False), (1, 0.1, True)]
)
def test_one_process_and_several_agree(count, gaps, nonneg, world, folder):  # noqa: F811
    """With one slice, the other processes have none."""
    slices = with_gaps(peaks(count)[0], gaps)
    alone = mpiparo.parafac2(slices, 2, nonneg=nonneg)
    options = {"nonneg": nonneg, "comm": world, "checkpoint": "state.h5"}
    given = slices if world.rank == 0 else None
    mpiparo.parafac2(given, 2, **options, callback=lambda now: now.stage == "als")
    shared = mpiparo.parafac2(given, 2, **options, resume=True)
    assert shared.relative_error == pytest.approx(alone.relative_error, rel=1e-4)
    assert error_of(alone.to_slices(), shared.to_slices()) < 1e-3
    with pytest.raises(mpiparo.InputError, match="fewer than the rank"):
        mpiparo.parafac2(given, 99, comm=world)
