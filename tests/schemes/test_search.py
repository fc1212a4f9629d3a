"""What the search finds, what it says when it finds nothing, and how it is resumed."""

import os
import shutil
import signal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import mpiparo
from mpiparo import InputError, find_scheme
from mpiparo.schemes import findings, runner, worker
from tests.schemes.cases import (
    COMPLEX,
    DERIVATIVE,
    QUATERNIONS,
    after,
    assert_scheme_of,
    found,
    matmul,
    polynomials,
    quadratic,
)


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    """A callback then sees every step, so that no outcome depends on the machine's speed."""
    monkeypatch.setattr(runner, "SLICE_SECONDS", 0.0)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(worker, "PATIENT_SOLUTIONS", 2)


@pytest.mark.parametrize(
    ("tensor", "rank"),
    [
        pytest.param(matmul(3, 3, 3), 23, id="333"),
        pytest.param(COMPLEX, 3, id="complex"),
        pytest.param(polynomials(2), 3, id="karatsuba"),
        pytest.param(QUATERNIONS, 8, id="quaternions"),
        pytest.param(np.pad(matmul(2, 2, 2), 1), 7, id="zero slices"),
        pytest.param(COMPLEX[[0, 1, 1]][:, [0, 1, 0]][..., [1, 1, 0]], 3, id="repeated slices"),
    ],
)
def test_ternary_schemes(tensor, rank):
    search = find_scheme(tensor, rank)
    assert_scheme_of(tensor, search.scheme)
    assert (search.scheme.rank, search.relative_error, search.stop_reason) == (rank, 0, "converged")
    assert set(search.scheme.coefficients) <= {-1, 0, 1}


@pytest.mark.parametrize(
    ("tensor", "rank"),
    [(polynomials(3), 5), (quadratic(4), 2), (1001 * COMPLEX, 3)],
    ids=["toom", "rigid", "scaled"],
)
def test_other_coefficients_are_accepted_after_a_while(impatient, tensor, rank):
    search = find_scheme(tensor, rank)
    assert_scheme_of(tensor, search.scheme)
    assert (search.scheme.ternary, search.stop_reason) == (False, "converged")
    assert search.solutions >= 3


def test_count_keeps_the_fewest_additions(monkeypatch):
    seen, exact_scheme = [], worker.exact_scheme

    def watched(target, terms):
        seen.append((yield from exact_scheme(target, terms)))
        return seen[-1]

    monkeypatch.setattr(worker, "exact_scheme", watched)
    search = find_scheme((2, 2, 3), 11, count=6)
    assert_scheme_of(matmul(2, 2, 3), search.scheme)
    additions = [scheme.additions for scheme in seen if scheme is not None and scheme.ternary]
    assert search.schemes == len(list(filter(None, seen))) == 6
    assert search.scheme.additions == min(additions) < max(additions)


def test_smaller_fractions_beat_fewer_additions_and_renew_the_patience():
    one = [[[1]]]
    halves = mpiparo.Scheme(one, [[2]], [[1]], [[Fraction(1, 2)]])
    longer = mpiparo.Scheme(one, [[1]] * 3, [[1]] * 3, [[1], [1], [-1]])
    first = findings.Findings(best=halves, schemes=1, waited=0.5)
    assert not first.suffice(1)
    assert first.updated([first]).suffice(2)
    total = first.updated([findings.Findings(best=longer, schemes=1), first])
    assert (total.best, total.waited, total.schemes) == (longer, 0, 3)


@pytest.mark.parametrize(
    ("tensor", "rank", "border", "errors", "words"),
    [
        (matmul(2, 2, 2), 6, False, (0.353, 0.354), "does not look like border rank"),
        (DERIVATIVE, 2, True, (1e-9, 1e-2), "looks like border rank"),
    ],
)
def test_no_scheme(tensor, rank, border, errors, words):
    search = find_scheme(tensor, rank, callback=after(33))
    assert (search.scheme, search.border_rank, search.stop_reason) == (None, border, "callback")
    assert errors[0] < search.relative_error < errors[1]
    assert words in repr(search)
    assert "proves nothing" in repr(search)


def test_an_irrational_solution_is_no_scheme():
    search = find_scheme(quadratic(2), 2, callback=lambda search: search.solutions >= 2)
    assert search.scheme is None
    assert search.relative_error < 1e-10
    assert "irrational" in repr(search)


def test_the_time_limit():
    search = find_scheme((2, 2, 2), 6, time_limit=0)
    assert (search.scheme, search.stop_reason, search.border_rank) == (None, "time_limit", None)


def test_a_result_is_made_exact():
    result = mpiparo.decompose(3 * matmul(2, 2, 2), 7, starts=4, target_error=1e-4)
    search = find_scheme(3 * matmul(2, 2, 2), init=result, callback=lambda s: s.schemes > 0)
    assert_scheme_of(3 * matmul(2, 2, 2), search.scheme)
    assert (search.scheme.rank, search.rounds) == (7, 0)


@pytest.mark.parametrize(
    ("tensor", "rank", "border"),
    [(matmul(2, 2, 2), 6, False), (DERIVATIVE, 2, True), (quadratic(2), 2, False)],
    ids=["inexact", "border", "irrational"],
)
def test_a_result_that_cannot_be_made_exact(impatient, tensor, rank, border):
    search = find_scheme(tensor, init=mpiparo.decompose(tensor, rank, max_iter=100))
    assert (search.scheme, search.stop_reason, search.border_rank) == (None, "stalled", border)


def test_a_scheme_as_the_start_is_kept():
    scheme = found((2, 2, 2), 7)
    assert find_scheme((2, 2, 2), init=scheme).scheme.formulas() == scheme.formulas()


def test_a_scheme_of_another_tensor_is_not_believed():
    tensor = matmul(2, 2, 2)
    tensor[0, 0, 0] = -1
    search = find_scheme(tensor, init=found((2, 2, 2), 7), callback=lambda search: True)
    assert search.scheme is None


@pytest.mark.parametrize("pause", [after(2), lambda s: s.schemes == 1], ids=["chains", "rounding"])
def test_a_resumed_search_ends_as_an_unbroken_one(tmp_path, pause):
    run = {"data": COMPLEX, "rank": 3, "count": 3, "checkpoint": tmp_path / "search.h5"}
    assert find_scheme(**run, callback=pause).stop_reason == "callback"
    resumed, whole = find_scheme(**run, resume=True), find_scheme(**run, force=True)
    assert resumed.scheme.formulas() == whole.scheme.formulas()
    assert (resumed.rounds, resumed.solutions) == (whole.rounds, whole.solutions)


def test_a_checkpoint_of_format_1_from_two_processes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data/hunt-1.h5", tmp_path)
    stored = find_scheme(COMPLEX, 3, checkpoint=path, resume=True)
    more = find_scheme(COMPLEX, 3, count=stored.schemes + 1, checkpoint=path, resume=True)
    assert_scheme_of(COMPLEX, stored.scheme)
    assert more.schemes == stored.schemes + 1
    assert more.seconds > stored.seconds > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resume": False}, "exists already"),
        ({"rank": 4}, "rank was 3 and is now 4"),
        ({"rng": 1}, "seed was 0 and is now 1"),
        ({"data": -COMPLEX}, "values"),
    ],
)
def test_a_checkpoint_of_another_search_is_left_alone(tmp_path, change, message):
    path = tmp_path / "search.h5"
    run = {"data": COMPLEX, "rank": 3, "checkpoint": path, "resume": True, "time_limit": 0}
    find_scheme(**run)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        find_scheme(**run | change)
    assert path.read_bytes() == before


def test_ctrl_c_keeps_what_was_found():
    def press(search):
        if search.schemes == 1:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(mpiparo.Interrupted) as caught:
        find_scheme(COMPLEX, 3, count=1000, callback=press)
    assert_scheme_of(COMPLEX, caught.value.result.scheme)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        ((2, 2), {}, "2 matrix sizes"),
        ((2, 2, 0), {}, "a matrix size is 0"),
        ((2, 2, 2.5), {}, "a matrix size is 2.5"),
        ((9999, 9999, 9999), {}, "too large"),
        ((5, 5, 5), {"rank": 120}, "9000 coefficients"),
        ((2, 2, 2), {"rank": 3}, "Give at least 4"),
        ((2, 2, 2), {"rank": 9}, "Give at most 8"),
        ((2, 2, 2), {"rank": None}, "Add --rank"),
        ((2, 2, 2), {"count": 0}, "count is 0"),
        ((2, 2, 2), {"resume": True}, "Add --checkpoint"),
        ((2, 2, 2), {"dataset": "x"}, "--dataset is for a file"),
        ((2, 2, 2), {"init": [np.ones((4, 6))] * 3}, "--init has 6"),
        ((2, 2, 2), {"init": [np.ones((3, 7))] * 3}, "shape 3x3x3"),
        ((2, 2, 2), {"init": [np.full((4, 7), 1e50)] * 3}, "has not diverged"),
        (np.ones((2, 2)), {}, "2 modes"),
        (COMPLEX / 2, {}, r"0.5 at \(0, 0, 0\)"),
        (COMPLEX * 10**7, {}, "at most"),
        (COMPLEX * np.nan, {}, "missing"),
        (COMPLEX * 0, {}, "all zero"),
    ],
)
def test_refusals(data, keywords, message):
    with pytest.raises(InputError, match=message):
        find_scheme(data, **{"rank": 7} | keywords)
