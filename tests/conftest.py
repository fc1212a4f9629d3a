import gc
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

NO_SAMPLES = "set MPIPARO_SAMPLES to the folder of sample files"


def pytest_addoption(parser):
    text = "fail if no test ran, or if one was skipped for anything but the want of samples"
    parser.addoption("--no-skips", action="store_true", help=text)


@pytest.fixture(scope="session", autouse=True)
def _hear_ctrl_c():
    """A shell's background job ignores Ctrl-C, and the library would respect that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """The garbage collector need not walk through all the libraries again and again."""
    gc.freeze()


def pytest_sessionfinish(session):
    if not session.config.getoption("--no-skips") or session.exitstatus:
        return
    terminal = session.config.pluginmanager.get_plugin("terminalreporter")
    skipped = [r for r in terminal.stats.get("skipped", ()) if NO_SAMPLES not in str(r.longrepr)]
    if skipped or not terminal.stats.get("passed"):
        terminal.write_line("\nFAILED: tests were skipped, or none ran")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def installed():
    """An environment in which `python`, `mpiparo` and any `mpiexec` are those under test."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return os.environ | {"PATH": path}


@pytest.fixture(scope="session")
def with_mpiexec(installed):
    if shutil.which("mpiexec", path=installed["PATH"]) is None:
        pytest.skip("there is no mpiexec; install the extra [mpich]")
    return installed


@pytest.fixture(scope="session")
def samples():
    """The folder of files written by other tools."""
    folder = os.environ.get("MPIPARO_SAMPLES")
    if not folder:
        pytest.skip(NO_SAMPLES)
    return Path(folder)
