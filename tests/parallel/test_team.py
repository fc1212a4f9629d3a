import numpy as np
import pytest

from mpiparo.errors import is_shared
from mpiparo.parallel import team as module
from mpiparo.parallel.nodes import SharedArray, find_nodes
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


def test_a_long_value_is_broadcast(team):
    assert team.broadcast([team.index] * 200, team.size - 1) == [team.size - 1] * 200


def test_the_first_of_several_failures_is_raised_everywhere(team):
    with pytest.raises(KeyError, match="process 1") as caught, team.together():
        team.is_root or {}[f"process {team.index}"]
    assert is_shared(caught.value)


@pytest.mark.parametrize("count", [1, 2])
def test_a_node_has_one_copy_of_a_shared_array(world, count):
    with find_nodes(Team(watched(world, count))) as nodes:
        shared = SharedArray(nodes, nodes.node.size, float)
        shared.array[nodes.node.index] = world.rank
        shared.synchronize()
        seen = shared.array.tolist()
        shared.close()
    assert nodes.count == count
    assert seen == list(nodes.members) == list(range(world.rank % count, world.size, count))
