import os
import subprocess
import sys

import pytest
import threadpoolctl

import mpiparo
from mpiparo.parallel.launch import mpi
from tests.api.common import gaussian

# A smaller tensor gets one thread in any case.
LARGE = 70, 64, 60


def blas_threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return min(pool["num_threads"] for pool in pools)


@pytest.mark.parametrize("chosen", [False, True], ids=["by share", "by the user"])
@pytest.mark.mpi
def test_processes_share_the_cpus_unless_the_user_has_chosen(world, monkeypatch, chosen):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    many, seen = os.cpu_count() + 1, set()
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", str(many))
    with threadpoolctl.threadpool_limits(many, "blas"):
        before = blas_threads()
        keywords = {"max_iter": 1, "callback": lambda _: seen.add(blas_threads())}
        mpiparo.decompose(gaussian(LARGE), 1, method="als", **keywords, comm=world)
        assert blas_threads() == before
    (during,) = seen
    assert during == before if chosen else during <= max(1, os.cpu_count() // world.size)


@pytest.mark.mpi
def test_a_process_leaves_cpus_to_those_outside_its_communicator(world, monkeypatch):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    seen = set()
    with threadpoolctl.threadpool_limits(os.cpu_count(), "blas"):
        keywords = {"max_iter": 1, "callback": lambda _: seen.add(blas_threads())}
        mpiparo.decompose(gaussian(LARGE), 1, method="als", **keywords, comm=mpi().COMM_SELF)
    assert max(seen) <= max(1, os.cpu_count() // world.size)


def test_a_blas_that_scipy_loads_later_is_limited_too():
    script = """
import sys, threadpoolctl
from mpiparo.parallel.resources import keep_thread_limits, limited_threads
assert "scipy.linalg" not in sys.modules
with limited_threads(1):
    import scipy.linalg
    keep_thread_limits()
    print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
"""
    free = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    assert subprocess.check_output([sys.executable, "-c", script], env=free, text=True) == "1\n"
