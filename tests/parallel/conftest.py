import contextlib
from pathlib import Path

import pytest

from mpiparo.parallel.launch import mpi


@pytest.fixture
def world():
    return mpi().COMM_WORLD


@pytest.fixture
def folder(world, tmp_path):
    """A working folder that all processes share."""
    path = Path(world.bcast(tmp_path))
    with contextlib.chdir(path):
        yield path
