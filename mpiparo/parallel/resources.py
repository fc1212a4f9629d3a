"""The CPUs and the memory that this process may use."""

import contextlib
import contextvars
import functools
import math
import mmap
import os
import re
import shutil
import socket
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

from mpiparo.parallel.launch import launched_on_host, number_in
from mpiparo.parallel.team import Team

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
SHARED_MEMORY = Path("/dev/shm")
STATED, _ADDRESS_SPACE = "--memory", "the limit of `ulimit -v`"
# BLAS maps its buffers, and SciPy its libraries, only when they are first used.
_YET_TO_MAP = 2**27
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Limit:
    """An amount of memory on one machine, and what sets it."""

    size: float
    source: str


def _numbers(path: Path) -> list[float]:
    try:
        return [math.inf if word == "max" else float(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control groups, of either version, and their ancestors."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                inner = Path(group.lstrip("/"))
                yield from (_CGROUPS / controllers / path for path in (inner, *inner.parents))


def memory_limit(processes: int = 1, stated: float | None = None) -> Limit:
    """The least that the machine, its control groups, SLURM and `ulimit` allow some processes."""
    limits = [Limit(math.inf, "no known limit")]
    limits += [Limit(stated, STATED)] if stated else []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits.append(Limit(size, "the machine's memory"))
    with contextlib.suppress(ImportError):
        import resource

        if (size := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(Limit(size * processes, _ADDRESS_SPACE))
    for folder in _cgroup_folders("memory"):
        # Above memory.high a process is not killed, but throttled almost to a halt.
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            limits += [Limit(size, "the cgroup's limit") for size in _numbers(folder / name)]
    per_cpu = number_in("SLURM_MEM_PER_CPU") * number_in("SLURM_CPUS_ON_NODE")
    if megabytes := number_in("SLURM_MEM_PER_NODE") or per_cpu:
        limits.append(Limit(megabytes * 2**20, "the SLURM job's limit"))
    return min(limits, key=lambda limit: limit.size)


def spare_memory(processes: int = 1) -> float:
    """What the system's limit leaves some processes like this one, beyond what they have now."""
    limit, pages = memory_limit(processes), _numbers(Path("/proc/self/statm")) or [0.0, 0.0]
    mapped, resident = (count * mmap.PAGESIZE for count in pages[:2])
    used = mapped + _YET_TO_MAP if limit.source == _ADDRESS_SPACE else resident
    return limit.size - processes * used


def largest_whole_read(memory: float) -> int:
    """The bytes allowed for an input that must be loaded whole: half, since a copy follows."""
    return int(min(memory / 2, sys.maxsize))


def keep_freed_memory() -> None:
    """Have glibc reuse arrays of up to 30 MB, where it would fault their pages in anew each time.

    Freeing one mapped block raises its threshold for mapping, and that for trimming the heap.
    """
    np.empty(30_000_000, np.uint8)


def shared_memory_room() -> float:
    """The bytes free for arrays that a node's processes share."""
    try:
        return shutil.disk_usage(SHARED_MEMORY).free
    except OSError:
        return math.inf


def _cpus() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _cpu_quota() -> float:
    quotas = [math.inf]
    for folder in _cgroup_folders("cpu"):
        old = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        pairs = old, _numbers(folder / "cpu.max")
        quotas += [pair[0] / pair[1] for pair in pairs if len(pair) == 2 and pair[0] > 0]
    return min(quotas)


def _host_cpus() -> int:
    """The CPUs that this host has for the whole launch."""
    counts = [os.cpu_count() or 1, number_in("SLURM_CPUS_ON_NODE")]
    for folder in _cgroup_folders("cpuset"):
        for name in "cpuset.cpus.effective", "cpuset.effective_cpus":
            with contextlib.suppress(OSError):
                runs = re.findall(r"(\d+)(?:-(\d+))?", (folder / name).read_text())
                counts.append(sum(int(last or first) - int(first) + 1 for first, last in runs))
    return min(filter(None, counts))


def thread_share(host: Team) -> int:
    """This process's share of the CPUs, among the processes of its host. Collective."""
    mine, crowd = _cpus(), max(host.size, launched_on_host())
    everyone = host.gather(mine)
    share = sum(1 / sum(cpu in theirs for theirs in everyone) for cpu in mine)
    if crowd > host.size:
        # Processes outside the team cannot be asked where they run, so each is left an even share.
        share = min(share, _host_cpus() / crowd)
    share = min(share, _cpu_quota() / crowd)
    share = min(share, number_in("SLURM_CPUS_PER_TASK") or math.inf)
    return max(1, int(share + 1e-6))


def _blas() -> ThreadpoolController:
    """SciPy brings a BLAS of its own, which is loaded with the first module that needs it."""
    return _found_blas("scipy.linalg" in sys.modules, "scipy.special" in sys.modules)


@functools.cache
def _found_blas(*loaded: bool) -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """The threads that matrix products use now; 0 if BLAS does not tell, as Accelerate does not."""
    keep_thread_limits()
    return max((library["num_threads"] for library in _blas().info()), default=0)


@dataclass(eq=False)
class _ThreadLimit:
    count: int
    undoing: contextlib.ExitStack
    applied_to: ThreadpoolController | None = None


_LIMITS = contextvars.ContextVar[tuple[_ThreadLimit, ...]]("limits", default=())


def keep_thread_limits() -> None:
    """Extend the limits in force to any BLAS that has been loaded since they were set."""
    for limit in _LIMITS.get():
        if limit.applied_to is not (found := _blas()):
            limit.applied_to = found
            for library in found.lib_controllers:
                if (count := library.num_threads) > limit.count:
                    library.set_num_threads(limit.count)
                    limit.undoing.callback(library.set_num_threads, count)


@contextlib.contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Use at most this many BLAS threads, unless the user has set their number."""
    with contextlib.ExitStack() as undoing:
        if not any(os.environ.get(name) for name in _THREAD_VARIABLES):
            undoing.callback(
                _LIMITS.reset, _LIMITS.set((*_LIMITS.get(), _ThreadLimit(count, undoing)))
            )
            keep_thread_limits()
        yield


def single_blas_thread() -> contextlib.AbstractContextManager[object]:
    """For work that brings its own threads."""
    return _blas().limit(limits=1)


@contextlib.contextmanager
def same_host(world: Team) -> Iterator[Team]:
    """The processes that run on this host. Collective."""
    hosts = world.gather(socket.gethostname())
    with world.split(hosts.index(hosts[world.index])) as host:
        yield host
