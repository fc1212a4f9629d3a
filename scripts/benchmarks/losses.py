"""Losses and constraints, beside pyttb and TensorLy, on one thread.

"Sooner" is a peer's run time over the time that mpiparo took to reach that peer's final objective.

    python scripts/benchmarks/losses.py answers [FAMILY ...]   # the planted models of goals.py
    python scripts/benchmarks/losses.py losses                 # beside gcp_opt and cp_apr
    python scripts/benchmarks/losses.py constraints            # beside constrained_parafac
    python scripts/benchmarks/losses.py spikes                 # amino acids with outliers
"""

import argparse
import contextlib
import io
import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import goals
import numpy as np
from cases import MEASURED
from scipy.special import xlogy
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.arrays import Array

TIE = 1e-5
# Left to its defaults, cp_apr goes on for many minutes.
_MOST_SECONDS = 20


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


def _loss_cases() -> Iterator[tuple[str, Array, int, str]]:
    from tlviz.data import load_oslo_city_bike

    bikes = load_oslo_city_bike().values.sum(axis=1)
    yield "Oslo bikes", bikes.reshape(270, 12, 168).astype(float), 8, "poisson"
    rng = np.random.default_rng(1000)
    rates = goals.full([rng.gamma(0.5, size=(size, 10)) for size in (80, 70, 60)])
    yield "Planted counts", rng.poisson(rates).astype(float), 10, "poisson"
    logits = goals.full([rng.standard_normal((size, 5)) for size in (80, 70, 60)])
    yield "Planted yes or no", 1.0 * (rng.logistic(size=logits.shape) < logits), 5, "bernoulli"


def _pyttb(name: str, y: Array, rank: int, loss: str, seed: int) -> tuple[float, float]:
    """Half the deviance of its model, and its seconds."""
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    np.random.seed(seed)  # noqa: NPY002
    data = pyttb.tensor(y)
    kind = Objectives.POISSON if loss == "poisson" else Objectives.BERNOULLI_LOGIT
    found, seconds = timed(
        lambda: (
            pyttb.cp_apr(data, rank, stoptime=_MOST_SECONDS)
            if name == "cp_apr"
            else pyttb.gcp_opt(data, rank, kind, LBFGSB())
        )
    )
    x = found[0].full().data
    if loss == "bernoulli":
        return (np.logaddexp(0, x) - y * x).sum(), seconds
    return (xlogy(y, y / np.maximum(x, 1e-10)) - y + x).sum(), seconds


def losses(arguments: argparse.Namespace) -> None:
    for title, y, rank, loss in _loss_cases():
        seeds = range(arguments.first, arguments.first + arguments.seeds)
        methods = {"mpiparo": "auto", "`paro --step overlap`": mpiparo.Paro(step="overlap")}
        ours = {
            name: [
                mpiparo.decompose(y, rank, loss=loss, method=m, rng=s, time_limit=10) for s in seeds
            ]
            for name, m in methods.items()
        }
        for name, fits in ours.items():
            objective, seconds = np.median([(fit.objective, fit.seconds) for fit in fits], axis=0)
            print(f"| {title}, R={rank} | {name} | {objective:,.0f} | {seconds:.3g} | | |")
        for peer in ("gcp_opt", "cp_apr")[: 1 + (loss == "poisson")]:
            runs = np.array([_pyttb(peer, y, rank, loss, seed) for seed in seeds])
            sooner = [
                np.median(
                    [
                        t / time_to(goal, f.history.objective, f)
                        for (goal, t), f in zip(runs, fits, strict=True)
                    ]
                )
                for fits in ours.values()
            ]
            objective, seconds = np.median(runs, axis=0)
            print(
                f"| | `{peer}` | {objective:,.0f} | {seconds:.3g} | "
                f"{sooner[0]:.1f} | {sooner[1]:.1f} |",
                flush=True,
            )


def _constraint_cases() -> Iterator[tuple[str, Array, int, dict[str, Any], dict[str, Any]]]:
    amino = MEASURED["amino"].make().reshape(5, 201, 61, order="F")
    yield "nonneg", amino, 3, {"nonneg": True}, {"non_negative": True}
    yield "unimodal", amino, 3, {"constraints": {1: "unimodal"}}, {"unimodality": {1: True}}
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
    from tensorly import cp_to_tensor
    from tensorly.decomposition import constrained_parafac

    for name, y, rank, ours, theirs in _constraint_cases():
        rows = []
        mpiparo.decompose(y, rank, max_iter=5, **ours)
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            model, seconds = timed(
                partial(constrained_parafac, y, rank, random_state=seed, **theirs)
            )
            error = np.linalg.norm(y - cp_to_tensor(model)) / np.linalg.norm(y)
            fit = mpiparo.decompose(y, rank, rng=seed, **ours)
            soon = time_to(error, fit.history.relative_error, fit)
            rows.append((fit.relative_error, fit.seconds, error, seconds, seconds / soon))
        print(
            "| {} | {:.5f} | {:.2g} | {:.5f} | {:.2g} | {:.1f} |".format(
                name, *np.median(rows, axis=0)
            )
        )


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
    tasks = {task.__name__: task for task in (answers, losses, constraints, spikes)}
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
