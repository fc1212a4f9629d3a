"""Runs that cover every method and stage, and ways to stop and compare them."""

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import mpiparo
from mpiparo import problems
from mpiparo.search.stopping import UNFINISHED

MPIPARO = [sys.executable, "-m", "mpiparo"]


@functools.cache
def noisy(shape=(7, 6, 5), rank=3, nonneg=False, gaps=False):
    tensor = problems.random(shape, rank, snr=20, nonneg=nonneg, rng=1).tensor()
    if gaps:
        tensor[np.random.default_rng(2).random(shape) < 0.2] = np.nan
    return tensor


def spiked():
    return noisy() + 1e3 * (np.random.default_rng(3).random(noisy().shape) < 0.03)


def thin(shape=(20, 21, 19)):
    return np.where(np.random.default_rng(3).random(shape) < 0.09, noisy(shape, 2) + 1, np.nan)


@dataclass(frozen=True)
class Case:
    options: dict = field(default_factory=dict)
    tensor: np.ndarray = field(default_factory=noisy)
    rank: int = 3

    def run(self, **more):
        options = {"max_iter": 25, "tol": 0} | self.options | more
        return mpiparo.decompose(self.tensor, self.rank, **options)


CASES = {
    "paro": Case({"method": mpiparo.Paro(period=3)}),
    "paro-regular": Case({"method": mpiparo.Paro(period=3, schedule="regular")}),
    "paro-r1lm": Case({"method": mpiparo.Paro(rank1="r1lm"), "max_iter": 8}),
    "paro-roro": Case({"method": mpiparo.Paro(rank1="roro"), "max_iter": 4}),
    "paro-overlap": Case({"method": mpiparo.Paro(step="overlap", period=3)}, rank=12),
    "paro-order-4": Case({"method": "paro"}, noisy((3, 4, 5, 3))),
    "paro-factored": Case({"method": mpiparo.Paro(period=3, residue="factored")}),
    "streamed": Case({"storage": "streamed", "max_iter": 12}, noisy((30, 28, 26))),
    "streamed-masked": Case({"storage": "streamed", "max_iter": 12}, noisy(gaps=True)),
    "als": Case({"method": "als"}),
    "als-extrapolated": Case({"method": mpiparo.Als(extrapolate=True)}),
    "gn": Case({"method": "gn"}),
    "gn-cg": Case({"method": mpiparo.GaussNewton(linear_solver="cg"), "max_iter": 10}),
    "gn-exact": Case({"method": "gn", "max_iter": 60}, problems.random((7, 6, 5), 3).tensor()),
    "auto": Case(),
    "auto-converging": Case({"tol": 1e-6, "max_iter": 200}),
    "auto-core": Case({"max_iter": 40}, noisy((44, 42, 40))),
    "auto-attempts": Case({"tol": 1e-5, "max_iter": 200}, noisy((9, 8, 7), 5), 2),
    "auto-masked": Case({"tol": 1e-5, "max_iter": 200}, noisy((9, 8, 7), 4, gaps=True)),
    "auto-nonneg-core": Case({"nonneg": True, "max_iter": 12}, noisy((66, 64, 64), nonneg=True)),
    "auto-wide": Case({"max_iter": 20}, noisy((40, 40, 9)), 110),
    "auto-hard": Case({"max_iter": 150}, problems.matmul(2, 2, 2).tensor(), 5),
    **{
        f"{m}-huber": Case({"method": m, "loss": "huber", "entry_weights": np.arange(5) + 1})
        for m in ("auto", "paro")
    },
    "auto-outliers": Case({"loss": "huber", "tol": 1e-3, "max_iter": 200}, spiked()),
    "auto-shrunk": Case({"tol": 1e-3, "max_iter": 60}, thin(), 2),
    "auto-constrained": Case({"constraints": {0: ["smooth", "unimodal"]}, "ridge": 0.01}),
    "epc": Case({"method": "paro", "init": "epc"}),
    "svd": Case({"method": "als", "init": "svd"}),
    **{f"{m}-masked": Case({"method": m}, noisy(gaps=True)) for m in ("paro", "als", "gn")},
    **{
        f"{m}-nonneg": Case({"method": m, "nonneg": True}, noisy(nonneg=True))
        for m in ("paro", "als", "auto")
    },
    **{f"{m}-float32": Case({"method": m, "dtype": "float32"}) for m in ("paro", "als", "gn")},
    "starts": Case({"starts": 3, "max_iter": 15}),
}


def stop_after(count):
    """A callback that ends a run at its `count`-th call."""
    calls = iter(range(1, sys.maxsize))
    return lambda _: next(calls) >= count


def in_legs(case, path, length, **options):
    """Stop and resume every `length` iterations. Returns the last result, and the stops' stages."""
    stages = []
    while True:
        stop = stop_after(length)
        result = case.run(checkpoint=path, resume=True, callback=stop, **options)
        if result.stop_reason not in UNFINISHED:
            return result, stages
        stages.append(result.history.stage[-1])


def assert_identical(result, expected):
    np.testing.assert_array_equal(result.weights, expected.weights)
    for factor, wanted in zip(result.factors, expected.factors, strict=True):
        np.testing.assert_array_equal(factor, wanted)
    np.testing.assert_array_equal(result.history.relative_error, expected.history.relative_error)
    assert result.relative_error == expected.relative_error
    assert result.stop_reason == expected.stop_reason
    assert result.starts == expected.starts


@contextlib.contextmanager
def common_folder(comm):
    """A temporary folder that all processes use."""
    folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield folder
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


def wait_for(condition, seconds=90):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {condition}"
        time.sleep(0.02)
    return found


def run(*command, folder=None, **variables):
    return subprocess.run(
        list(map(str, command)),
        cwd=folder,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=100,
    )


@contextlib.contextmanager
def started(*command, folder=None):
    """A process that does not outlive the test."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        list(map(str, command)), cwd=folder, text=True, start_new_session=True, **pipes
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
