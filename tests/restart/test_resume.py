"""A stopped and resumed run is the undisturbed one, bit for bit."""

import numpy as np
import pytest

from tests.restart.common import CASES, Case, assert_identical, in_legs, noisy, stop_after


@pytest.mark.parametrize("name", CASES)
def test_every_stage_resumes_exactly(name, tmp_path):
    expected = CASES[name].run()
    # A run of one stage needs few stops, and one of several a stop in each.
    legs = 10 if len(set(expected.history.stage[1:])) > 1 else 3
    # The refit without outliers may take only two sweeps.
    length = 1 if name == "auto-outliers" else max(2, expected.n_iter // legs)
    result, stages = in_legs(CASES[name], tmp_path / "state.h5", length)
    assert_identical(result, expected)
    assert len(set(expected.history.stage[1:]) - set(stages)) <= (name == "auto-core")


@pytest.mark.parametrize("name", ["paro", "gn", "auto-core", "auto-attempts", "epc"])
def test_batches_of_starts_resume_exactly(name, tmp_path):
    options = {"starts": 5, "layout": "starts", "tol": 1e-3}
    result, stages = in_legs(CASES[name], tmp_path / "state.h5", 4, **options)
    assert stages
    assert_identical(result, CASES[name].run(**options))


def test_more_starts_than_a_batch_holds_resume_exactly(tmp_path):
    case = Case({"starts": 24, "layout": "starts", "tol": 1e-2}, noisy((30, 30, 30)))
    result, stages = in_legs(case, tmp_path / "state.h5", 9)
    assert stages
    assert_identical(result, case.run())


def test_a_borrowed_fortran_array_resumes_exactly(tmp_path):
    case = Case({"method": "paro", "max_iter": 6}, np.asfortranarray(noisy((70, 65, 60))))
    assert_identical(in_legs(case, tmp_path / "state.h5", 2)[0], case.run())


@pytest.mark.parametrize("name", ["paro", "auto-converging", "starts"])
def test_resuming_a_finished_run_repeats_its_result(name, tmp_path):
    options = {"checkpoint": tmp_path / "state.h5", "resume": True}
    first, seen = CASES[name].run(**options), []
    assert_identical(CASES[name].run(**options, callback=seen.append), first)
    assert not seen


def test_a_higher_iteration_limit_takes_a_run_further(tmp_path):
    case, options = CASES["paro"], {"checkpoint": tmp_path / "state.h5", "resume": True}
    case.run(**options, max_iter=10)
    seen = []
    assert_identical(case.run(**options, callback=seen.append), case.run())
    assert seen[0].iteration == 11


def test_a_periodic_checkpoint_survives_a_crash(tmp_path):
    def crash(progress):
        if progress.iteration == 9:
            raise ZeroDivisionError

    case, options = CASES["paro"], {"checkpoint": tmp_path / "state.h5", "resume": True}
    with pytest.raises(ZeroDivisionError):
        case.run(**options, checkpoint_every=0, callback=crash)
    seen = []
    assert_identical(case.run(**options, callback=seen.append), case.run())
    assert seen[0].iteration == 9


def test_a_fresh_seed_is_recalled(tmp_path):
    case, options = CASES["paro"], {"checkpoint": tmp_path / "state.h5", "resume": True}
    first = case.run(**options, rng=None, callback=stop_after(3))
    assert_identical(case.run(**options, rng=None), case.run(rng=first.seed))


def test_every_leg_under_a_spent_time_limit_makes_progress(tmp_path):
    case = Case({"method": "paro", "max_iter": 3})
    options = {"checkpoint": tmp_path / "state.h5", "resume": True, "time_limit": 0}
    legs = [case.run(**options) for _ in range(3)]
    assert [leg.stop_reason for leg in legs] == ["time_limit", "time_limit", "max_iter"]
    assert_identical(legs[-1], case.run())
