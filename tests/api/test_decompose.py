import dataclasses
import pickle
import signal

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import mpiparo
from mpiparo import Auto, GaussNewton, InputError, Paro
from tests.api.common import METHODS, assert_same_run, assert_sound, gaussian, planted, random_model

DATA = planted((5, 6, 4), 3, 0.1)
ENDLESS = {"tol": 0, "max_iter": 10**9}


@pytest.mark.parametrize("method", METHODS)
def test_the_record_of_a_run(method):
    result = mpiparo.decompose(DATA, 3, method=method, rng=7)
    assert_sound(result, DATA)
    assert (result.shape, result.rank, result.method, result.seed) == ((5, 6, 4), 3, method, 7)
    history = result.history
    np.testing.assert_array_equal(history.iteration, range(result.n_iter + 1))
    assert history.relative_error.min() == pytest.approx(result.relative_error)
    assert (np.diff([0, *history.seconds, result.seconds]) >= 0).all()
    np.testing.assert_array_equal(np.isfinite(history.gamma_r[1:]), history.stage[1:] == "paro")
    assert result.diagnostics.explained_variance == pytest.approx(1 - result.relative_error**2)


@pytest.mark.parametrize(("paro", "explores"), [(Paro(), False), (Paro(step="overlap"), True)])
def test_auto_explores_with_paro_only_if_it_has_settings(paro, explores):
    tensor = mpiparo.problems.matmul(2, 2, 2).tensor()
    stages = mpiparo.decompose(tensor, 7, method=Auto(paro=paro)).history.stage
    assert (stages[0], stages[-1]) == ("start", "gn")
    assert ("paro" in stages) == explores


def test_a_seed_repeats_a_run():
    def run(rng):
        return mpiparo.decompose(DATA, 3, rng=rng, max_iter=3)

    fresh = run(None)
    assert_same_run(run(fresh.seed), fresh, 0)
    assert_same_run(run(np.random.default_rng(1)), run(np.random.default_rng(1)), 0)
    assert len({run(rng).relative_error for rng in (0, 1, 2**200, None, None)}) == 5


def test_every_start_is_listed_and_does_not_depend_on_their_number():
    few, many = (mpiparo.decompose(DATA, 3, starts=n, max_iter=4, method="als") for n in (3, 700))
    assert [start.index for start in many.starts] == list(range(700))
    errors = [start.relative_error for start in many.starts]
    assert errors[:3] == pytest.approx([start.relative_error for start in few.starts])
    best = many.starts[np.argmin(errors)]
    assert (best.relative_error, best.iterations, best.match) == (many.relative_error, 4, 1)
    assert best.largest_weight == pytest.approx(many.weights[0])


@pytest.mark.parametrize("method", METHODS)
def test_a_target_error_ends_the_search(method):
    result = mpiparo.decompose(DATA, 3, method=method, starts=10_000, target_error=0.2)
    assert result.stop_reason == "target_error"
    assert result.relative_error <= 0.2
    assert len(result.starts) < 1000


@pytest.mark.timeout(10)
def test_more_starts_than_could_ever_run():
    result = mpiparo.decompose(DATA, 3, starts=10**8, time_limit=0)
    assert result.stop_reason == "time_limit"


@pytest.mark.parametrize("method", METHODS)
def test_a_looser_tolerance_stops_no_later(method):
    loose, tight = (mpiparo.decompose(DATA, 3, method=method, tol=tol) for tol in (1e-2, 1e-9))
    assert loose.stop_reason == tight.stop_reason == "converged"
    assert loose.n_iter <= tight.n_iter


@pytest.mark.parametrize(
    ("keywords", "reason", "warning"),
    [
        ({"max_iter": 2, "time_limit": np.inf}, "max_iter", "--max-iter"),
        ({"time_limit": 0, **ENDLESS}, "time_limit", "time limit"),
        ({"time_limit": 0.05, "starts": 3, **ENDLESS}, "time_limit", "time limit"),
    ],
)
def test_limits_give_a_model_and_a_warning(keywords, reason, warning):
    result = mpiparo.decompose(DATA, 3, **keywords)
    assert_sound(result, DATA)
    assert result.stop_reason == reason
    assert warning in repr(result)


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_sees_every_iteration_and_changes_nothing(method):
    seen = []
    keywords = {"method": method, "max_iter": 8, "tol": 0}
    result = mpiparo.decompose(DATA, 3, callback=lambda p: seen.append(p) or 42, **keywords)
    assert_same_run(result, mpiparo.decompose(DATA, 3, **keywords), 0)
    history = result.history
    rows = list(zip(history.iteration, history.relative_error, history.stage, strict=True))
    assert [(p.iteration, p.relative_error, p.stage) for p in seen] == rows[1:]
    assert seen[-1].best_error == pytest.approx(result.relative_error)


def test_a_callback_can_stop_the_run():
    result = mpiparo.decompose(DATA, 3, callback=lambda p: p.iteration == 3, **ENDLESS)
    assert (result.stop_reason, result.n_iter) == ("callback", 3)


def test_a_callbacks_failure_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        mpiparo.decompose(DATA, 3, callback=lambda _: 1 / 0)


def test_ctrl_c_leaves_the_best_model_so_far():
    with pytest.raises(mpiparo.Interrupted) as caught:
        mpiparo.decompose(DATA, 3, callback=lambda _: signal.raise_signal(signal.SIGINT), **ENDLESS)
    assert_sound(pickle.loads(pickle.dumps(caught.value)).result, DATA)


def test_the_library_is_silent_and_leaves_no_trace(capfd, tmp_path, monkeypatch):
    def state():
        legacy = np.random.get_state()[1].tobytes()  # noqa: NPY002
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        return legacy, threads, np.geterr(), signal.getsignal(signal.SIGINT), [*tmp_path.iterdir()]

    monkeypatch.chdir(tmp_path)
    mpiparo.decompose(DATA, 3, starts=2, max_iter=2)
    before = state()
    mpiparo.decompose(DATA, 3, starts=2, max_iter=2, rng=None)
    mpiparo.best_rank1(DATA)
    mpiparo.scan(DATA, [1], max_iter=2)
    assert state() == before
    assert capfd.readouterr() == ("", "")


@given(
    st.lists(st.integers(1, 5), min_size=2, max_size=4),
    st.integers(1, 4),
    st.sampled_from(METHODS),
    st.integers(-900, 900),
)
def test_a_power_of_two_scales_only_the_weights(shape, rank, method, exponent):
    data = gaussian(shape)
    plain, scaled = (
        mpiparo.decompose(np.ldexp(data, power), rank, method=method, max_iter=3)
        for power in (0, exponent)
    )
    np.testing.assert_allclose(np.ldexp(scaled.weights, -exponent), plain.weights, rtol=1e-9)
    np.testing.assert_allclose(np.vstack(scaled.factors), np.vstack(plain.factors), atol=1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rank": 0}, "rank is 0"),
        ({"rank": 2.0}, "rank is 2.0"),
        ({"rank": True}, "rank is True"),
        ({"rank": 10**9}, "memory.*a lower rank"),
        ({"method": "ALS"}, "Choose one of auto, paro, als, gn"),
        ({"method": Paro}, "method is"),
        ({"nonneg": [3]}, "mode 3"),
        ({"nonneg": [-1]}, "mode is -1"),
        ({"nonneg": np.array(1)}, "list of modes"),
        ({"nonneg": "all"}, "names mode 'all'"),
        ({"nonneg": True, "method": "gn"}, "--method gn does not support --nonneg"),
        ({"nonneg": True, "init": "epc"}, "--init epc does not support --nonneg"),
        ({"nonneg": True, "method": Paro(rank1="roro")}, "--rank1 roro does not support"),
        ({"nonneg": True, "method": Auto(paro=Paro(rank1="r1lm"))}, "--rank1 r1lm does not"),
        ({"init": "hosvd"}, "no such file.*svd"),
        ({"init": random_model((5, 6, 4), 2)}, "start has rank 2"),
        ({"init": random_model((5, 4, 6), 3)}, "shape 5x4x6, but the tensor is 5x6x4"),
        ({"rng": -1}, "seed is -1"),
        ({"rng": np.random.SeedSequence(0)}, "numpy.random.Generator"),
        ({"starts": 0}, "starts is 0"),
        ({"starts": 10**20}, "at most"),
        ({"max_iter": -1}, "max_iter is -1"),
        ({"tol": np.nan}, "tol is nan"),
        ({"tol": True}, "tol is True"),
        ({"tol": 10**400}, "finite number"),
        ({"target_error": -1}, "target_error is -1"),
        ({"time_limit": "1h"}, "time_limit is '1h'"),
        ({"dataset": 3}, "dataset is 3"),
        ({"missing_value": "NA"}, "missing_value is 'NA'"),
        ({"missing_value": 10**400}, "Give a number"),
        ({"dtype": np.float16}, "float64, float32"),
        ({"dtype": "f8,,"}, "float64, float32"),
        ({"layout": "rows"}, "layout is 'rows'"),
        ({"resume": True}, "--checkpoint"),
        ({"checkpoint": True}, "checkpoint is True. Give a path"),
        ({"checkpoint": ""}, "checkpoint is ''. Give a path"),
        ({"callback": 3}, "callback is 3"),
        ({"comm": "world"}, "communicator"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused_arguments(keywords, message):
    with pytest.raises(InputError, match=message):
        mpiparo.decompose(DATA, **{"rank": 3} | keywords)


@pytest.mark.parametrize(
    ("options", "name", "value"),
    [
        (Paro, "rank1", "svd"),
        (Paro, "schedule", "never"),
        (Paro, "gamma_r", 0),
        (Paro, "period", 0),
        (Paro, "eta", 0.5),
        (GaussNewton, "linear_solver", "qr"),
        (Auto, "paro", "roro"),
    ],
)
def test_options_are_checked_and_frozen(options, name, value):
    with pytest.raises(InputError, match=f"{name} is"):
        options(**{name: value})
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(options(), name, value)
