import signal

import numpy as np
import pytest

import mpiparo
from mpiparo import InputError
from tests.api.common import assert_sound, gaussian, planted, random_mask

DATA = planted((9, 8, 10), 2, 0.1)
QUICK = {"starts": 2, "max_iter": 40}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("rank", [2, 5, 8])
def test_the_planted_rank_is_suggested(rank):
    data = mpiparo.problems.random((15, 18, 20), rank, snr=20, rng=rank).tensor()
    assert mpiparo.scan(data, range(rank - 1, rank + 2), **QUICK).suggested_rank == rank


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("scale", [1, 1e100])
def test_the_table(hidden, scale):
    mask = random_mask(DATA.shape, hidden)
    scan = mpiparo.scan(scale * DATA, [2, 1, 2], mask=mask, held_out=0.2, **QUICK)
    assert [row.rank for row in scan.rows] == list(scan.results) == [1, 2]
    assert (scan.suggested_rank, scan.stop_reason) == (2, None)
    row, result = scan.rows[1], scan.results[2]
    assert_sound(result, scale * DATA, mask)
    assert row.relative_error == result.relative_error
    assert row.held_out_error == pytest.approx(0.1, rel=0.4)
    assert row.stability > 0.99
    assert row.core_consistency > 99
    assert scan.reason in repr(scan)


def test_noise_cannot_be_predicted():
    (row,) = mpiparo.scan(gaussian((9, 8, 10)), [4], held_out=0.3, **QUICK).rows
    assert row.relative_error < 1 < row.held_out_error


def test_the_second_fits_and_further_starts_can_be_left_out():
    (row,) = mpiparo.scan(DATA, [2], held_out=0, starts=1).rows
    assert (row.held_out_error, row.stability) == (None, None)


@pytest.mark.parametrize("data", [np.zeros((3, 4, 2)), np.ones((1, 1)), np.ones((4, 5, 6))])
def test_trivial_tensors_have_rank_1(data):
    assert mpiparo.scan(data, [1, 2], **QUICK).suggested_rank == 1


def test_a_saved_scan_reads_back():
    scan, stored = mpiparo.scan(DATA, [1, 2], output="scan", **QUICK), mpiparo.load_scan("scan")
    assert (stored.rows, repr(stored), stored.stop_reason) == (scan.rows, repr(scan), None)
    np.testing.assert_array_equal(stored.results[2].to_array(), scan.results[2].to_array())


def test_a_stopped_scan_resumes_to_the_same_table():
    keywords = {"output": "scan", "resume": True, **QUICK}
    part = mpiparo.scan(DATA, [1, 2, 3], callback=lambda p: p.rank == 2, **keywords)
    assert (part.stop_reason, len(part.rows)) == ("callback", 1)
    ranks = set()
    rest = mpiparo.scan(DATA, [1, 2, 3], callback=lambda p: ranks.add(p.rank), **keywords)
    assert ranks == {2, 3}
    scans = rest, mpiparo.scan(DATA, [1, 2, 3], **QUICK)
    errors = [[(row.relative_error, row.held_out_error) for row in s.rows] for s in scans]
    np.testing.assert_allclose(*errors, rtol=1e-5)


def test_a_finished_scan_extends_to_more_ranks():
    first, ranks = mpiparo.scan(DATA, [1], output="scan", **QUICK), set()
    keywords = {"output": "scan", "resume": True, "callback": lambda p: ranks.add(p.rank)}
    assert mpiparo.scan(DATA, [1, 2], **keywords, **QUICK).rows[0] == first.rows[0]
    assert ranks == {2}


def test_a_scan_that_died_does_not_pass_for_complete():
    with pytest.raises(ZeroDivisionError):
        mpiparo.scan(DATA, [1, 2], output="scan", callback=lambda p: 1 / (2 - p.rank), **QUICK)
    stored = mpiparo.load_scan("scan")
    assert (len(stored.rows), stored.stop_reason) == (1, "interrupted")


def test_ctrl_c_leaves_the_rows_so_far():
    def interrupt(progress):
        if progress.rank == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(mpiparo.Interrupted) as caught:
        mpiparo.scan(DATA, [1, 2], callback=interrupt, **QUICK)
    assert [row.rank for row in caught.value.result.rows] == [1]


def test_only_force_replaces_a_scan_and_then_all_of_it(tmp_path):
    mpiparo.scan(DATA, [1, 2], output=tmp_path, **QUICK)
    (tmp_path / "rank-notes.h5").touch()
    with pytest.raises(InputError, match="holds a scan already"):
        mpiparo.scan(DATA, [1], output=tmp_path, **QUICK)
    with pytest.raises(InputError, match="cannot read"):
        mpiparo.scan("absent.h5", [1], output=tmp_path, force=True)
    assert len(mpiparo.load_scan(tmp_path).rows) == 2
    mpiparo.scan(2 * DATA, [1], output=tmp_path, force=True, **QUICK)
    assert {path.name for path in tmp_path.glob("*.h5")} == {"rank-1.h5", "rank-notes.h5"}
    assert not list(tmp_path.glob("checkpoints/rank-2*"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ranks": 3}, "such as range"),
        ({"ranks": []}, "such as range"),
        ({"ranks": "1-3"}, "such as range"),
        ({"ranks": [0, 1]}, "a rank is 0"),
        ({"ranks": [1, 10**9]}, "memory"),
        ({"held_out": 1}, "below 1"),
        ({"resume": True}, "needs the folder"),
        ({"output": ""}, "Give a path"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        mpiparo.scan(DATA, **{"ranks": [1]} | keywords)


def test_a_folder_without_a_scan_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no scan"):
        mpiparo.load_scan(tmp_path)
