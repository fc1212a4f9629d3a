"""Checkpoints belong to one objective, and no stop or resumption loses finished work."""

import json
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import mpiparo
from mpiparo import Fixed, InputError, Smooth, decompose
from mpiparo.fitting import splitting
from tests.restart.common import MPIPARO, started, thin
from tests.together.cases import named, noisy

QUICK = {"starts": 1, "tol": 1e-3, "output": "scan"}


def test_a_smooth_modes_axis_belongs_to_its_checkpoint():
    def fit(axis):
        keywords = {"constraints": {1: Smooth(1)}, "checkpoint": "state.h5", "resume": True}
        return decompose(named(noisy(), b=axis), 2, **keywords, max_iter=5)

    assert fit(np.arange(8.0)).objective == pytest.approx(fit(300 + 0.1 * np.arange(8)).objective)
    with pytest.raises(InputError, match="axis of a smooth mode"):
        fit(np.geomspace(1, 1000, 8))


def test_so_do_the_units_of_fixed_columns():
    keywords = {"scale": [1], "checkpoint": "state.h5", "resume": True, "max_iter": 2}
    decompose(noisy(), 2, constraints={1: Fixed(np.ones(8), units="data")}, **keywords)
    with pytest.raises(InputError, match="constraints was"):
        decompose(noisy(), 2, constraints={1: Fixed(np.ones(8))}, **keywords)


def test_and_whether_it_shrinks():
    keywords = {"checkpoint": "state.h5", "resume": True, "max_iter": 2}
    decompose(thin(), 2, ridge=0, **keywords)
    with pytest.raises(InputError, match="shrinkage was False"):
        decompose(thin(), 2, **keywords)


def test_a_resumed_scan_never_stores_less():
    whole = mpiparo.scan(noisy(), [1, 2], split_half=True, **QUICK)
    for ranks, keywords in (
        ([1, 2], {"split_half": True, "time_limit": 0}),
        ([1, 2], {"held_out": 0}),
        ([2], {"max_iter": 9000}),
        ([1, 2, 3], {"time_limit": 0}),
    ):
        found = mpiparo.scan(noisy(), ranks, resume=True, **QUICK, **keywords)
        assert [row.rank for row in found.rows] == [rank for rank in ranks if rank < 3]
        assert (found.stop_reason is None) == (3 not in ranks)
        assert mpiparo.load_scan("scan").rows == whole.rows


def test_a_scan_is_not_extended_by_another():
    mpiparo.scan(noisy(), [1], **QUICK)
    for data, keywords in (2 * noisy(), {}), (noisy(), {"nonneg": True}):
        with pytest.raises(InputError, match="belongs to another run"):
            mpiparo.scan(data, [2], resume=True, **QUICK, **keywords)
    assert len(mpiparo.load_scan("scan").rows) == 1


@pytest.fixture
def signal_at_the_third_half(monkeypatch):
    def arrange(number):
        calls, fit = [], splitting.fit

        def counted(*arguments):
            calls.append(None)
            if len(calls) == 3:
                signal.raise_signal(number)
            return fit(*arguments)

        monkeypatch.setattr(splitting, "fit", counted)

    return arrange


def test_ctrl_c_keeps_the_finished_splits(signal_at_the_third_half, run):
    expected = mpiparo.split_half("data.npy", 2, splits=1)
    signal_at_the_third_half(signal.SIGINT)
    code, out, _ = run("validate data.npy --rank 2 --json -o halves.png")
    found = json.loads(out)
    assert (code, found["cut_short"], found["match"]) == (130, "interrupted", expected.match)
    assert "Only 1 of 3 splits" in found["verdict"]
    assert Path("halves.png").exists()


@pytest.mark.parametrize(
    ("command", "awaited", "output"),
    [
        ("validate data.npy --rank 2 --splits 1000 -o kept.png", "halves", "kept.png"),
        ("scheme 1 2 2 --rank 4 --count 1000000 -o kept.json", "best error", "kept.json"),
    ],
    ids=["validate", "scheme"],
)
def test_term_ends_a_command_only_after_it_has_saved(command, awaited, output, tmp_path):
    with started(*MPIPARO, *command.split(), folder=tmp_path) as job:
        next(line for line in job.stderr if awaited in line)
        time.sleep(0.7)
        job.send_signal(signal.SIGTERM)
        job.communicate()
    assert job.returncode == -signal.SIGTERM
    assert Path(output).exists()
