"""These tests need root, and the SLURM and Open MPI that .ci/cluster sets up."""

import os
from pathlib import Path

import pytest

from tests.restart.common import run, wait_for

collect_ignore_glob = [] if os.environ.get("MPIPARO_SANDBOX") else ["test_*.py"]


@pytest.fixture
def work(tmp_path):
    """A folder with a space in its name. SLURM is left idle afterwards."""
    folder = tmp_path / "my work"
    folder.mkdir()
    yield folder
    print(run("tail", "-n", 12, Path(os.environ["SLURM_CONF"]).with_name("slurmctld.log")).stdout)
    run("scancel", "--me")
    wait_for(lambda: not run("squeue", "--noheader").stdout)
    for log in folder.glob("slurm-*.out"):
        print(log.name, log.read_text(), sep="\n")


@pytest.fixture
def mpich(pytestconfig):
    """The programs of .venv, which has the wheels of MPICH and of the serial h5py."""
    return pytestconfig.rootpath / ".venv/bin"
