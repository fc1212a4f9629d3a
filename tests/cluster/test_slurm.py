"""The shipped scripts, and the command line, on a real SLURM."""

import json
import os
import re
import signal
import subprocess

import h5py
import numpy as np
import pytest

import mpiparo
from tests.cluster.jobs import submit
from tests.restart.common import assert_identical, noisy, run, wait_for

INPUT = "my data.h5"
TENSOR = noisy((30, 31, 32), 4)
PARO = "--method", "paro", "--tol", 0
ENDLESS = *PARO, "--max-iter", 10**9
SRUN = "srun", "--nodes=2", "--ntasks-per-node=2"
URGENT = "srun", "--partition=urgent", "--nodes=2", "--exclusive", "true"


@pytest.fixture(autouse=True)
def _data(work):
    with h5py.File(work / INPUT, "w") as file:
        file.create_dataset("tensor", data=TENSOR, compression="gzip")


def stored_iterations(work, name="my data-rank4"):
    with h5py.File(work / f"{name}.checkpoint.h5") as file:
        return int(file["paused/finish paro/state/iteration"][0])


def test_doctor_sees_both_nodes_and_parallel_hdf5(work):
    allocation = "salloc", *SRUN[1:], "--mem=500M"
    job = run(*allocation, *SRUN, "--mpi=pmix", "mpiparo", "doctor", "--json", folder=work)
    assert job.returncode == 0, job.stderr
    facts = json.loads(job.stdout)
    assert (facts["processes"], facts["nodes"], facts["srun_mpi"]) == (4, 2, "pmix")
    assert facts["parallel_hdf5"]
    assert facts["memory_limit"] == 500 * 2**20


@pytest.mark.parametrize("library", ["", "ompio"])
def test_files_work_on_one_node(library, work):
    command = "srun", "--nodes=1", "--ntasks=2", "--mpi=pmix", "mpiparo", "doctor"
    job = run(*command, folder=work, OMPI_MCA_io=library)
    assert job.returncode == 0, job.stdout


def test_the_script_needs_only_an_account_and_an_input(work):
    np.save(work / "rank ten.npy", noisy((30, 31, 32), 10))
    job = submit(work, "decompose.sbatch", work / "rank ten.npy")
    assert job.end() == "COMPLETED"
    result = mpiparo.load(work / "rank ten-rank10.h5")
    assert (result.processes, result.relative_error < 0.11) == (4, True)


@pytest.mark.parametrize(
    ("layout", "partition", "events"),
    [("components", "grace", ["preempt", "preempt"]), ("slabs", "normal", ["USR1", "preempt"])],
)
def test_signals_and_preemptions_do_not_change_the_result(layout, partition, events, work):
    options = INPUT, 4, *PARO, "--layout", layout
    job = submit(work, "decompose.sbatch", *options, *ENDLESS, sbatch=["--partition", partition])
    commands = {"USR1": ("scancel", "--signal=USR1", job.name), "preempt": URGENT}
    for count, event in enumerate(events, 1):
        job.wait_until_reading(count)
        run(*commands[event]).check_returncode()
    job.wait_until_reading(3)
    run("scancel", job.name)
    assert job.end() == "CANCELLED"
    assert (job.field("Restarts"), job.log.count("Stored in")) == ("2", 3)

    limit = "--max-iter", stored_iterations(work) + 20
    assert submit(work, "decompose.sbatch", *options, *limit).end() == "COMPLETED"
    assert submit(work, "decompose.sbatch", *options, *limit, RUN_NAME="whole").end() == "COMPLETED"
    assert_identical(mpiparo.load(work / "my data-rank4.h5"), mpiparo.load(work / "whole.h5"))


def test_a_job_requeues_itself_until_it_has_finished(work):
    options = INPUT, 4, *PARO, "--max-iter", 3
    job = submit(work, "decompose.sbatch", *options, "--time-limit", 0)
    assert (job.end(), job.field("Restarts")) == ("COMPLETED", "2")
    assert submit(work, "decompose.sbatch", *options, RUN_NAME="whole").end() == "COMPLETED"
    assert_identical(mpiparo.load(work / "my data-rank4.h5"), mpiparo.load(work / "whole.h5"))


def test_the_jobs_end_is_the_time_limit_and_requeueing_is_bounded(work):
    # sbatch gives no less than a minute, so the job's shell shortens that as it starts.
    (work / "profile").write_text('scontrol update JobId="$SLURM_JOB_ID" EndTime=now+8\n')
    variables = {"BASH_ENV": str(work / "profile"), "MAX_REQUEUES": "1"}
    job = submit(work, "decompose.sbatch", INPUT, 4, *ENDLESS, **variables)
    assert (job.end(), job.field("Restarts"), job.field("ExitCode")) == ("FAILED", "1", "75:0")
    assert len(re.findall(r"time.limit.*?Stored in", job.log, re.DOTALL)) == 2
    assert "Submit again" in job.log


def test_bad_input_is_not_requeued(work):
    job = submit(work, "decompose.sbatch", "absent.h5")
    assert (job.end(), job.field("Restarts"), job.field("ExitCode")) == ("FAILED", "0", "2:0")
    assert job.log.count("mpiparo: error") == 1


def test_a_killed_process_ends_the_job_and_leaves_nothing(work):
    options = INPUT, 4, *PARO, "--checkpoint-every", 0
    job = submit(work, "decompose.sbatch", *options, *ENDLESS)
    wait_for((work / "my data-rank4.checkpoint.h5").exists)
    os.kill(job.process(3), signal.SIGKILL)
    assert (job.end(), job.field("Restarts")) in {("FAILED", "0"), ("CANCELLED", "0")}
    limit = "--max-iter", stored_iterations(work) + 2
    assert submit(work, "decompose.sbatch", *options, *limit).end() == "COMPLETED"
    assert len([path for path in work.iterdir() if path.suffix != ".out"]) == 3
    assert run("srun", "--nodes=2", "ls", "/dev/shm").stdout == ""


def test_the_array_runs_over_ranks(work):
    job = submit(work, "array.sbatch", INPUT)
    assert {job.element(rank).end() for rank in range(1, 9)} == {"COMPLETED"}
    for rank in range(1, 9):
        result = mpiparo.load(work / f"my data-rank{rank}.h5")
        assert_identical(result, mpiparo.decompose(TENSOR, rank))


def test_an_array_over_seeds_requeues_only_the_signalled_element(work):
    job = submit(work, "array.sbatch", INPUT, 4, *ENDLESS, sbatch=["--array=5-6"])
    first, last = job.element(5), job.element(6)
    first.wait_until_reading(1)
    last.wait_until_reading(1)
    run("scancel", "--batch", "--signal=USR1", last.name)
    last.wait_until_reading(2)
    assert (first.field("Restarts"), last.field("Restarts")) == ("0", "1")
    run("scancel", job.name)
    assert first.end() == last.end() == "CANCELLED"

    limit = stored_iterations(work, "my data-rank4-seed6") + 5
    job = submit(work, "array.sbatch", INPUT, 4, *PARO, "--max-iter", limit, sbatch=["--array=6"])
    assert job.element(6).end() == "COMPLETED"
    expected = mpiparo.decompose(TENSOR, 4, method="paro", tol=0, max_iter=limit, rng=6)
    assert_identical(mpiparo.load(work / "my data-rank4-seed6.h5"), expected)


def test_a_split_world_is_refused(work, mpich):
    command = "decompose", INPUT, "--rank", 2, "-o", "result.h5", "--checkpoint", "state.h5"
    job = run(*SRUN, mpich / "mpiparo", *command, folder=work)
    assert job.returncode == 2
    assert job.stderr.count("srun --mpi=pmi2") == 1
    assert list(work.iterdir()) == [work / INPUT]


def typed(work, plugin, *lines):
    """Type some lines into the shell of an `srun --pty` with four tasks."""
    keyboard, terminal = os.openpty()
    command = "srun", "--nodes=1", "--ntasks=4", f"--mpi={plugin}", "--pty", "bash", "--norc"
    os.write(keyboard, "\n".join([*lines, "exit\n"]).encode())
    try:
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
        subprocess.run(command, cwd=work, timeout=60, **streams)
    finally:
        os.close(keyboard)
        os.close(terminal)


@pytest.mark.parametrize("plugin", ["none", "pmi2", "pmix"])
def test_commands_in_an_interactive_shell_run_alone(plugin, work):
    fit = f"mpiparo decompose '{INPUT}' --rank 2 --max-iter 3 -o result.h5"
    typed(work, plugin, "mpiparo doctor --json >doctor.json", fit)
    assert json.loads((work / "doctor.json").read_text())["processes"] == 1
    assert mpiparo.load(work / "result.h5").processes == 1


def test_an_interactive_shell_can_launch_jobs(work, mpich):
    # The wrapper keeps mpiparo from being SLURM's task itself.
    wrapped = f"sh -c '{mpich}/mpiparo doctor --json; exit $?'"
    typed(
        work,
        "none",
        "mpiexec -n 2 mpiparo doctor --json >open-mpi.json </dev/null",
        f"{mpich}/mpiexec -launcher fork -n 2 {wrapped} >mpich.json </dev/null",
        f"srun --overlap --mpi=pmi2 -n 2 {wrapped} >srun.json </dev/null",
        f"srun --overlap --mpi=none -n 2 {wrapped} 2>split.txt </dev/null",
    )
    for name in "open-mpi", "mpich", "srun":
        assert json.loads((work / f"{name}.json").read_text())["processes"] == 2
    assert (work / "split.txt").read_text().count("alone in its own MPI world") == 1


def test_a_task_knows_how_many_share_its_node():
    program = "import os, mpiparo.parallel.launch as m; print(os.uname()[1], m.launched_on_host())"
    lines = run("srun", "--nodes=2", "--ntasks=5", "python", "-c", program).stdout.splitlines()
    assert len(lines) == 5
    assert all(lines.count(line) == int(line.split()[1]) for line in lines)


def test_a_farm_fits_a_model_in_each_task(work):
    task = f"mpiparo decompose '{INPUT}' --rank $((SLURM_PROCID + 1)) -o $SLURM_PROCID.h5"
    job = run(*SRUN, "sh", "-c", task, folder=work, MPIPARO_INDEPENDENT="1")
    assert (job.returncode, job.stderr.count("Saved in")) == (0, 4), job.stderr
    for task in range(4):
        assert_identical(mpiparo.load(work / f"{task}.h5"), mpiparo.decompose(TENSOR, task + 1))


def test_the_script_finds_mpichs_plugin_too(work, mpich):
    job = submit(work, "decompose.sbatch", INPUT, 4, *ENDLESS, PATH=f"{mpich}:/usr/bin")
    job.wait_until_reading(1)
    run("scancel", "--full", "--signal=USR1", job.name)
    wait_for(lambda: job.state() and "Resuming" in job.log)
    assert "on 4 processes" in job.log
