"""What the commands make of a stale job, an unknown machine and files that clash."""

import os
import sys
from pathlib import Path

import pytest

from mpiparo.parallel import resources


def test_a_slurm_job_that_ended_long_ago_sets_no_time_limit(run, monkeypatch):
    for name, value in {"SLURM_JOB_ID": "7", "SLURM_JOB_END_TIME": "1600", "PATH": ""}.items():
        monkeypatch.setenv(name, value)
    code, _, err = run("decompose data.npy --rank 2")
    assert (code, err.count("should have ended")) == (0, 1)
    assert "converged" in err


def test_doctor_says_what_it_does_not_know(run, facts, monkeypatch, tmp_path):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(resources._blas(), "lib_controllers", [])
    monkeypatch.setattr("mpiparo.cli.doctor.library_name", lambda: None)
    assert run("doctor").out.count("unknown") == 2
    assert facts("doctor").items() >= {"threads": [], "memory_limit": None, "ok": True}.items()


@pytest.mark.parametrize("flags", ["absent.npy", "data.npy --mask data.npy", "data.npy --nonneg 7"])
def test_a_refused_scan_leaves_no_folder_of_its_own(run, flags):
    Path("mine").mkdir()
    assert run(f"scan {flags} --ranks 1-2 -o mine/new/scan").code == 2
    assert sorted(map(str, Path().rglob("*"))) == ["data.npy", "mine"]


@pytest.mark.parametrize(
    ("name", "start"), [("data.npy", "is an input"), ("./data.npy", "is, under the name data.npy,")]
)
def test_an_output_that_is_the_input_is_explained(run, name, start):
    code, _, err = run(f"decompose data.npy --rank 2 --checkpoint {name}")
    assert code == 2
    assert f"{name} {start}" in err
