"""A small /dev/shm, and messages beyond the reach of MPI's counts."""

import json
import sys
from pathlib import Path

from tests.restart.common import run

SMALL = "unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=64m shm /dev/shm && "$@"', "-"


def two_groups(layout):
    program = Path(__file__).with_name("two_groups.py")
    job = run(*SMALL, "mpiexec", "-n", 4, sys.executable, "-m", "mpi4py", program, layout)
    assert job.returncode == 0, job.stderr
    return json.loads(job.stdout)


def test_two_groups_choose_a_layout_that_fits_both():
    assert two_groups("auto") == ["slabs"] * 4


def test_a_group_that_finds_the_shared_memory_taken_is_told_so():
    first, second, third, fourth = two_groups("components")
    assert (first, third) == (second, fourth)
    (refusal,) = {first, third} - {"components"}
    assert "No space left on device. Use --layout slabs." in refusal


def test_more_than_2_gib_are_collected():
    program = """
import numpy as np
from mpi4py import MPI
from mpiparo.parallel.team import Team

team = Team(MPI.COMM_WORLD)
mine = np.zeros(team.index * 2**31 + 8, np.uint8)
mine[-1] = 7 + team.index
for part in team.collect({"part": mine}):
    print(part["part"].size, part["part"][-1])
"""
    job = run("mpiexec", "-n", 2, sys.executable, "-m", "mpi4py", "-c", program)
    assert job.stdout.split() == ["8", "7", str(2**31 + 8), "8"], job.stderr
