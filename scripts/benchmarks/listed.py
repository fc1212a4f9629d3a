"""Sparse tensors, on one thread. The real ones are in the folder sparse/ of MPIPARO_SAMPLES.

python scripts/benchmarks/listed.py sweeps      # a sweep, and the default, beside pygenten
python scripts/benchmarks/listed.py counts      # a Poisson sweep
python scripts/benchmarks/listed.py poisson     # beside pygenten's GCP and pyttb's cp_apr
python scripts/benchmarks/listed.py memory      # reading names; growth with the entries
python scripts/benchmarks/listed.py completion  # 10000³ from 2 million entries
mpiexec -n 2 python scripts/benchmarks/listed.py parallel
"""

import argparse
import itertools
import json
import logging
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from losses import time_to, timed
from scipy.sparse import coo_array
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.formats.readers import open_tensor
from mpiparo.kernels.rebuild import entries_at

RANK = 16


def path_of(name: str) -> Path:
    return Path(os.environ.get("MPIPARO_SAMPLES", "."), "sparse", f"{name}.tns.gz")


def sample(name: str) -> Any:
    with open_tensor(path_of(name)) as source:
        indices, values = source.listing.read(slice(0, source.listing.count))
    return coo_array((values, tuple(indices)), shape=source.shape)


def sweep_seconds(data: Any, count: int = 8, **options: Any) -> float:
    fit = mpiparo.decompose(data, RANK, **{"method": "als"} | options, max_iter=count, tol=0)
    return float(np.median(np.diff(fit.history.seconds)))


def for_pyttb(data: Any) -> Any:
    import pyttb

    places = np.stack(data.coords, axis=1).astype(np.int64)
    return pyttb.sptensor(places, data.data[:, None], data.shape, copy=False)


def for_genten(data: Any) -> Any:
    import pygenten

    return pygenten.Sptensor(data.shape, np.stack(data.coords, axis=1).astype(np.int64), data.data)


def from_genten(model: Any) -> Any:
    import pygenten

    return pygenten.make_ttb_ktensor(model, copy=True)


def measures(data: Any, model: Any) -> tuple[float, float]:
    """A ktensor's relative error, and half its Poisson deviance."""
    weights, factors, y = model.weights, model.factor_matrices, data.data
    x = entries_at(weights, factors, np.transpose(data.coords))
    energy = weights @ np.prod([factor.T @ factor for factor in factors], axis=0) @ weights
    total = weights @ np.prod([factor.sum(axis=0) for factor in factors], axis=0)
    deviance = y @ np.log(y / np.maximum(x, 1e-10)) - y.sum() + total
    return math.sqrt(1 + (energy - 2 * y @ x) / (y @ y)), deviance


def sweeps(arguments: argparse.Namespace) -> None:
    import pygenten

    for name in arguments.names or ["names", "flights"]:
        data, rows = sample(name), []
        theirs = for_genten(data)
        for seed in range(1, 1 + arguments.seeds):
            options = {"rank": RANK, "maxiters": 50, "tol": 0, "seed": seed, "printitn": 0}
            (model, _, course), seconds = timed(partial(pygenten.cp_als, theirs, **options))
            each = (course.lastEntry().cum_time - course[0].cum_time) / (course.size() - 1)
            goal = measures(data, from_genten(model))[0]
            fit = mpiparo.decompose(data, RANK, rng=seed, time_limit=2 * seconds + 1)
            soon = time_to(goal, fit.history.relative_error, fit)
            rows.append(
                (
                    1e3 * sweep_seconds(data),
                    1e3 * each,
                    goal,
                    seconds,
                    soon,
                    seconds / soon,
                    fit.relative_error,
                )
            )
        print(
            "{}: {:.0f} ms a sweep, pygenten {:.0f}. Its error {:.6f} after {:.3g} s; ours there "
            "after {:.3g} s, {:.1f} times sooner, and then at {:.6f}".format(
                name, *np.median(rows, axis=0)
            ),
            flush=True,
        )


def counts(arguments: argparse.Namespace) -> None:
    for name in arguments.names or ["names", "flights"]:
        data = sample(name)
        each = [sweep_seconds(data, 4, loss="poisson", rng=k) for k in range(arguments.seeds)]
        print(f"{name}: {1e3 * np.median(each):.0f} ms a Poisson sweep", flush=True)


def poisson(arguments: argparse.Namespace) -> None:
    import pygenten
    import pyttb

    for name in arguments.names or ["flights"]:
        data, limit = sample(name), arguments.limit
        fit = mpiparo.decompose(data, RANK, loss="poisson", time_limit=limit / 2)
        print(f"{name}: mpiparo {fit.objective:,.0f} after {fit.seconds:.3g} s ({fit.stop_reason})")
        sgd = {"type": "poisson", "seed": 1, "printitn": 0}
        # One epoch of its default 1000 steps takes five minutes.
        sgd |= {"maxiters": arguments.epochs, "epoch_iters": 20}
        for title, peer in {
            "gcp_sgd": partial(pygenten.gcp_sgd, for_genten(data), rank=RANK, **sgd),
            "cp_apr": partial(pyttb.cp_apr, for_pyttb(data), RANK, stoptime=limit),
        }.items():
            found, seconds = timed(peer)
            goal = measures(data, found[0] if title == "cp_apr" else from_genten(found[0]))[1]
            soon = time_to(goal, fit.history.objective, fit)
            print(
                f"  {title}: {goal:,.0f} after {seconds:.3g} s; "
                f"ours {seconds / soon:.1f} times sooner",
                flush=True,
            )


def _measured(path: Path, *flags: str) -> tuple[dict[str, Any], float, float]:
    """A command's facts, its seconds, and its peak memory in bytes."""
    began = time.perf_counter()
    command = [
        sys.executable,
        "-m",
        "mpiparo",
        flags[0],
        str(path),
        *flags[1:],
        "--json",
        "--quiet",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        facts = json.load(job.stdout)
        peak = 1024 * os.wait4(job.pid, 0)[2].ru_maxrss
    return facts, time.perf_counter() - began, peak


def memory(arguments: argparse.Namespace) -> None:
    fit = "decompose", "--rank", str(RANK), "--max-iter", "15"
    facts, seconds, _ = _measured(path_of("names"), "info")
    peak = _measured(path_of("names"), *fit)[2]
    print(
        f"names: `info` takes {seconds:.2g} s, a fit {peak / facts['entries']:.0f} bytes an entry"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.npz")
        for count in 5_000_000, 50_000_000:
            subprocess.run([sys.executable, __file__, "write", str(path), str(count)], check=True)
            _, seconds, peak = _measured(path, *fit[:-1], "3", "--method", "als")
            print(f"{count} entries: {seconds:.3g} s, {peak / 1e6:.0f} MB", flush=True)


def write(arguments: argparse.Namespace) -> None:
    """Random entries, in a process of their own, whose memory then does not count."""
    from scipy.sparse import save_npz

    path, count, shape = arguments.names[0], int(arguments.names[1]), (100_000, 20_000, 1000)
    rng = np.random.default_rng(0)
    places = tuple(rng.integers(size, size=count, dtype=np.int32) for size in shape)
    save_npz(path, coo_array((rng.random(count), places), shape=shape), compressed=False)


def completion(arguments: argparse.Namespace) -> None:
    for seed, noise in itertools.product(range(arguments.seeds), (0, 0.1)):
        rng = np.random.default_rng(1000 + seed)
        factors = [1 + rng.standard_normal((10_000, 5)) for _ in range(3)]
        places = np.unique(rng.integers(10_000, size=(2_100_000, 3)), axis=0)
        given, hidden = np.split(rng.permutation(places), [2_000_000])
        exact, truth = (entries_at(np.ones(5), factors, part) for part in (given, hidden))
        deviation = noise * np.sqrt(np.mean(exact**2))
        values = exact + deviation * rng.standard_normal(len(exact))
        data = coo_array((values, tuple(given.T)), shape=(10_000,) * 3)
        fit, seconds = timed(partial(mpiparo.decompose, data, 5, absent="missing", rng=seed))
        measured = truth + deviation * rng.standard_normal(len(truth))
        error = np.linalg.norm(fit.at(hidden) - measured) / np.linalg.norm(truth)
        print(
            f"noise {noise}: hidden entries to {error:.3g} in {seconds:.3g} s, {fit.stop_reason} "
            f"after {fit.n_iter} sweeps",
            flush=True,
        )


def parallel(arguments: argparse.Namespace) -> None:
    """The ceiling is the throughput of two such fits at once, over that of one alone."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    for name in arguments.names or ["names", "flights"]:
        data, rows = sample(name), []
        for _ in range(arguments.seeds):
            alone = sweep_seconds(data) if comm.rank == 0 else 0
            waiting = comm.Ibarrier()
            while not waiting.Test():
                time.sleep(0.05)
            both = comm.allreduce(sweep_seconds(data), MPI.MAX)
            rows.append(
                (comm.size * alone / both, both / comm.size / sweep_seconds(data, comm=comm))
            )
        if comm.rank == 0:
            print("{}: {:.0%} of a ceiling of {:.2f}".format(name, *np.median(rows, axis=0)[::-1]))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = {
        task.__name__: task
        for task in (sweeps, counts, poisson, memory, write, completion, parallel)
    }
    parser.add_argument("task", choices=tasks)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=30, help="seconds for cp_apr")
    parser.add_argument("--epochs", type=int, default=8, help="of 20 steps, for gcp_sgd")
    arguments = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_PROC_BIND": "false"}
    logging.disable()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        tasks[arguments.task](arguments)


if __name__ == "__main__":
    main()
