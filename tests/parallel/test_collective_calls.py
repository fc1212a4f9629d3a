"""The public functions with a communicator."""

import traceback
import warnings

import numpy as np
import pytest

import mpiparo
from mpiparo import DataWarning, InputError
from mpiparo.cli import main
from tests.api.common import (
    assert_same_run,
    error_of,
    full,
    gaussian,
    planted,
    random_mask,
    random_model,
)
from tests.api.test_samples import REFERENCES, assert_reference_error
from tests.parallel.worlds import PLACEMENTS, decompose_on

pytestmark = pytest.mark.mpi

DATA = planted((5, 4, 6), 2, 0.1)


@pytest.mark.parametrize(("name", "rank", "keywords", "expected"), REFERENCES)
def test_the_samples(world, samples, name, rank, keywords, expected):
    result = mpiparo.decompose(samples / name, rank, **keywords, comm=world)
    assert_reference_error(result, expected)


@pytest.mark.parametrize("placement", ["one node", "starts"])
def test_only_process_0_needs_the_arrays(world, placement):
    arrays = {
        "data": DATA,
        "mask": random_mask(DATA.shape, 0.2),
        "init": random_model((5, 4, 6), 2),
    }
    keywords = {"rank": 2, "max_iter": 4, "method": "als"}
    own = arrays if world.rank == 0 else dict.fromkeys(arrays)
    result = decompose_on(world, placement, **own, **keywords)
    assert_same_run(result, mpiparo.decompose(**arrays, **keywords))


@pytest.mark.parametrize("kind", ["fresh", "generator"])
def test_the_seed_is_process_0s(world, kind):
    rng = np.random.default_rng(world.rank) if kind == "generator" else None
    result = decompose_on(world, "slabs", DATA, 2, rng=rng, max_iter=2)
    assert_same_run(result, mpiparo.decompose(DATA, 2, rng=result.seed, max_iter=2))


@pytest.mark.parametrize("shape", [(2, 2, 2), (2, 2, 2, 2), (5, 4, 6), (1, 2)], ids=str)
@pytest.mark.parametrize(
    "keywords", [{}, {"method": "roro"}, {"method": "r1lm"}, {"nonneg": True}], ids=str
)
def test_best_rank1(world, shape, keywords):
    data = planted(shape, 1, 0.3, nonneg=True)
    found, alone = (mpiparo.best_rank1(data, **keywords, comm=comm) for comm in (world, None))
    assert found.weight == pytest.approx(alone.weight, rel=1e-9)
    assert len(set(world.allgather(found.weight))) == 1


def test_correction(world):
    model = mpiparo.decompose(DATA, 3, max_iter=20)
    found, alone = (mpiparo.epc(DATA, model, max_iter=3, comm=comm) for comm in (world, None))
    assert error_of(found, alone.to_array()) < 1e-7


@pytest.mark.parametrize("layout", ["starts", "slabs"])
def test_scan(world, folder, layout):
    keywords = {"method": "als", "starts": 2, "max_iter": 5, "layout": layout}
    found = mpiparo.scan(DATA, [1, 2], **keywords, output="scan", comm=world)
    alone = mpiparo.scan(DATA, [1, 2], **keywords)
    errors = [[(r.relative_error, r.held_out_error) for r in s.rows] for s in (found, alone)]
    np.testing.assert_allclose(*errors, rtol=1e-7)
    assert mpiparo.load_scan("scan").rows == found.rows


@pytest.mark.parametrize("placement", ["one node", "starts"])
def test_one_process_can_stop_all(world, placement):
    stop = (lambda _: True) if world.rank == world.size - 1 else None
    result = decompose_on(world, placement, DATA, 2, tol=0, max_iter=10**6, callback=stop)
    assert result.stop_reason == "callback"


def with_infinity():
    data = DATA.copy()
    data[-1, -1, -1] = np.inf
    return data


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"rank": 0}, "rank is 0"),
        ({"rank": 3}, "Give every process the same arguments"),
        ({"method": "als"}, "Give every process the same arguments"),
        ({"layout": "slabs"}, "Give every process the same arguments"),
        ({"dtype": "int8"}, "dtype is"),
        ({"time_limit": -1}, "time_limit is"),
        ({"data": gaussian((5, 4, 5))}, "5x4x5 on process"),
        ({"data": DATA.astype(complex)}, "complex"),
        ({"data": with_infinity()}, r"infinite at index \(4, 3, 5\)"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_a_fault_on_one_process_is_raised_on_all(world, own, message):
    keywords = {"data": DATA, "rank": 2} | (own if world.rank == world.size - 1 else {})
    with pytest.raises(InputError, match=message) as caught:
        mpiparo.decompose(**keywords, comm=world)
    assert len(set(world.allgather(str(caught.value)))) == 1


@pytest.mark.parametrize("placement", ["one node", "starts"])
def test_a_warning_that_is_an_error_is_raised_on_all(world, placement):
    data = DATA.copy()
    data[2] = np.nan
    with warnings.catch_warnings(action="error"), pytest.raises(DataWarning, match="slice 2"):
        decompose_on(world, placement, data, 2)
    assert world.allreduce(1) == world.size


def test_the_frames_of_a_failed_checkpoint_can_be_printed(world, folder):
    def block_the_checkpoint(_):
        if world.rank == 0:
            (folder / "state.h5").mkdir()

    stored = {"checkpoint": "state.h5", "checkpoint_every": 0, "callback": block_the_checkpoint}
    with pytest.raises(InputError, match="cannot write") as caught:
        decompose_on(world, "one node", DATA, 2, method="paro", **stored)
    report = traceback.TracebackException.from_exception(caught.value, capture_locals=True)
    assert "residue=array(" in "".join(report.format())


def test_a_path_may_have_colons(world, folder):
    run = folder / "run-12:30"
    run.mkdir(exist_ok=True)
    model, data, state = random_model(DATA.shape, 2), run / "a:data.h5", run / "b:state.h5"
    mpiparo.reconstruct(model, data, comm=world)
    for steps in 2, 4:
        keywords = {"method": "paro", "max_iter": steps}
        result = decompose_on(world, "slabs", data, 2, **keywords, checkpoint=state, resume=True)
    assert_same_run(result, mpiparo.decompose(full(*model), 2, **keywords))
    assert sorted(run.iterdir()) == [data, state]


class Stubborn(Exception):
    """It cannot be unpickled."""

    def __init__(self, first, second):
        super().__init__(first + second)


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize(
    ("error", "kinds", "message"),
    [
        (ZeroDivisionError("in the callback"), ZeroDivisionError, "in the callback"),
        (Stubborn("in the ", "callback"), (Stubborn, RuntimeError), "in the callback"),
        (MemoryError(), InputError, "out of memory"),
    ],
    ids=["plain", "unpicklable", "memory"],
)
def test_a_failing_callback_is_raised_on_all(world, placement, error, kinds, message):
    def callback(_):
        if world.rank == world.size - 1:
            raise error

    with pytest.raises(kinds, match=message):
        decompose_on(world, placement, DATA, 2, method="paro", callback=callback)
    assert world.allreduce(1) == world.size


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("data.npy --rank 0", "rank is 0"),
        ("data.npy --rank two", "invalid int"),
        ("data.npy --rank 100000000", "of memory per node"),
        ("data.npy --rank 2 -o nowhere/result.h5", "cannot write"),
        ("data.npy --rank 2 --init data.npy", "holds no CP model"),
        ("data.npy --rank 2 --mask data.npy", "other than 0 and 1"),
        ("absent.npy --rank 2", "cannot read"),
        ("infinite.npy --rank 2", "(4, 3, 5)"),
        ("infinite.npy --rank 2 --starts 4", "(4, 3, 5)"),
    ],
)
def test_the_command_line_has_one_message_and_one_code(world, folder, capsys, flags, message):
    if world.rank == 0:
        np.save("data.npy", DATA)
        np.save("infinite.npy", with_infinity())
    world.Barrier()
    code = main(["decompose", *flags.split(), "--quiet"])
    out, err = capsys.readouterr()
    assert (code, out) == (2, "")
    assert err.count("\n") == err.count(message) == (world.rank == 0)


def test_every_command_speaks_from_process_0_alone(world, folder, capsys):
    commands = [
        "generate random --shape 5x4x6 --rank 2 --snr 20 -o data.h5",
        "decompose data.h5 --rank 2 --max-iter 5 -o result.h5",
        "scan data.h5 --ranks 1 --max-iter 5",
        "rank1 data.h5",
        "reconstruct result.h5 --residual data.h5 -o residual.npy",
        "export result.h5 -o model.npz",
        "info result.h5",
        "plan --shape 9x9 --rank 2",
    ]
    for command in commands:
        assert main([*command.split(), "--json"]) == 0
        out, err = capsys.readouterr()
        assert out.count("\n") == 1 if world.rank == 0 else out + err == ""
    data = mpiparo.problems.random((5, 4, 6), 2, snr=20).tensor()
    residual = data - mpiparo.load("result.h5").to_array()
    np.testing.assert_allclose(np.load("residual.npy"), residual, atol=1e-12)
