import numpy as np
import pytest

from mpiparo.data.grid import Grid
from mpiparo.parallel.team import Team
from tests.analysis.cases import diagnosed, kronecker_consistency, noisy, random_model

pytestmark = pytest.mark.mpi


@pytest.fixture
def team():
    from mpi4py import MPI

    return Team(MPI.COMM_WORLD)


@pytest.mark.parametrize(("dtype", "order"), [(np.float64, "C"), (np.float32, "F")])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("cut", range(3))
@pytest.mark.parametrize("shape", [(7, 2, 5), (2, 5, 2, 3)])
def test_uneven_and_empty_blocks_give_the_whole_answer(team, shape, cut, missing, dtype, order):
    model = random_model(shape, 2)
    data = noisy(model).astype(dtype)
    observed = np.random.default_rng(2).random(shape) > missing if missing else None
    grid = Grid(shape, tuple(team.size if mode == cut else 1 for mode in range(len(shape))))
    everyone = team.gather(diagnosed(data, model, observed, team=team, grid=grid, order=order))
    assert len(set(everyone)) == 1
    expected = kronecker_consistency(data, model, observed)
    assert everyone[0].core_consistency == pytest.approx(expected, rel=1e-9)


def test_every_process_gets_the_note(team):
    model = random_model((5, 2, 6), 3)
    assert "mode 1" in diagnosed(noisy(model), model, team=team).core_consistency_note
