"""A class with the methods of `Loss` is all that PARO needs to minimise another loss."""

import numpy as np
import pytest

from mpiparo import Model, Paro
from mpiparo.kernels.packing import unpack
from mpiparo.parallel.launch import mpi
from mpiparo.parallel.nodes import find_nodes
from mpiparo.parallel.team import Team
from mpiparo.search.starts import make_starts
from mpiparo.solvers.constraints import by_mode
from mpiparo.solvers.paro import ParoSolver
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.grid import balanced_grid
from tests.api.common import error_of, full, random_mask, random_model


class Absolute:
    def total(self, misfit):
        return 2 * np.abs(misfit).reshape(len(misfit), -1).sum(axis=1)

    def slope(self, gamma_r):
        return np.ones(len(gamma_r))

    def bend(self, gamma_r):
        return lambda residue: np.clip(residue, -gamma_r.item(), gamma_r.item(), out=residue)


def assert_spikes_are_ignored(team, shared_memory):
    shape, rules = (9, 8, 7), by_mode(3)
    factors = random_model(shape, 2)[1]
    clean = full(np.ones(2), factors)
    data = clean + 20 * ~random_mask(shape, 0.04)
    grid, norm = balanced_grid(shape, team.size), np.linalg.norm(data)
    start = Model(np.full(2, 0.01), [(f + 0.3) / np.linalg.norm(f + 0.3, axis=0) for f in factors])
    with find_nodes(team, shared_memory) as nodes:
        tensor = Dense(data[grid.box(team.index)].copy(), grid, team, norm, nodes=nodes)
        solver = ParoSolver(Paro(schedule="fixed"), rules, Absolute())
        state = make_starts(tensor, [0], 2, 0, start, rules)
        own = solver.begin(tensor, state)
        for _ in range(300):
            solver.step(tensor, state, own)
    model = norm * state.weights[0], [part.T for part in unpack(state.vectors[0], shape)]
    assert error_of(model, clean) < 1e-3
    assert (norm * state.error[0]) ** 2 == pytest.approx(2 * np.abs(data - full(*model)).sum())


def test_the_absolute_loss():
    assert_spikes_are_ignored(Team(), True)


@pytest.mark.mpi
@pytest.mark.parametrize("shared_memory", [True, False])
def test_the_absolute_loss_on_several_processes(shared_memory):
    assert_spikes_are_ignored(Team(mpi().COMM_WORLD), shared_memory)
