"""A search on several processes."""

import pytest

from mpiparo import InputError, find_scheme
from mpiparo.schemes.checkpoint import read_checkpoint
from tests.parallel.conftest import folder, world  # noqa: F401
from tests.schemes.cases import COMPLEX, after, assert_scheme_of

# ruff: noqa: F811
pytestmark = pytest.mark.mpi


def test_every_process_gets_the_same_scheme(world):
    search = find_scheme(COMPLEX if world.rank == 0 else None, 3, count=4, comm=world)
    assert_scheme_of(COMPLEX, search.scheme)
    assert (search.processes, search.schemes >= 4) == (world.size, True)
    assert len(set(world.allgather(repr(search) + search.scheme.formulas()))) == 1


def test_processes_may_come_and_go_and_never_repeat_one_another(world, folder):
    run = {"data": (2, 2, 2), "rank": 6, "checkpoint": "search.h5", "resume": True, "time_limit": 0}
    for comm in world, None, world:
        if comm is not None or world.rank == 0:
            find_scheme(**run, comm=comm)
        world.Barrier()
    stored = read_checkpoint("search.h5")
    assert stored.findings.rounds == 2 * world.size + 1
    assert [s.stream for s in stored.states] == [0, *range(world.size, 2 * world.size - 1)]
    assert len({state.chains.kept.tobytes() for state in stored.states}) == world.size


def test_one_process_stops_all(world):
    callback = after(1) if world.rank == world.size - 1 else None
    assert find_scheme((2, 2, 2), 6, callback=callback, comm=world).stop_reason == "callback"


def test_failures_are_shared(world):
    with pytest.raises(ZeroDivisionError):
        find_scheme((2, 2, 2), 6, callback=lambda _: 1 / (world.rank - 1), comm=world)
    with pytest.raises(InputError, match="the same arguments"):
        find_scheme((2, 2, 2), 6 + (world.rank == 1), comm=world)
    with pytest.raises(InputError, match="the same arguments"):
        find_scheme((2, 2, 2 + (world.rank == 1)), 7, comm=world)
