import contextlib

import numpy as np
import pytest

from mpiparo.errors import is_shared
from mpiparo.parallel import launch
from mpiparo.parallel import team as module
from mpiparo.parallel.mpiio import opened
from mpiparo.parallel.nodes import find_nodes, shared_array
from mpiparo.parallel.team import Team
from tests.parallel.worlds import watched

pytestmark = pytest.mark.mpi


@pytest.fixture
def team(world, monkeypatch):
    monkeypatch.setattr(module, "PIECE_BYTES", 64)
    return Team(world)


@pytest.mark.parametrize("length", [0, 8, 21])
def test_sums_and_copies_in_pieces(team, length):
    own = np.arange(length) + 100.0 * team.index
    assert (team.add(own.copy()) == sum(team.gather(own))).all()
    team.copy_from(team.size - 1, own)
    assert (own == np.arange(length) + 100 * (team.size - 1)).all()


def test_an_array_that_would_be_copied_is_refused(team):
    with pytest.raises(ValueError, match="contiguous"):
        team.add(np.ones((4, 4))[:, :2])


@pytest.mark.parametrize("width", [3, 20])
def test_uneven_and_empty_runs_of_rows_are_joined(team, width):
    counts = [3 * process for process in range(team.size)]
    owners = np.repeat(range(team.size), counts)
    expected = np.arange(len(owners) * width, dtype=float).reshape(-1, width)
    rows = np.where((owners == team.index)[:, None], expected, np.nan)
    team.join(rows, counts)
    np.testing.assert_array_equal(rows, expected)


def test_rows_are_exchanged_in_pieces(team):
    def rows(sender, receiver):
        return np.arange(3 * 40 * (sender + 2 * receiver)).reshape(-1, 3) + 0.5 * sender

    sent, expected = (
        [rows(*(team.index, p)[::step]) for p in range(team.size)] for step in (1, -1)
    )
    counts = (np.array([len(part) for part in parts]) for parts in (sent, expected))
    np.testing.assert_array_equal(team.exchange(np.vstack(sent), *counts), np.vstack(expected))


def test_a_long_value_is_broadcast(team):
    assert team.broadcast([team.index] * 200, team.size - 1) == [team.size - 1] * 200


def test_the_first_of_several_failures_is_raised_everywhere(team):
    with pytest.raises(KeyError, match="process 1") as caught, team.together():
        team.is_root or {}[f"process {team.index}"]
    assert is_shared(caught.value)


@pytest.mark.parametrize("count", [1, 2])
def test_a_node_has_one_copy_of_a_shared_array(world, count):
    with find_nodes(Team(watched(world, count))) as nodes:
        (shared,) = shared_array(nodes, (1, nodes.node.size), float)
        shared[nodes.node.index] = world.rank
        nodes.node.barrier()
    assert nodes.count == count
    assert [*shared] == [*nodes.members] == [*range(world.rank % count, world.size, count)]


def test_values_are_collected_on_process_0(team):
    parts = team.collect(np.full(100 * team.index, team.index))
    assert [part.sum() for part in parts] == [100 * p**2 for p in range(team.size)] * team.is_root


@pytest.mark.parametrize("stage", ["making", "taking"])
def test_a_failure_while_handing_out_is_raised_everywhere(team, stage):
    def items_for(process):
        # These are too long for MPI to send before they are received.
        yield from [np.full(10**5, process)] * 3
        if stage == "making":
            raise KeyError(stage)

    def take(item):
        assert (item == team.index).all()
        if stage == "taking" and team.index == 1:
            raise KeyError(stage)

    with pytest.raises(KeyError, match=stage):
        team.hand_out(items_for, take)


def test_a_joint_calls_failure_is_shared_if_the_others_come_out(team):
    with pytest.raises(KeyError, match="process 1") as caught, team.jointly():
        team.is_root or {}[f"process {team.index}"]
    assert is_shared(caught.value)


def test_a_process_does_not_wait_for_those_it_has_stranded(world, monkeypatch):
    monkeypatch.setattr(launch, "PATIENCE_SECONDS", 0.01)
    team = Team(world.Dup())
    if team.index == 1:
        with pytest.raises(KeyError) as caught, team.jointly():
            raise KeyError
        assert not is_shared(caught.value)
    # This stands for the call in which the others are waiting.
    world.Barrier()
    assert team.index == 1 or launch.all_arrive(team.comm, patient=True)


def test_mpi_io_gets_one_name_without_colons_on_every_process(team, folder):
    path = folder / "run-12:30" / "file"
    path.parent.mkdir(exist_ok=True)
    path.touch()
    with contextlib.ExitStack() as stack:
        for _ in range(3 * team.index):
            stack.enter_context(path.open())
        name = stack.enter_context(opened(team, path, lambda _, name, __: name, id))
        assert path.samefile(name)
    assert ":" not in name
    assert team.gather(name) == [name] * team.size


def test_a_value_that_cannot_be_sent_fails_everywhere(world):
    with pytest.raises(TypeError, match="generator"):
        Team(world).on_root(lambda: (number for number in range(3)))
