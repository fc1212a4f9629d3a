"""Checkpoints that must not be resumed or replaced, and writes that fail."""

import errno
import os

import h5py
import numpy as np
import pytest

import mpiparo
from mpiparo import InputError
from tests.restart.common import CASES, Case, assert_identical, noisy, stop_after

CASE = CASES["paro"]


@pytest.fixture
def path(tmp_path):
    CASE.run(checkpoint=tmp_path / "state.h5", callback=stop_after(3))
    return tmp_path / "state.h5"


def changed(value):
    tensor = noisy().copy()
    tensor[1, 2, 3] = value
    return Case(CASE.options, tensor)


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (CASE, {"rng": 5}, "seed was 0 and is now 5"),
        (CASE, {"method": "als"}, "method was paro and is now als"),
        (CASE, {"method": mpiparo.Paro(period=4)}, "period was 3 and is now 4"),
        (CASE, {"dtype": "float32"}, "dtype was float64 and is now float32"),
        (CASE, {"starts": 2}, "starts was 1 and is now 2"),
        (CASE, {"nonneg": True}, "nonneg was False and is now True"),
        (Case(CASE.options, rank=2), {}, "rank was 3 and is now 2"),
        (Case(CASE.options, noisy()[:-1]), {}, r"shape was \[7, 6, 5\] and is now \[6, 6, 5\]"),
        (Case(CASE.options, noisy()[::-1]), {}, "values"),
        (changed(np.nextafter(noisy()[1, 2, 3], 9)), {}, "values"),
        (changed(np.nan), {}, "missing"),
    ],
)
def test_the_difference_is_named(case, options, message, path):
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        case.run(**options, checkpoint=path, resume=True)
    assert path.read_bytes() == before


def test_a_checkpoint_is_replaced_only_by_force(path):
    with pytest.raises(InputError, match=r"--resume.*--force"):
        CASE.run(checkpoint=path)
    assert_identical(CASE.run(checkpoint=path, force=True, rng=5), CASE.run(rng=5))


def test_a_result_is_not_a_checkpoint(path):
    CASE.run().save(path)
    with pytest.raises(InputError, match="not an mpiparo checkpoint"):
        CASE.run(checkpoint=path, resume=True)


def test_a_truncated_checkpoint_is_refused(path):
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(InputError, match=r"state\.h5"):
        CASE.run(checkpoint=path, resume=True)


def test_a_later_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        CASE.run(checkpoint=path, resume=True)


def test_a_failed_write_leaves_the_last_checkpoint_whole(path, monkeypatch):
    def fail(_):
        raise OSError(errno.EDQUOT, "")

    before = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises(InputError, match=r"cannot write .*state\.h5: Dis[ck] quota"):
            CASE.run(checkpoint=path, resume=True)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
    assert_identical(CASE.run(checkpoint=path, resume=True), CASE.run())


def test_a_killed_writers_draft_is_cleared(path):
    path.with_name(".state.h5.partial").write_bytes(path.read_bytes()[:500])
    assert_identical(CASE.run(checkpoint=path, resume=True), CASE.run())
    assert list(path.parent.iterdir()) == [path]
