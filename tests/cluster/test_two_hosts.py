"""Jobs whose processes can reach one another only by TCP."""

import json
import time

import numpy as np
import pytest

import mpiparo
from tests.cluster.hosts import two_hosts
from tests.restart.common import assert_identical, noisy, run, started, wait_for

SHAPE, RANK = (50, 60, 70), 40
FIT = "mpiparo", "decompose", "data.npy", "--rank", RANK, "--method", "paro", "--tol", 0


@pytest.fixture
def hosts(tmp_path):
    np.save(tmp_path / "data.npy", noisy(SHAPE, RANK))
    with two_hosts(tmp_path) as made:
        yield made


def facts(*command, folder=None):
    job = run(*command, "--json", folder=folder)
    assert job.returncode == 0, job.stderr
    return json.loads(job.stdout)


def test_doctor_sees_two_nodes(hosts):
    found = facts(*hosts.mpiexec(2), "mpiparo", "doctor")
    assert (found["processes"], found["nodes"], found["ok"]) == (4, 2, True)


# With several processes on a host, the library's Allreduce decides how many of them use the link.
# That matters little in `components`, whose large messages pass between one process of each node.
@pytest.mark.parametrize(("layout", "each"), [("components", 1), ("components", 2), ("slabs", 1)])
@pytest.mark.parametrize("residue", ["dense", "factored"])
def test_the_link_carries_the_bytes_of_the_plan(hosts, layout, each, residue):
    def sent_in(iterations):
        before = hosts.bytes_sent()
        how = "--layout", layout, "--residue", residue, "--max-iter", iterations
        found = facts(*hosts.mpiexec(each), *FIT, *how)
        assert (found["iterations"], found["processes"]) == (iterations, 2 * each)
        return hosts.bytes_sent() - before

    machine = "--nodes", 2, "--processes-per-node", each, "--residue", residue
    plan = facts("mpiparo", "plan", "--shape", *SHAPE, "--rank", RANK, *machine)
    planned = plan["layouts"][layout]["bytes_per_iteration"]
    # The difference leaves out the launch, the reading and the report.
    measured = (sent_in(22) - sent_in(2)) / 20
    print(f"{layout}, {each} a host: {measured:.0f} bytes an iteration, and {planned:.0f} planned")
    assert measured == pytest.approx(planned, rel=0.2)


@pytest.mark.parametrize("layout", ["components", "slabs"])
def test_a_job_whose_link_was_cut_resumes(hosts, layout, tmp_path):
    fit = *hosts.mpiexec(), *FIT, "--layout", layout
    stored = *fit, "--checkpoint", "state.h5", "--resume", "-o", "resumed.h5"
    with started(*stored, "--checkpoint-every", 0, "--max-iter", 10**9) as job:
        wait_for((tmp_path / "state.h5").exists)
        hosts.ip("right", "link", "set", "wire", "down")
        # TCP goes on trying for many minutes, so the job stands still until something ends it.
        time.sleep(1)
        assert job.poll() is None
        wait_for(hosts.end_jobs)
    hosts.ip("right", "link", "set", "wire", "up")

    limit = "--max-iter", facts("mpiparo", "info", "state.h5", folder=tmp_path)["iterations"] + 5
    resumed = run(*stored, *limit)
    assert (resumed.returncode, resumed.stderr.count("Resuming")) == (0, 1), resumed.stderr
    facts(*fit, *limit, "-o", "whole.h5")
    assert_identical(mpiparo.load(tmp_path / "resumed.h5"), mpiparo.load(tmp_path / "whole.h5"))
    assert not list(tmp_path.glob(".*"))
