"""Signals and time limits, through the real command line."""

import json
import signal
import sys

import numpy as np
import pytest

import mpiparo
from mpiparo.search.signals import catching
from tests.restart.common import CASES, MPIPARO, assert_identical, noisy, run, started, wait_for

ENDLESS = ["decompose", "data.npy", "--rank", 3, "--method", "paro", "--tol", 0, "--json"]
ENDLESS += ["--max-iter", 10**9, "-o", "result.h5"]
STORED = [*ENDLESS, "--checkpoint", "state.h5", "--resume"]


@pytest.fixture(autouse=True)
def _data(tmp_path):
    np.save(tmp_path / "data.npy", noisy())


def resumed_and_whole(folder, facts):
    """Go three iterations past a stop: from its checkpoint, and from the beginning."""
    options = {"method": "paro", "tol": 0, "max_iter": facts["iterations"] + 3}
    seen = []
    result = mpiparo.decompose(
        noisy(), 3, **options, checkpoint=folder / "state.h5", resume=True, callback=seen.append
    )
    assert len(seen) == 3
    return result, mpiparo.decompose(noisy(), 3, **options)


@pytest.mark.parametrize(
    ("name", "reason"), [("SIGUSR1", "signal"), ("SIGTERM", "signal"), ("SIGINT", "interrupted")]
)
def test_a_signal_checkpoints(name, reason, tmp_path):
    with started(*MPIPARO, *STORED, "--checkpoint-every", 0.05, folder=tmp_path) as job:
        wait_for((tmp_path / "state.h5").exists)
        job.send_signal(getattr(signal, name))
        output, errors = job.communicate()
    assert job.returncode == 75, errors
    assert json.loads(output)["stop_reason"] == reason
    assert (tmp_path / "result.h5").exists() == (name == "SIGINT")
    assert_identical(*resumed_and_whole(tmp_path, json.loads(output)))


def test_usr1_to_mpiexec_checkpoints(tmp_path, with_mpiexec, monkeypatch):
    monkeypatch.setenv("PATH", with_mpiexec["PATH"])
    command = "mpiexec", "-n", 2, *MPIPARO, *STORED, "--checkpoint-every", 0.05
    with started(*command, folder=tmp_path) as job:
        wait_for((tmp_path / "state.h5").exists)
        job.send_signal(signal.SIGUSR1)
        output, errors = job.communicate()
    assert job.returncode == 75, errors
    result, expected = resumed_and_whole(tmp_path, json.loads(output))
    np.testing.assert_allclose(result.to_array(), expected.to_array(), atol=1e-6)


def test_the_time_limit_checkpoints(tmp_path):
    job = run(*MPIPARO, *STORED, "--time-limit", 0.5, folder=tmp_path)
    assert job.returncode == 75, job.stderr
    assert json.loads(job.stdout)["stop_reason"] == "time_limit"
    assert_identical(*resumed_and_whole(tmp_path, json.loads(job.stdout)))


def test_a_time_limit_without_a_checkpoint_saves_the_model(tmp_path):
    job = run(*MPIPARO, *ENDLESS, "--time-limit", 0, folder=tmp_path)
    assert job.returncode == 0, job.stderr
    assert mpiparo.load(tmp_path / "result.h5").stop_reason == "time_limit"


def test_ctrl_c_keeps_the_best_model(tmp_path):
    with started(*MPIPARO, *ENDLESS, folder=tmp_path) as job:
        next(line for line in job.stderr if "iteration" in line)
        job.send_signal(signal.SIGINT)
        job.communicate()
    assert job.returncode == 130
    result = mpiparo.load(tmp_path / "result.h5")
    error = np.linalg.norm(noisy() - result.to_array()) / np.linalg.norm(noisy())
    assert error == pytest.approx(result.history.relative_error.min(), rel=1e-9)


def test_the_library_raises_with_the_best_model_and_restores_handlers(tmp_path):
    def press(progress):
        if progress.iteration == 5:
            signal.raise_signal(signal.SIGINT)

    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1
    before = list(map(signal.getsignal, numbers))
    with pytest.raises(mpiparo.Interrupted) as caught:
        CASES["paro"].run(callback=press, checkpoint=tmp_path / "state.h5")
    np.testing.assert_array_equal(
        caught.value.result.weights, CASES["paro"].run(max_iter=caught.value.result.n_iter).weights
    )
    assert caught.value.result.n_iter in (5, 6)
    assert list(map(signal.getsignal, numbers)) == before


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1], ids=lambda n: n.name)
def test_the_library_checkpoints_and_then_lets_the_signal_end_the_process(number, tmp_path):
    program = f"""
import signal, mpiparo
send = lambda progress: progress.iteration == 5 and signal.raise_signal({number.value})
options = dict(method="paro", tol=0, max_iter=50, checkpoint="state.h5", callback=send)
mpiparo.decompose("data.npy", 3, **options)
"""
    assert run(sys.executable, "-c", program, folder=tmp_path).returncode == -number
    assert_identical(*resumed_and_whole(tmp_path, {"iterations": 6}))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda n: n.name)
@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None], ids=["ignored", "handled"])
def test_the_library_leaves_a_callers_choice_alone(number, handler, tmp_path):
    before = signal.signal(number, handler)
    try:
        stored = {"checkpoint": tmp_path / "state.h5", "max_iter": 3}
        result = CASES["paro"].run(**stored, callback=lambda _: signal.raise_signal(number))
    finally:
        after = signal.signal(number, before)
    assert (result.stop_reason, after) == ("max_iter", handler)


@pytest.mark.parametrize(("function", "rank"), [("decompose", 2), ("scan", [2])])
def test_ctrl_c_in_the_last_iteration_is_raised(function, rank):
    def press(_):
        signal.raise_signal(signal.SIGINT)

    options = {"method": "als", "starts": 1, "max_iter": 1, "callback": press}
    options |= {"held_out": 0} if function == "scan" else {}
    with pytest.raises(mpiparo.Interrupted) as caught:
        getattr(mpiparo, function)(noisy(), rank, **options)
    assert caught.value.result.stop_reason in ("max_iter", None)


def test_ctrl_c_is_not_lost_behind_an_error():
    def press_and_fail(_):
        signal.raise_signal(signal.SIGINT)
        raise ValueError

    with pytest.raises(KeyboardInterrupt):
        CASES["als"].run(callback=press_and_fail)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", ["components", "slabs"])
def test_a_signal_to_one_process_stops_all(layout, world, folder):
    def send(progress):
        if progress.iteration == 5 and world.rank == world.size - 1:
            signal.raise_signal(signal.SIGUSR1)

    case, options = CASES["paro"], {"comm": world, "layout": layout}
    stored = options | {"checkpoint": folder / "state.h5", "resume": True}
    with catching(resumable=True, as_program=True):
        assert case.run(**stored, callback=send).stop_reason == "signal"
    assert_identical(case.run(**stored), case.run(**options))


@pytest.mark.mpi
def test_a_late_ctrl_c_to_one_process_is_raised_on_all(world):
    def press(_):
        if world.rank == world.size - 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(mpiparo.Interrupted):
        CASES["paro"].run(comm=world, max_iter=1, callback=press)
