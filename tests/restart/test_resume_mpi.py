"""Resuming on several processes: exactly on the same ones, and to rounding on others."""

import numpy as np
import pytest

from mpiparo import InputError
from mpiparo.search import driver
from tests.restart.common import CASES, Case, assert_identical, in_legs, noisy, stop_after

pytestmark = pytest.mark.mpi

PLACINGS = {
    "components": {"layout": "components"},
    "unshared": {"layout": "components", "shared_memory": False},
    "slabs": {"layout": "slabs"},
    "starts": {"layout": "starts"},
}
# Only PARO's residue sets the layouts apart.
PAIRS = [
    *[
        (name, placing)
        for name in ("paro", "paro-masked", "paro-float32")
        for placing in ("components", "unshared", "slabs")
    ],
    ("epc", "unshared"),
    *[(name, "slabs") for name in ("als", "gn", "gn-masked", "auto-core", "auto-nonneg")],
    *[(name, "components") for name in ("auto-attempts", "auto-nonneg-core", "starts")],
]


@pytest.fixture(autouse=True)
def _meet_after_every_iteration(monkeypatch):
    monkeypatch.setattr(driver, "SLICE_SECONDS", 0)


@pytest.mark.parametrize(("name", "placing"), PAIRS)
def test_the_same_processes_resume_exactly(name, placing, world, folder):
    case, options = CASES[name], PLACINGS[placing] | {"comm": world}
    expected = case.run(**options)
    result, stages = in_legs(case, folder / "state.h5", expected.n_iter // 3 | 1, **options)
    assert stages
    assert_identical(result, expected)


@pytest.mark.parametrize(("name", "starts"), [("paro", 7), ("auto", 7), ("auto-core", 2)])
def test_the_starts_layout_resumes_exactly(name, starts, world, folder):
    options = {"layout": "starts", "starts": starts, "tol": 1e-3, "comm": world}
    result, stages = in_legs(CASES[name], folder / "state.h5", 7, **options)
    assert stages
    assert_identical(result, CASES[name].run(**options))


@pytest.mark.parametrize("placing", PLACINGS)
def test_empty_blocks_resume_exactly(placing, world, folder):
    case = Case({"method": "paro", "max_iter": 4}, noisy((2, 1, 2), 1), 1)
    options = PLACINGS[placing] | {"comm": world}
    assert_identical(in_legs(case, folder / "state.h5", 2, **options)[0], case.run(**options))


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize(
    "route",
    [("components", "fewer", "slabs"), ("slabs", "starts", "unshared"), ("starts", "components")],
    ids="-".join,
)
def test_other_processes_and_layouts_resume(route, starts, world, folder):
    case = Case({"method": "paro", "starts": starts})
    options = {"checkpoint": folder / "state.h5", "resume": True}
    for placing in route:
        if placing != "fewer":
            case.run(**options, **PLACINGS[placing], comm=world, callback=stop_after(4))
            continue
        fewer = world.Split(world.rank == world.size - 1)
        if world.rank < world.size - 1:
            case.run(**options, comm=fewer, layout="slabs", callback=stop_after(4))
        fewer.Free()
    seen = []
    result, expected = case.run(**options, comm=world, callback=seen.append), case.run()
    np.testing.assert_allclose(result.to_array(), expected.to_array(), atol=1e-9)
    assert len(seen) <= starts * expected.n_iter - 8


def test_every_process_refuses_another_runs_checkpoint(world, folder):
    options = {"checkpoint": folder / "state.h5", "resume": True, "comm": world}
    Case().run(**options, callback=stop_after(1))
    changed = noisy().copy()
    changed[-1, -1, -1] += 1
    with pytest.raises(InputError, match="values"):
        Case(tensor=changed).run(**options)
