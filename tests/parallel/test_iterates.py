"""The iterates do not depend on how the processes share the work."""

import numpy as np
import pytest

import mpiparo
from mpiparo import Paro
from mpiparo.data import core
from mpiparo.parallel import team
from scripts.benchmarks import families
from tests.api.common import (
    METHODS,
    SHAPES,
    assert_same_run,
    assert_sound,
    gaussian,
    planted,
    random_mask,
)
from tests.parallel.worlds import PLACEMENTS, decompose_on, on_first

pytestmark = pytest.mark.mpi

FIVE = pytest.mark.mpi(min_size=5)
COOPERATING = [name for name in PLACEMENTS if name != "starts"]
# A short period, so that γ changes and the residue restarts within a few iterations.
LIVELY = Paro(period=3, eta=2)


def assert_as_alone(comm, placement, data, rank, steps, tolerance=1e-9, **keywords):
    keywords = {"method": LIVELY, "max_iter": steps, "tol": 0} | keywords
    result = decompose_on(comm, placement, data, rank, **keywords)
    assert_same_run(result, mpiparo.decompose(data, rank, **keywords), tolerance)
    assert_sound(result, data, keywords.get("mask", True), keywords.get("nonneg"), tolerance)


@pytest.mark.parametrize("placement", COOPERATING)
@pytest.mark.parametrize(
    ("count", "shape"),
    [
        *((2, shape) for shape in SHAPES[::3]),
        pytest.param(3, SHAPES[1], marks=FIVE),
        pytest.param(5, SHAPES[2], marks=FIVE),
    ],
    ids=str,
)
def test_thirty_iterations_of_paro(count, placement, shape):
    on_first(count, lambda comm: assert_as_alone(comm, placement, gaussian(shape), 4, 30))


@pytest.mark.parametrize("placement", COOPERATING)
@pytest.mark.parametrize("step", ["paper", "overlap"])
@pytest.mark.parametrize("residue", ["dense", "factored"])
def test_either_residue_gives_the_dense_iterates_of_one_process(world, placement, step, residue):
    data, steps = gaussian((7, 6, 5)), {"max_iter": 15, "tol": 0}
    method = Paro(period=3, step=step, residue=residue)
    result = decompose_on(world, placement, data, 4, method=method, **steps)
    assert result.options["residue"] == residue
    assert_same_run(result, mpiparo.decompose(data, 4, method=Paro(period=3, step=step), **steps))


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize(("shape", "rank"), [((2, 1, 1), 1), ((2, 2, 2), 2)], ids=str)
def test_more_processes_than_components_or_slices(world, placement, shape, rank):
    assert_as_alone(world, placement, gaussian(shape), rank, 6, init="svd")


@FIVE
@pytest.mark.parametrize(("placement", "method"), [("two nodes", "paro"), ("slabs", "auto")])
def test_a_node_without_data_or_components(world, placement, method):
    mask = random_mask((2, 2, 2), 0.3)
    assert_as_alone(world, placement, gaussian((2, 2, 2)), 1, 5, method=method, mask=mask)


@pytest.mark.parametrize("placement", COOPERATING)
def test_messages_in_many_pieces(world, placement, monkeypatch):
    monkeypatch.setattr(team, "PIECE_BYTES", 128)
    sent = []
    method = Paro(period=3, eta=2, residue="dense")
    assert_as_alone(world, placement, gaussian((4, 6, 5)), 4, 3, method=method)
    decompose_on(world, placement, gaussian((4, 6, 5)), 4, method=method, max_iter=1, sent=sent)
    assert max(sent) == 128


@pytest.mark.parametrize("placement", ["one node", "two nodes", "slabs"])
@pytest.mark.parametrize("rank1", ["roro", "r1lm"])
def test_other_rank1_methods(world, placement, rank1):
    assert_as_alone(world, placement, gaussian((4, 6, 5)), 4, 8, method=Paro(rank1=rank1))


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize(
    "keywords",
    [{}, {"mask": random_mask((7, 6, 5), 0.2)}, {"nonneg": True}],
    ids=["plain", "gaps", "nonneg"],
)
def test_the_overlap_step(world, placement, keywords):
    data, method = planted((7, 6, 5), 9, 0.1, nonneg=True), Paro(step="overlap", period=3)
    assert_as_alone(world, placement, data, 12, 14, 1e-8, method=method, **keywords)


@pytest.mark.parametrize("placement", ["one node", "slabs"])
@pytest.mark.parametrize(
    "keywords",
    [{"method": "als"}, {"method": "als", "nonneg": True}, {"method": "gn"}, {"method": "auto"}],
    ids=str,
)
def test_work_on_large_factors_is_shared(world, placement, keywords):
    steps = 5 if keywords["method"] == "auto" else 2
    assert_as_alone(world, placement, gaussian((131, 120, 5)) + 1, 131, steps, 1e-7, **keywords)


@pytest.mark.parametrize(
    ("method", "placement"),
    [
        ("auto", "slabs"),
        *((Paro(step="overlap", period=3), name) for name in ("one node", "two nodes", "slabs")),
    ],
    ids=["auto", "paro on one node", "paro on two nodes", "paro in slabs"],
)
@pytest.mark.parametrize(
    "keywords",
    [
        {"loss": "poisson", "mask": random_mask((7, 6, 5), 0.2)},
        {"loss": "bernoulli", "ridge": 0.01},
        {"loss": "huber", "entry_weights": gaussian((7, 6, 5)) ** 2},
        {"loss": "absolute", "entry_weights": np.arange(1, 6), "constraints": {0: "sparse"}},
        {"constraints": {0: ["unimodal", "smooth"], 1: mpiparo.Fixed(np.arange(6))}},
    ],
    ids=lambda keywords: keywords.get("loss", "constraints"),
)
def test_losses_and_constraints(world, placement, method, keywords):
    data = np.minimum(np.abs(planted((7, 6, 5), 3, 0.2, nonneg=True)), 1)
    keywords = {"method": method, "max_iter": 8, "tol": 0} | keywords
    result = decompose_on(world, placement, data, 3, **keywords)
    assert_same_run(result, expected := mpiparo.decompose(data, 3, **keywords), 1e-7)
    assert result.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("keyword", ["loss", "entry_weights"])
def test_one_bad_entry_is_refused_everywhere(world, placement, keyword):
    data = np.ones((7, 6, 5))
    data[6, 5, 3] = -1
    with pytest.raises(mpiparo.InputError, match=r"\(6, 5, 3\)"):
        decompose_on(
            world, placement, data, 2, **{keyword: "poisson" if keyword == "loss" else data}
        )


def test_a_large_core_is_shared(world, monkeypatch):
    monkeypatch.setattr(core, "LEAST_SHARED_CORE", 1)
    assert_as_alone(world, "slabs", planted((50, 60, 55), 3, 0.1), 3, 10, 1e-7, method="auto")


@pytest.mark.parametrize(("starts", "told"), [(1, True), (4, False)])
def test_the_log_says_when_processes_cannot_help(world, caplog, starts, told):
    with caplog.at_level("INFO", "mpiparo"):
        mpiparo.decompose(gaussian((5, 6, 7)), 2, starts=starts, max_iter=2, comm=world)
    assert ("--starts" in caplog.text) == (told and world.rank == 0 and world.size > 1)


@pytest.mark.parametrize(
    ("placement", "method", "masked", "nonneg"),
    [
        (placement, method, masked, nonneg)
        for method in METHODS
        # Only PARO's residue sets the cooperating layouts apart.
        for placement in (PLACEMENTS if method == "paro" else ("slabs", "starts"))
        for masked, nonneg in [(False, False), (True, False), (False, True), (True, [0, 2])]
        if not (nonneg and method == "gn")
    ],
    ids=str,
)
def test_every_method_with_gaps_and_nonnegativity(world, placement, method, masked, nonneg):
    data = planted((7, 6, 5), 4, 0.2, nonneg=True)
    gaps = {"mask": random_mask(data.shape, 0.2)} if masked else {}
    starts = 2 if placement == "starts" else 1
    keywords = {"method": method, "nonneg": nonneg, "starts": starts, **gaps}
    assert_as_alone(world, placement, data, 3, 6, 1e-7, **keywords)


@pytest.mark.parametrize("placement", ["one node", "two nodes", "slabs"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"init": "svd"},
        {"init": "epc"},
        {"dtype": "float32", "tolerance": 1e-4},
        {"method": "auto", "tolerance": 1e-7},
    ],
    ids=["svd", "epc", "float32", "core"],
)
def test_tensors_of_many_tiles(world, placement, keywords):
    assert_as_alone(world, placement, planted((50, 130, 65), 3, 0.1), 3, 6, **keywords)


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("scale", [0, 1e-100, 1e100])
def test_extreme_scales_with_a_block_of_zeros(world, placement, scale):
    data = scale * gaussian((6, 4, 3))
    data[:3] = 0
    assert_as_alone(world, placement, data, 2, 3)


@pytest.mark.parametrize(
    ("count", "placement"),
    [(2, "starts"), (2, "one node"), pytest.param(5, "starts", marks=FIVE)],
)
@pytest.mark.parametrize("method", ["auto", "paro"])
def test_start_k_is_the_same_at_any_process_count(count, placement, method):
    def check(comm):
        data, keywords = gaussian((4, 6, 5)), {"method": method, "starts": 4, "max_iter": 6}
        runs = (
            decompose_on(comm, placement, data, 3, **keywords),
            mpiparo.decompose(data, 3, **keywords),
        )
        outcomes = [[(s.index, s.relative_error, s.largest_weight) for s in r.starts] for r in runs]
        np.testing.assert_allclose(*outcomes, rtol=1e-7)
        assert_same_run(*runs, 1e-7)

    on_first(count, check)


@pytest.mark.parametrize("placement", ["starts", "one node", "slabs"])
def test_a_target_error_ends_the_search_everywhere(world, placement):
    # Only the first start can reach the target in time, and only process 0 may have that start.
    data = mpiparo.problems.random((4, 6, 5), 3)
    keywords = {"init": data.model, "starts": 100_000, "max_iter": 2, "target_error": 1e-10}
    result = decompose_on(world, placement, data.tensor(), 3, method="als", **keywords)
    assert (result.stop_reason, result.starts[0].stop_reason) == ("target_error",) * 2
    assert len(result.starts) < 30_000


def traffic(comm, placement, shape, method):
    """The bytes that this process passes to collectives for two more iterations."""
    short, long = [], []
    for steps, sent in (1, short), (3, long):
        decompose_on(comm, placement, gaussian(shape), 2, method=method, max_iter=steps, sent=sent)
    return sum(long) - sum(short)


@pytest.mark.parametrize(
    ("placement", "method"),
    [("slabs", "paro"), ("slabs", "als"), ("slabs", "gn"), ("no shared memory", "paro")],
)
def test_nothing_is_sent_that_grows_with_the_entries(world, placement, method):
    few, many = (traffic(world, placement, shape, method) for shape in [(84, 3, 3), (30, 30, 30)])
    assert many == pytest.approx(few, rel=0.01)
    assert 0 < many < 8 * 30**3 / 4


@pytest.mark.parametrize(("placement", "tensors"), [("one node", 0), ("no shared memory", 4)])
def test_a_dense_residue_sends_two_tensors_but_only_between_nodes(world, placement, tensors):
    sent = traffic(world, placement, (30, 30, 30), Paro(residue="dense"))
    assert sent / (8 * 30**3) == pytest.approx(tensors, abs=0.2)


@pytest.mark.parametrize("name", ["baseline", "nonneg trace", "trace with gaps"])
def test_the_default_finds_the_answer_on_several_processes(world, name):
    problem = families.planted(name, 2)
    result = decompose_on(world, "one node", problem.tensor, problem.rank, nonneg=problem.nonneg)
    assert result.relative_error <= problem.allowed
