"""The world that a launcher made, and what SLURM says of the job."""

import contextlib
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from mpiparo.errors import InputError

# How long a process that has failed waits to learn whether the others have failed too.
PATIENCE_SECONDS = 3.0

# SLURM_NTASKS is no sign: a serial command in a batch script has it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_INDICES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_OTHER_SIGNS = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE", "MV2_COMM_WORLD_SIZE")
# What an mpiexec says of this host. SLURM's MPI plugins set none of these.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
_OPEN_MPI_SETTINGS = {
    # Prefer ROMIO, if it is installed. The rest is for OMPIO, which is used otherwise.
    "OMPI_MCA_io_ompio_priority": "1",
    # The other shared file pointers leave lock files after a kill, or fail on one node of srun.
    "OMPI_MCA_sharedfp": "individual",
    # Sieving rewrites the gaps between a process's entries, in some releases without a lock.
    "OMPI_MCA_fbtl_posix_write_datasieving": "0",
}


def mpi() -> Any:
    """The MPI module. Importing it starts MPI, so that waits until a communicator is in use."""
    from mpi4py import MPI

    return MPI


def without_size_limit(comm: Any) -> Any:
    """The same communicator, on which a pickled message may exceed 2 GiB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


def all_arrive(comm: Any, patient: bool = False) -> bool:
    """A barrier that gives up after a few seconds, unless it is patient."""
    # Where several but not all have failed, the first gives up first, and speaks alone.
    deadline = time.monotonic() + PATIENCE_SECONDS * (1 + comm.Get_rank() / comm.Get_size())
    request = comm.Ibarrier()
    while not request.Test():
        if not patient and time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def number_in(*names: str, default: int = 0) -> int:
    """The first of these environment variables that holds a whole number."""
    values = [os.environ.get(name, "") for name in names]
    return next((int(value) for value in values if value.isdecimal()), default)


def launched_index() -> int:
    """This process's number according to its launcher, known without starting MPI."""
    return number_in(*_INDICES) if _was_launched() else 0


def launched_on_host() -> int:
    """How many processes the launcher started on this host, whatever they work on."""
    if count := number_in(*_LOCAL_SIZES):
        return count
    if _typed_in_slurms_shell():
        return 1
    # "2(x3),1" is two tasks on each of three nodes, and one on the fourth.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return next(iter(counts[number_in("SLURM_NODEID") :]), 1)


def _was_launched() -> bool:
    if number_in("MPIPARO_INDEPENDENT") or _typed_in_slurms_shell():
        return False
    if any(name in os.environ for name in _SIZES):
        return number_in(*_SIZES, default=1) > 1
    return any(name in os.environ for name in _OTHER_SIGNS)


def _typed_in_slurms_shell() -> bool:
    """Whether this is a lone command within `srun --pty bash`, whose variables it inherits."""
    if "SLURM_PTY_PORT" not in os.environ or number_in("SLURM_TASK_PID") == os.getpid():
        return False
    try:
        # The tasks of a further srun from that shell inherit its port, but not its terminal.
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return not number_in(*_LOCAL_SIZES)


def launched_world() -> Any:
    """MPI's world if a launcher started several processes, and otherwise None, without MPI."""
    if not _was_launched():
        return None
    for name, value in _OPEN_MPI_SETTINGS.items():
        os.environ.setdefault(name, value)
    try:
        world = mpi().COMM_WORLD
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "several processes were launched, but mpi4py finds no MPI library. Load the site's "
            'MPI module, or install the extra with `pip install ".[mpich]"`. If each process has '
            "a command and files of its own, set MPIPARO_INDEPENDENT=1."
        ) from error
    expected = number_in(*_SIZES, default=1)
    if world.Get_size() == 1 and expected > 1:
        raise InputError(
            f"{expected} processes were launched, but each is alone in its own MPI world, so all "
            "would do the same work. Use `srun --mpi=pmi2` for MPICH or `srun --mpi=pmix` for "
            f"Open MPI, or the mpiexec that belongs to this library ({library_name()}). If each "
            "process has a command and files of its own, set MPIPARO_INDEPENDENT=1."
        )
    _unlink_segments(world)
    return world


def running_world() -> Any:
    """MPI's world if it has been started with several processes, and otherwise None."""
    api = sys.modules.get("mpi4py.MPI")
    return api.COMM_WORLD if api and api.Is_initialized() and api.COMM_WORLD.size > 1 else None


def _unlink_segments(world: Any) -> None:
    """MPICH 5 keeps its shared memory's name until MPI ends, so each killed job leaves a file."""
    world.Barrier()
    with contextlib.suppress(OSError):
        mapped = Path("/proc/self/maps").read_bytes()
        for name in set(re.findall(rb"/dev/shm/mpich_shm_\w+$", mapped, re.MULTILINE)):
            Path(name.decode()).unlink(missing_ok=True)


def library_name() -> str | None:
    """The MPI library that mpi4py finds, if any. Asking does not start MPI."""
    import mpi4py

    # Under a bare `srun`, starting MPI can abort a process that does not even need it.
    mpi4py.rc.initialize = False
    try:
        version = mpi().Get_library_version()
    except (ImportError, RuntimeError):
        return None
    return " ".join(version.strip("\0").splitlines()[0].split(",")[0].split())


def srun_plugin(library: str | None) -> str | None:
    """The `srun --mpi=` that starts an MPI library, or None where the site's default is best."""
    if library is None or "CRAY" in library.upper():
        return None
    return "pmix" if "Open MPI" in library else "pmi2"


def slurm_seconds_left() -> float | None:
    """The time until SLURM ends this job, if this is a job and has an end. Negative if past."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdecimal():
        return None
    end = _end_of(job) or os.environ.get("SLURM_JOB_END_TIME", "")
    return int(end) - time.time() if end.isdecimal() else None


def _end_of(job: str) -> str | None:
    """The controller's word, which follows changes to the job as the environment does not."""
    command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %e"]
    # SQUEUE_ variables could filter the job out.
    variables = {name: v for name, v in os.environ.items() if not name.startswith("SQUEUE_")}
    variables["SLURM_TIME_FORMAT"] = "%s"
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, env=variables)
    except (OSError, subprocess.SubprocessError):
        return None
    # The number of one element of an array also lists the others.
    found = re.search(rf"^{job} (\S+)$", answer.stdout, re.MULTILINE)
    return found[1] if found else None
