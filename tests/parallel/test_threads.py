import os

import pytest
import threadpoolctl

import mpiparo
from mpiparo.parallel.launch import mpi
from tests.api.common import gaussian

pytestmark = pytest.mark.mpi
# A smaller tensor gets one thread in any case.
LARGE = 70, 64, 60


def blas_threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return min(pool["num_threads"] for pool in pools)


@pytest.mark.parametrize("chosen", [False, True], ids=["by share", "by the user"])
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


def test_a_process_leaves_cpus_to_those_outside_its_communicator(world, monkeypatch):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    seen = set()
    with threadpoolctl.threadpool_limits(os.cpu_count(), "blas"):
        keywords = {"max_iter": 1, "callback": lambda _: seen.add(blas_threads())}
        mpiparo.decompose(gaussian(LARGE), 1, method="als", **keywords, comm=mpi().COMM_SELF)
    assert max(seen) <= max(1, os.cpu_count() // world.size)
