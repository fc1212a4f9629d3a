import json
import shlex
from typing import NamedTuple

import numpy as np
import pytest

from mpiparo.cli import main
from tests.api.common import planted


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """A tensor of rank 2, also as data.npy in the working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    tensor = planted((6, 5, 7), 2, 0.05, nonneg=True)
    np.save("data.npy", tensor)
    return tensor


@pytest.fixture
def run(capsys):
    def run(command):
        try:
            code = main(shlex.split(command))
        except SystemExit as leaving:
            code = leaving.code
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def facts(run):
    """Run a command that must succeed, and parse its standard output as strict JSON."""

    def facts(command):
        code, out, err = run(f"{command} --json")
        assert code == 0, err
        return json.loads(out, parse_constant=pytest.fail)

    return facts
