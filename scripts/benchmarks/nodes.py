"""PARO beside the other methods, where it could lead: at high ranks, and over a slow link.

    [mpiexec -n 2] python scripts/benchmarks/nodes.py methods FILE --rank R  # errors after a time
    .ci/cluster.d/sandbox python scripts/benchmarks/nodes.py link FILE --rank R --rate 100mbit
    python scripts/benchmarks/nodes.py losses      # above rank 100, beside sweeps
    python scripts/benchmarks/nodes.py projection  # the model of `plan`, for many nodes

`link` runs `methods` on the two hosts of the cluster tests, with their link slowed down.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mpiparo
from mpiparo import defaults
from mpiparo.data.layouts import Job, Machine, estimate

METHODS = {
    "auto": "auto",
    "als": "als",
    **{f"paro, {form}": mpiparo.Paro(step="overlap", residue=form) for form in defaults.RESIDUES},
}


def methods(arguments: argparse.Namespace) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    for name, method in METHODS.items():
        options = {"method": method, "layout": "components", "time_limit": arguments.seconds}
        fit = mpiparo.decompose(arguments.file, arguments.rank, **options, comm=comm)
        each = 1e3 * np.median(np.diff(fit.history.seconds))
        if comm.rank == 0:
            print(f"{name}: {each:.0f} ms an iteration, error {fit.relative_error:.4f}", flush=True)


def link(arguments: argparse.Namespace) -> None:
    sys.path.append(str(Path(__file__).parents[2]))
    from tests.cluster.hosts import ADDRESSES, two_hosts

    limit = "root", "tbf", "rate", arguments.rate, "burst", "64kb", "latency", "100ms"
    job = [str(Path(arguments.file).resolve()), f"--rank={arguments.rank}"]
    job = [sys.executable, __file__, "methods", *job, f"--seconds={arguments.seconds}"]
    with tempfile.TemporaryDirectory() as folder, two_hosts(Path(folder)) as hosts:
        for host in ADDRESSES if arguments.rate else ():
            subprocess.run(
                [*hosts.on(host), "tc", "qdisc", "add", "dev", "wire", *limit], check=True
            )
        subprocess.run(list(map(str, [*hosts.mpiexec(), *job])), check=True)


def losses(arguments: argparse.Namespace) -> None:
    from cases import HIGH_RANK, indian_pines

    rng, kernel = np.random.default_rng(0), HIGH_RANK["64"].make()
    rates = np.einsum("ir,jr,kr->ijk", *rng.gamma(0.3, size=(3, 60, 120)), optimize=True)
    cases = {
        "kernel, R=150, weights": (kernel, 150, {"entry_weights": rng.gamma(2, size=kernel.shape)}),
        "60³ counts, R=120": (rng.poisson(3 * rates), 120, {"loss": "poisson"}),
        "Indian Pines, R=120, Huber": (
            indian_pines(),
            120,
            {"loss": "huber", "keep_outliers": True},
        ),
    }
    for title, (y, rank, options) in cases.items():
        for method in "auto", "paro, dense":
            how = {"method": METHODS[method], "time_limit": arguments.seconds}
            fit = mpiparo.decompose(y, rank, **how, **options)
            print(f"{title}, {method}: {fit.objective:.6g} after {fit.seconds:.3g} s", flush=True)


def projection(_: argparse.Namespace) -> None:
    print("| Layout | Residue | GiB a node | Sent | 1 node | 100 nodes | 1,000 nodes |")
    for layout, form in itertools.product(("components", "slabs"), defaults.RESIDUES):
        job = Job(shape=(1000,) * 3, rank=1000, form=form)
        one, *many = (
            estimate(job, Machine(nodes=nodes, processes_per_node=32), layout)
            for nodes in (1, 100, 1000)
        )
        cells = [
            f"{cost.seconds_per_iteration:.2g} s, "
            f"{one.seconds_per_iteration / cost.seconds_per_iteration / nodes:.1%}"
            for cost, nodes in zip(many, (100, 1000), strict=True)
        ]
        sizes = (
            f"{many[0].memory_per_node / 2**30:.2g} | {many[0].bytes_per_iteration / 1e6:,.0f} MB"
        )
        print(
            f"| {layout} | {form} | {sizes} | {one.seconds_per_iteration:.2g} s "
            f"| {' | '.join(cells)} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = {task.__name__: task for task in (methods, link, losses, projection)}
    parser.add_argument("task", choices=tasks)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--rank", type=int)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--rate", help="as `tc` takes it (default: no limit)")
    arguments = parser.parse_args()
    tasks[arguments.task](arguments)


if __name__ == "__main__":
    main()
