"""Losses and constraints, beside pyttb and TensorLy, on one thread.

The columns of the comparisons are those of peers.py. The objective is half the deviance.

    python scripts/benchmarks/losses.py answers [FAMILY ...]   # the planted models of goals.py
    python scripts/benchmarks/losses.py whole --seeds 5        # beside gcp_opt, cp_apr and TensorLy
    python scripts/benchmarks/losses.py constraints            # beside constrained_parafac
    python scripts/benchmarks/losses.py spikes                 # amino acids with outliers
"""

import argparse
import contextlib
import dataclasses
import importlib
import io
import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import goals
import numpy as np
from cases import MEASURED, Case
from contenders import (
    OURS,
    SETTINGS,
    TIE,
    Run,
    Stopwatch,
    mpiparo_with,
    print_header,
    print_rows,
    print_settings,
    run,
    run_starts,
    tensorly_fit,
)
from scipy.special import xlogy
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.arrays import Array

STARTS = 3
LBFGSB_STEPS = 1000
# Left to converge, cp_apr goes on for many minutes. Its `pdnr` was slower, and `pqnr` failed.
APR_SWEEPS = 30
ADMM_SWEEPS = 1000


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        found = work()
    return found, time.perf_counter() - began


def time_to(goal: float, course: Array, result: mpiparo.Result) -> float:
    reached = np.flatnonzero(course <= goal * (1 + TIE))
    return float(result.history.seconds[reached[0]]) if len(reached) else math.inf


def answers(arguments: argparse.Namespace) -> None:
    for name in arguments.names or goals.GOALS:
        rows = []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            problem = goals.planted(name, seed)
            fit = mpiparo.decompose(problem.tensor, problem.rank, **problem.options)
            right = fit.objective <= problem.allowed()
            rows.append((right, not (right or fit.warnings), fit.seconds))
        right, silent, _ = np.sum(rows, axis=0)
        cells = len(rows), right, silent, 1e3 * np.median(rows, axis=0)[2]
        print(f"| {name} | {' | '.join(f'{cell:.0f}' for cell in cells)} |", flush=True)


def _gcp_opt(y: Array, rank: int, loss: str, seed: int) -> Run:
    import pyttb
    from pyttb.gcp.fg_setup import setup
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    np.random.seed(seed)  # noqa: NPY002
    data = pyttb.tensor(y)
    kind = Objectives.POISSON if loss == "poisson" else Objectives.BERNOULLI_LOGIT
    function, gradient, bound = setup(kind, data)
    saturated = (y - xlogy(y, y)).sum() if loss == "poisson" else 0

    def noted(y: Array, x: Array) -> Array:
        entries = function(y, x)
        watch.note(entries.sum() - saturated)
        return entries

    watch = Stopwatch()
    model = pyttb.gcp_opt(data, rank, (noted, gradient, bound), LBFGSB(maxiter=LBFGSB_STEPS))[0]
    seconds = watch.read()
    return Run(seconds, function(y, model.full().data).sum() - saturated, watch.curve)


def _cp_apr(y: Array, rank: int, _: str, seed: int) -> Run:
    """It keeps no objectives, so its model is copied as each sweep begins, and measured later."""
    import pyttb

    module = importlib.import_module("pyttb.cp_apr")
    calculate_pi, models = module.calculate_pi, []

    def noted(data: Any, model: Any, rank: int, mode: int, order: int) -> Array:
        if mode == 0:
            models.append((watch.read(), model.copy()))
        return calculate_pi(data, model, rank, mode, order)

    def objective(model: Any) -> float:
        x = model.full().data
        return float((xlogy(y, y / np.maximum(x, 1e-10)) - y + x).sum())

    np.random.seed(seed)  # noqa: NPY002
    data = pyttb.tensor(y)
    with mock.patch.object(module, "calculate_pi", noted):
        watch = Stopwatch()
        model = pyttb.cp_apr(data, rank, maxiters=APR_SWEEPS, printitn=0)[0]
        seconds = watch.read()
    return Run(seconds, objective(model), [(moment, objective(m)) for moment, m in models])


def _ours(y: Array, rank: int, loss: str, seed: int) -> Run:
    watch = Stopwatch()
    fit = mpiparo.decompose(y, rank, loss=loss, rng=seed)
    curve = zip(fit.history.seconds, np.maximum(fit.history.objective, fit.objective), strict=True)
    return Run(watch.read(), fit.objective, list(curve))


def _whole_cases() -> Iterator[tuple[str, Array, int, str]]:
    from tlviz.data import load_oslo_city_bike

    rng, bikes = np.random.default_rng(3000), load_oslo_city_bike().values.astype(float)
    for shape, rank in ((120, 90, 55), 7), ((40, 30, 25, 20), 5):
        title = "×".join(map(str, shape))
        rates = goals.full([rng.gamma(0.7, size=(size, rank)) for size in shape])
        yield f"{title} counts", 1.0 * rng.poisson(rates), rank, "poisson"
        signal = goals.full([rng.standard_normal((size, rank)) for size in shape])
        yield f"{title} binary", 1.0 * (rng.logistic(size=shape) < signal), rank, "bernoulli"
        noisy = signal + 0.5 * rng.standard_normal(shape)
        gappy = np.where(rng.random(shape) < 0.4, np.nan, noisy)
        yield f"{title}, 40% missing", gappy, rank, "squares"
    yield "Oslo bikes by month and hour", bikes.sum(axis=3).reshape(270, 24, 24), 5, "poisson"
    busy = bikes[:, 1].sum(axis=2) > np.median(bikes[:, 1].sum(axis=2), axis=(1, 2), keepdims=True)
    yield "Busier than the station's median", 1.0 * busy, 3, "bernoulli"
    yield "Any bike in an hour of June", 1.0 * (bikes[:, 1, 5] > 0), 3, "bernoulli"


def _tensorly(y: Array, rank: int, _: str, seed: int) -> Run:
    found = run(
        tensorly_fit("parafac", "random", linesearch=True), y, Case("", np.empty, rank), seed
    )
    return dataclasses.replace(found, error=found.error**2 * np.nansum(y**2) / 2)


def whole(arguments: argparse.Namespace) -> None:
    """Whole default runs, beside one start of each peer."""
    rivals = {"poisson": [_gcp_opt, _cp_apr], "bernoulli": [_gcp_opt], "squares": [_tensorly]}
    print("| Data | R | Seconds | Peer | Its seconds | Ratio | Its excess: median | least |")
    for title, y, rank, loss in _whole_cases():
        tools = _ours, *rivals[loss]
        for fit in tools:
            fit(np.ascontiguousarray(y[:8, :7, :8]), 2, loss, 0)
        seeds = range(arguments.first, arguments.first + arguments.seeds)
        runs = [[fit(y, rank, loss, seed) for fit in tools] for seed in seeds]
        figures = np.array([[(r.seconds, r.error) for r in row] for row in runs])
        (seconds, objective), *theirs = np.median(figures, axis=0)
        lowest = figures[:, 1:, 1].min(axis=0)
        for fit, (own, reached), best in zip(rivals[loss], theirs, lowest, strict=True):
            print(
                f"| {title} | {rank} | {seconds:.2g} | {fit.__name__[1:]} | {own:.2g} "
                f"| {own / seconds:.1f} | {reached / objective - 1:+.3%} "
                f"| {best / objective - 1:+.3%} |",
                flush=True,
            )


def _constraint_cases() -> Iterator[tuple[str, Array, int, dict[str, Any], dict[str, Any]]]:
    amino = MEASURED["amino"].make().reshape(5, 201, 61, order="F")
    yield "nonneg", amino, 3, {}, {}
    # Unimodality is left out: TensorLy's error stays above 0.29, even from a nonnegative fit.
    yield "smooth", amino, 3, {"constraints": {1: mpiparo.Smooth(1)}}, {"smoothness": {1: 1.0}}
    rng = np.random.default_rng(1000)
    factors = [rng.standard_normal((size, 6)) for size in (80, 70, 60)]
    factors[0] *= rng.random((80, 6)).argsort(axis=0) < 20
    tensor = goals.full(factors) + 0.2 * rng.standard_normal((80, 70, 60))
    yield (
        "sparse",
        tensor,
        6,
        {"constraints": {0: mpiparo.Sparse(0.75)}},
        {"hard_sparsity": {0: 120}},
    )


def constraints(arguments: argparse.Namespace) -> None:
    settings = (
        f"`constrained_parafac`, or `non_negative_parafac_hals` for nonneg, with "
        f"`n_iter_max={ADMM_SWEEPS}`. The best of an `svd` start and {STARTS - 1} random ones. "
        "Its smoothness is another penalty, and its sparsity counts over the whole factor."
    )
    print_settings({OURS: SETTINGS[OURS], "TensorLy": settings})
    print_header("error", arguments.seeds)
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    for name, y, rank, ours, theirs in _constraint_cases():
        case = Case(name, np.empty, rank, nonneg=name == "nonneg", sweeps=ADMM_SWEEPS)
        function = "non_negative_parafac_hals" if case.nonneg else "constrained_parafac"
        starts = [
            tensorly_fit(function, init, **theirs) for init in ["svd"] + ["random"] * (STARTS - 1)
        ]
        run(mpiparo_with(max_iter=5, **ours), y, case, 0)
        run(starts[0], y, dataclasses.replace(case, sweeps=2), 0)
        runs = {
            OURS: [run(mpiparo_with(**ours), y, case, seed) for seed in seeds],
            "TensorLy": [run_starts(starts, y, case, seed) for seed in seeds],
        }
        print_rows(name, runs, ".5f")


def spikes(arguments: argparse.Namespace) -> None:
    clean = MEASURED["amino"].make().reshape(5, 201, 61, order="F")
    truth = mpiparo.decompose(clean, 3).to_array()
    for loss in "squares", "huber", "absolute":
        distances = []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            rng = np.random.default_rng(seed)
            y = clean + (rng.random(clean.shape) < 0.05) * rng.uniform(
                0, 3 * clean.max(), clean.shape
            )
            model = mpiparo.decompose(y, 3, loss=loss, rng=seed).to_array()
            distances.append(np.linalg.norm(model - truth) / np.linalg.norm(truth))
        print(
            f"{loss}: {min(distances):.2%} to {max(distances):.2%} from the clean data's model",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = {task.__name__: task for task in (answers, whole, constraints, spikes)}
    parser.add_argument("task", choices=tasks)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        tasks[arguments.task](arguments)


if __name__ == "__main__":
    main()
