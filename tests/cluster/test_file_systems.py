"""A full disk, and a file system without locks, on every write path."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpiparo
from tests.cluster.fill_late import fill
from tests.restart.common import assert_identical, noisy, run

HERE = Path(__file__).parent
WHEELS = HERE.parents[1] / ".venv/bin"
LAUNCHERS = {
    "alone": [sys.executable],
    "ompio": ["mpiexec", "--mca", "io", "ompio", "-n", 3, sys.executable],
    "romio": ["mpiexec", "-n", 3, sys.executable],
    "mpich": [WHEELS / "mpiexec", "-n", 3, WHEELS / "python"],
}
FIT = ["decompose", "data.h5", "--rank", 3, "--method", "paro", "--tol", 0, "--layout", "slabs"]


@pytest.fixture(params=LAUNCHERS)
def python(request, tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("tensor", data=noisy((2, 200, 300)), compression="gzip")
    return LAUNCHERS[request.param]


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=4m", "small", folder).check_returncode()
    yield folder
    run("umount", folder).check_returncode()


@pytest.fixture(scope="module")
def without_locks(tmp_path_factory):
    shim = tmp_path_factory.mktemp("shim") / "nolocks.so"
    run("gcc", "-shared", "-fPIC", HERE / "nolocks.c", "-o", shim).check_returncode()
    for call in "flock", "lockf":
        probe = f"import fcntl; fcntl.{call}(open({str(shim)!r}), fcntl.LOCK_SH)"
        assert "not implemented" in run(sys.executable, "-c", probe, LD_PRELOAD=str(shim)).stderr
    return {"LD_PRELOAD": str(shim)}


def test_a_full_disk_leaves_the_last_checkpoint_whole(python, disk, tmp_path):
    def fit(*options, program=("-m", "mpiparo")):
        return run(*python, *program, *FIT, *options, folder=tmp_path)

    def assert_refused(job):
        assert job.returncode == 2, job.stderr
        assert job.stderr.count("mpiparo: error: cannot write") == 1
        assert checkpoint.read_bytes() == before
        (disk / "ballast").unlink()
        assert list(disk.iterdir()) == [checkpoint]

    checkpoint = disk / "state.h5"
    stored = "--checkpoint", checkpoint, "--resume"
    fit(*stored, "--max-iter", 3).check_returncode()
    before = checkpoint.read_bytes()
    fill(disk, len(before) // 2)
    assert_refused(fit(*stored, "--max-iter", 5))

    assert_refused(fit(*stored, "--max-iter", 5, program=[HERE / "fill_late.py"]))
    fit(*stored, "--max-iter", 8, "-o", "resumed.h5").check_returncode()
    fit("--max-iter", 8, "-o", "whole.h5").check_returncode()
    assert_identical(mpiparo.load(tmp_path / "resumed.h5"), mpiparo.load(tmp_path / "whole.h5"))


def test_no_file_needs_a_lock(python, without_locks, tmp_path):
    stored = "--checkpoint", "state.h5", "--resume", "-o", "result.h5", "--force"
    for command in (
        [*FIT, *stored, "--max-iter", 3],
        [*FIT, *stored, "--max-iter", 6],
        ["reconstruct", "result.h5", "--residual", "data.h5", "-o", "residual.h5"],
    ):
        job = run(*python, "-m", "mpiparo", *command, folder=tmp_path, **without_locks)
        assert job.returncode == 0, job.stderr
    data = noisy((2, 200, 300))
    model = mpiparo.decompose(data, 3, method="paro", tol=0, max_iter=6).to_array()
    with h5py.File(tmp_path / "residual.h5") as file:
        np.testing.assert_allclose(file["tensor"], data - model, atol=1e-9)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"data.h5", "state.h5", "result.h5", "residual.h5"}


def test_paths_may_have_colons(python, tmp_path):
    folder = tmp_path / "run-12:30"
    folder.mkdir()
    (tmp_path / "data.h5").rename(folder / "data.h5")
    stored = "--checkpoint", "a:state.h5", "--resume", "-o", "result.h5", "--force"
    for command in (
        [*FIT, *stored, "--max-iter", 3],
        [*FIT, *stored, "--max-iter", 6],
        ["reconstruct", "result.h5", "--residual", folder / "data.h5", "-o", "b:residual.npy"],
    ):
        job = run(*python, "-m", "mpiparo", *command, folder=folder)
        assert job.returncode == 0, job.stderr
    data = noisy((2, 200, 300))
    model = mpiparo.decompose(data, 3, method="paro", tol=0, max_iter=6).to_array()
    np.testing.assert_allclose(np.load(folder / "b:residual.npy"), data - model, atol=1e-9)
    assert len(list(folder.iterdir())) == 4
