"""Collectives are refused within local work, with no need of a second process."""

import numpy as np
import pytest

import mpiparo
from mpiparo.parallel.team import ALONE, Team
from tests.api.common import gaussian

COLLECTIVES = {
    "add": lambda team: team.add(np.ones(2)),
    "largest": lambda team: team.largest(1),
    "copy_from": lambda team: team.copy_from(0, np.ones(2)),
    "join": lambda team: team.join(np.ones((2, 2)), [2]),
    "joined": lambda team: team.joined(np.ones(2), 0, 2),
    "exchange": lambda team: team.exchange(np.ones(2), *np.array([[2], [2]])),
    "differ": lambda team: team.differ([np.ones(2)]),
    "broadcast": lambda team: team.broadcast(1),
    "gather": lambda team: team.gather(1),
    "collect": lambda team: team.collect(1),
    "hand_out": lambda team: team.hand_out(lambda _: [], print),
    "in_step": lambda team: team.in_step([], 2),
    "barrier": lambda team: team.barrier(),
    "together": lambda team: team.together().__enter__(),
    "jointly": lambda team: team.jointly().__enter__(),
    "on_root": lambda team: team.on_root(int),
    "warn": lambda team: team.warn([], UserWarning),
    "split": lambda team: team.split(0).__enter__(),
    "comm": lambda team: team.comm,
}


def test_every_collective_is_listed():
    local = "is_root", "mine", "counts"
    assert {name for name in vars(Team) if name[0] != "_"} == {*COLLECTIVES, *local}


@pytest.mark.parametrize("name", COLLECTIVES)
def test_a_collective_is_refused_within_local_work(name):
    team = Team()
    with pytest.raises(RuntimeError, match="within local work"):
        team.on_root(lambda: COLLECTIVES[name](team))
    assert team.largest(3) == [3]


@pytest.mark.parametrize("block", ["together", "jointly"])
def test_another_team_is_refused_too(block):
    team = Team()
    with pytest.raises(RuntimeError, match="within local work"), getattr(ALONE, block)():
        team.barrier()


def test_what_a_process_holds_alone_is_local_work():
    assert Team().on_root(lambda: ALONE.on_root(lambda: ALONE.gather(3))) == [3]


def test_a_callback_may_run_a_fit_of_its_own():
    data, inner = gaussian((3, 4, 2)), []

    def callback(_):
        inner.append(mpiparo.decompose(data, 1, method="als", max_iter=2))

    outer = mpiparo.decompose(data, 1, method="als", max_iter=2, callback=callback)
    assert inner[0].relative_error == outer.relative_error
