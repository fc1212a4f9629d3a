"""What the machine, its control groups, SLURM and the launcher say."""

import os
import resource
import time

import numpy as np
import pytest

import mpiparo
from mpiparo.parallel import launch, resources
from mpiparo.parallel.team import ALONE
from tests.restart.common import MPIPARO, run

MIB = 2**20


@pytest.fixture(autouse=True)
def cgroups(tmp_path, monkeypatch):
    """A function that lays out a tree of control groups, which is empty to begin with."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")

    def make(membership, files):
        for name, text in (files | {"self": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return make


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 64 * MIB}),
        ("0::/", {"memory.max": 64 * MIB}),
        ("0::/", {"memory.max": 99 * MIB, "memory.high": 64 * MIB}),
        ("5:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": 64 * MIB}),
        ("5:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 64 * MIB}),
    ],
)
def test_a_cgroup_limits_memory(membership, files, cgroups):
    cgroups(membership, files)
    assert resources.memory_limit() == resources.Limit(64 * MIB, "the cgroup's limit")


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/job", {"job/cpu.max": "300000 100000"}, 3),
        ("0::/job", {"job/cpu.max": "max 100000"}, 8),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 8),
    ],
)
def test_a_cgroup_limits_threads(membership, files, threads, cgroups, monkeypatch):
    cgroups(membership, files)
    monkeypatch.setattr(resources, "_cpus", lambda: frozenset(range(8)))
    assert resources.thread_share(ALONE) == threads


@pytest.mark.parametrize(
    ("variables", "cpuset", "threads"),
    [
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}, "", 4),
        ({"MPI_LOCALNRANKS": "2"}, "", 8),
        ({"MPI_LOCALNRANKS": "4"}, "0-5,8,9", 2),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),16", "SLURM_NODEID": "1"}, "", 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),16", "SLURM_NODEID": "2"}, "", 2),
        ({"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_CPUS_ON_NODE": "12"}, "", 3),
    ],
)
def test_the_launchs_other_processes_get_cpus(variables, cpuset, threads, cgroups, monkeypatch):
    cgroups("0::/", {"cpuset.cpus.effective": cpuset})
    monkeypatch.setattr(resources, "_cpus", lambda: frozenset(range(8)))
    monkeypatch.setattr(os, "cpu_count", lambda: 32)
    monkeypatch.setattr(os, "environ", variables)
    assert resources.thread_share(ALONE) == threads


def test_a_job_beyond_the_address_space_is_refused():
    before = resource.getrlimit(resource.RLIMIT_AS)
    size = int(resources.memory_limit().size // 2)
    resource.setrlimit(resource.RLIMIT_AS, (size, before[1]))
    try:
        with pytest.raises(mpiparo.InputError, match="the limit of `ulimit -v` is"):
            mpiparo.decompose(np.broadcast_to(1.0, (size // 80, 10, 10)), 2)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_slurm_limits_threads(monkeypatch):
    monkeypatch.setattr(resources, "_cpus", lambda: frozenset(range(8)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert resources.thread_share(ALONE) == 3


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "6"}, {"SLURM_MEM_PER_CPU": "2", "SLURM_CPUS_ON_NODE": "3"}],
)
def test_a_job_beyond_slurms_memory_is_refused(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(mpiparo.InputError, match="the SLURM job's limit is 6 MiB"):
        mpiparo.decompose(np.ones((100, 100, 100)), 2, storage="dense")


def test_slurms_zero_means_all_the_memory(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert resources.memory_limit().source == "the machine's memory"


@pytest.mark.parametrize(
    ("answer", "seconds"),
    [("7 1009", 9), ("8 1060\\n7 4000", 3000), ("7 900", -100), ("7 NONE", None), ("", 600)],
)
def test_the_jobs_end_comes_from_squeue(answer, seconds, tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\nprintf '{answer}\\n'\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1600")
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    assert launch.slurm_seconds_left() == seconds


def test_without_squeue_the_jobs_end_comes_from_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1600")
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    assert launch.slurm_seconds_left() == 600


@pytest.mark.parametrize(
    ("library", "plugin"),
    [
        ("Open MPI v4.1.4", "pmix"),
        ("MPICH Version: 4.3.0", "pmi2"),
        ("MPI VERSION : CRAY MPICH version 8.1.28", None),
        (None, None),
    ],
)
def test_the_srun_plugin_follows_the_library(library, plugin):
    assert launch.srun_plugin(library) == plugin


def test_a_split_world_is_refused_before_anything_is_written(tmp_path):
    command = [*MPIPARO, "generate", "matmul", 2, 2, 2, "-o", "out.h5"]
    job = run(*command, folder=tmp_path, SLURM_STEP_NUM_TASKS="2", SLURM_PROCID="0")
    assert job.returncode == 2
    assert "srun --mpi=" in job.stderr
    assert "MPIPARO_INDEPENDENT=1" in job.stderr
    assert not list(tmp_path.iterdir())


def test_a_serial_command_in_a_batch_script_is_no_split_world(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert launch.launched_world() is None


def test_each_task_of_a_farm_is_its_own_process_0(monkeypatch):
    variables = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "MPIPARO_INDEPENDENT": "1"}
    monkeypatch.setattr(os, "environ", variables)
    assert (launch.launched_world(), launch.launched_index()) == (None, 0)
