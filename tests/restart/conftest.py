import pytest

from tests.restart.common import common_folder


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def folder(world):
    with common_folder(world) as path:
        yield path
