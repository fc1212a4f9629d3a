"""The program as a process of its own, alone and under mpiexec."""

import json
import os
import re
import subprocess
import textwrap
from pathlib import Path

import numpy as np
import pytest

import mpiparo
from tests.api.common import assert_same_run


def launch(command, env, **more):
    more = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "stdin": subprocess.DEVNULL,
    } | more
    return subprocess.run(command.split(), env=env, text=True, timeout=60, **more)


def imports_of(command, env):
    done = launch(command, env | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0
    return {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("command", ["mpiparo --help", "python -m mpiparo decompose --help"])
def test_help_imports_nothing_heavy(installed, command):
    imported = imports_of(command, installed)
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "h5py", "mpi4py"}


def test_one_process_needs_neither_mpi_nor_extras(installed):
    script = """
    import mpiparo.cli
    mpiparo.scan("data.npy", [1], output="scan")
    raise SystemExit(mpiparo.cli.main("decompose data.npy --rank 2 --starts 2 -o out.h5".split()))
    """
    Path("script.py").write_text(textwrap.dedent(script))
    imported = imports_of("python script.py", installed)
    assert "numpy" in imported
    assert not imported & {"mpi4py", "matplotlib", "tensorly", "pyttb", "xarray", "pandas"}


def test_a_closed_pipe_is_no_failure(installed):
    reading, writing = os.pipe()
    os.close(reading)
    done = launch("mpiparo info data.npy", installed, stdout=writing)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "")


def test_paro_under_mpiexec(with_mpiexec, data):
    flags = "--rank 2 --method paro --max-iter 10 -o result.h5 --json"
    done = launch(f"mpiexec -n 2 mpiparo decompose data.npy {flags}", with_mpiexec)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout).items() >= {"processes": 2, "layout": "components"}.items()
    assert done.stderr.count("CP model") == done.stderr.count("iteration limit") == 1
    alone = mpiparo.decompose(data, 2, method="paro", max_iter=10)
    assert_same_run(mpiparo.load("result.h5"), alone)


def test_help_is_printed_once(with_mpiexec):
    done = launch("mpiexec -n 2 mpiparo --help", with_mpiexec)
    assert (done.returncode, done.stdout.count("usage:")) == (0, 1)


@pytest.mark.parametrize(
    ("flags", "message"), [("--rank two", "invalid int"), ("--rank 2", "index (5, 4, 6)")]
)
def test_a_refusal_has_one_message_and_one_code(with_mpiexec, data, flags, message):
    data[-1, -1, -1] = np.inf
    np.save("data.npy", data)
    done = launch(f"mpiexec -n 2 mpiparo decompose data.npy {flags}", with_mpiexec)
    assert (done.returncode, done.stderr.count("mpiparo: error"), done.stdout) == (2, 1, "")
    assert message in done.stderr


@pytest.mark.parametrize(
    ("function", "error", "code", "message"),
    [
        ("join", "ZeroDivisionError", 1, "ZeroDivisionError"),
        ("factor_match_score", "MemoryError", 2, "out of memory"),
    ],
)
def test_a_failure_of_one_process_ends_the_job(with_mpiexec, function, error, code, message):
    script = f"""
    import sys
    from mpi4py import MPI
    from mpiparo.cli import main
    from mpiparo.parallel import launch

    def fail(frame, event, _):
        if frame.f_code.co_name == "{function}" and "mpiparo." in frame.f_globals["__name__"]:
            raise {error}

    launch.PATIENCE_SECONDS = 0.1
    if MPI.COMM_WORLD.rank == 1:
        sys.settrace(fail)
    flags = "--rank 2 --method paro --starts 2 --max-iter 3 --layout components"
    sys.exit(main(["decompose", "data.npy", *flags.split()]))
    """
    Path("crash.py").write_text(textwrap.dedent(script))
    done = launch("mpiexec -n 2 python crash.py", with_mpiexec)
    assert (done.returncode, len(re.findall("^mpiparo: ", done.stderr, re.M))) == (code, 1)
    assert message in done.stderr
